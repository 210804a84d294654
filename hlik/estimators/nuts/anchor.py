"""A rough normal approximation of the posterior. It shapes the sampler's coordinates, and never the answer."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit

from hlik.estimators.nuts.target import Target
from hlik.model import Floats

SWEEPS = 25
LONGEST_STEP = 2.0  # in η
RIDGE = 1e-3  # keeps the coefficients finite under flat priors


@dataclass(frozen=True, eq=False)
class Anchor:
    """A central point of the posterior, and each row's W and W′ = ∂W/∂η averaged over the uncertainty in u."""

    coef: Floats
    effects: Floats
    sd: Floats
    weight: Floats
    weight_slope: Floats


def find_anchor(target: Target) -> Anchor:
    """Sweep over the factors: a Newton step in (b, uₖ) with the other factors held, then a fixed-point step in σₖ.

    The rows' scores are averaged over u, as in variational Bayes. With rare events that lands near the posterior
    mean, where the joint mode does not.
    """
    model, X, codes = target.model, target.X, target.codes
    size = int(target.starts[-1])
    coef, effects, variances = np.zeros(X.shape[1]), np.zeros(size), np.zeros(size)
    sd = np.full(len(target.factors), 0.5)
    if target.has_intercept:
        coef[0] = _pooled_intercept(target)
    prior = max(target.coef_precision, RIDGE)
    indicators = [indicator(target, k) for k in range(len(sd))]
    eta = model.offset + X @ coef

    for _ in range(SWEEPS):
        for k, Zt in enumerate(indicators):
            span, tau = target.span(k), sd[k] ** -2
            score, weight, weight_slope = _averaged_derivatives(target, eta, variances[codes].sum(axis=0))
            WX = weight[:, None] * X
            cross, information = Zt @ WX, Zt @ weight
            variance = 1 / (tau + information)
            level_score = Zt @ score - tau * effects[span]
            response = variance[:, None] * cross
            schur = X.T @ WX - cross.T @ response + prior * np.eye(len(coef))
            coef_step = np.linalg.lstsq(schur, X.T @ score - prior * coef - response.T @ level_score)[0]
            level_step = variance * level_score - response @ coef_step

            # The steps are cut apart, so that one wild level does not hold back the rest.
            coef_step /= max(1.0, np.abs(X @ coef_step).max() / LONGEST_STEP)
            level_step = np.clip(level_step, -LONGEST_STEP, LONGEST_STEP)
            coef += coef_step
            effects[span] += level_step
            eta += X @ coef_step + level_step[codes[k] - span.start]
            variances[span] = (variances[span] + variance) / 2
            # σ² = Σu² / Σ(1 − leverage), with a little added that keeps it off zero, as the posterior mean is.
            floor = 1 / np.sqrt(1 + information @ information)
            sd[k] = np.sqrt((effects[span] @ effects[span] + floor) / (information @ variance + floor + 0.5))
    return Anchor(coef, effects, sd, weight, weight_slope)


def indicator(target: Target, k: int) -> sparse.csr_array:
    """Zₖᵀ, which sums rows by the levels of factor k."""
    span, rows = target.span(k), len(target.X)
    return sparse.csr_array((np.ones(rows), (target.codes[k] - span.start, np.arange(rows))))


def _pooled_intercept(target: Target) -> float:
    model = target.model
    events = model.y.sum() + 0.5
    if target.binomial:
        return float(np.log(events / (model.trials.sum() + 1 - events)) - model.offset.mean())
    highest = model.offset.max()
    return float(np.log(events / np.exp(model.offset - highest).sum()) - highest)


def _averaged_derivatives(target: Target, eta: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """r, W and W′ of each row, averaged over N(η, variance)."""
    model = target.model
    if not target.binomial:
        mean = np.exp(np.minimum(eta + variance / 2, 40.0))
        return model.y - mean, mean, mean
    p = expit(eta + np.sqrt(3 * variance) * np.array([[-1.0], [0.0], [1.0]]))
    nodes = np.array([1, 4, 1]) / 6  # three-point Gauss-Hermite
    spread = model.trials * p * (1 - p)
    return model.y - model.trials * (nodes @ p), nodes @ spread, nodes @ (spread * (1 - 2 * p))
