"""All that the estimators know of a family."""

from abc import ABC, abstractmethod

from hlik.model import Floats

# The rows of `Family.terms`. With φ the dispersion, the last three are derivatives in log φ.
LOGLIK, SCORE, WEIGHT, WEIGHT_SLOPE = range(4)  # ℓ, r = ∂ℓ/∂η, W = −∂²ℓ/∂η², W′ = ∂W/∂η
LOGLIK_BY_PHI, SCORE_BY_PHI, WEIGHT_BY_PHI = range(4, 7)


class Family(ABC):
    """A log-density ℓ(y, η, φ), through its derivatives."""

    has_dispersion = False
    largest_dispersion = float("inf")

    @abstractmethod
    def terms(self, y: Floats, trials: Floats, eta: Floats, dispersion: float) -> Floats:
        """A C-ordered array of 4 rows, or 7 with a dispersion, and a column for each entry of η.

        Only the binomial family reads `trials`.
        """

    def constant(self, y: Floats, trials: Floats) -> float:
        """The part of Σ ℓ that `terms` leaves out because no parameter changes it."""
        return 0.0
