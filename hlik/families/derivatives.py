"""The rows of `Family.derivatives`. This file imports nothing, so a kernel can import it and depend on no more."""

LOGLIK, SCORE, WEIGHT, WEIGHT_SLOPE = range(4)  # ℓ, r = ∂ℓ/∂η, W = −∂²ℓ/∂η², W′ = ∂W/∂η
# Derivatives in log φ, where φ is the first parameter. Those for parameter j (from 0) are 3j rows further down.
LOGLIK_BY_PHI, SCORE_BY_PHI, WEIGHT_BY_PHI = range(4, 7)
