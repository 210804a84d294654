"""A rough normal approximation of the posterior. It shapes the sampler's coordinates, and never the answer."""

from dataclasses import dataclass

import numpy as np

from hlik.arrays import Floats
from hlik.estimators.nuts.target import Factor, Target
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, WEIGHT, WEIGHT_BY_PHI, WEIGHT_SLOPE

SWEEPS = 25
LONGEST_STEP = 2.0  # in η
RIDGE = 1e-3  # keeps the coefficients finite under flat priors
NODES, NODE_WEIGHTS = (-(3**0.5), 0.0, 3**0.5), (1 / 6, 4 / 6, 1 / 6)  # three-point Gauss-Hermite
NUDGE = 0.01  # in log s, for its curvature


@dataclass(frozen=True, eq=False)
class Anchor:
    """A central point of the posterior, and each row's W and W′ = ∂W/∂η averaged over the uncertainty in u."""

    coef: Floats
    effects: Floats
    sd: list[Floats]  # by factor, then by effect. The effects are taken as independent
    spread: float
    weight: Floats
    weight_slope: Floats


def find_anchor(target: Target) -> Anchor:
    """Sweep over the factors: a Newton step in (b, uₖ) with the other factors held, then a fixed-point step in σₖ.

    The rows' scores are averaged over u, as in variational Bayes. With rare events that lands near the posterior
    mean, where the joint mode does not.
    """
    X, factors, prior = target.X, target.factors, np.maximum(target.coef_precision, RIDGE)
    coef, effects = np.zeros(X.shape[1]), np.zeros(target.size)
    sd, fitted = [np.full(factor.width, 0.5) for factor in factors], np.zeros(len(factors))
    row_variances = np.zeros((len(factors), len(X)))  # of each factor's part of η
    level, spread = _best_start(target)
    coef[:1] = level
    eta = target.offset + X @ coef

    def coef_step(information: Floats, score: Floats) -> Floats:
        step = np.linalg.lstsq(information + np.diag(prior), score - prior * coef)[0]
        return step / max(1.0, np.abs(X @ step).max() / LONGEST_STEP)

    for _ in range(SWEEPS):
        if not factors:
            score, weight, weight_slope = target.derivatives(eta, spread)[SCORE : WEIGHT_SLOPE + 1]
            coef += coef_step(X.T @ (weight[:, None] * X), X.T @ score)
            eta = target.offset + X @ coef
        for k, factor in enumerate(factors):
            derivatives = _averaged_derivatives(target, eta, row_variances.sum(axis=0), spread)
            score, weight, weight_slope = derivatives[SCORE], derivatives[WEIGHT], derivatives[WEIGHT_SLOPE]
            u, tau, WX = effects[factor.span].reshape(factor.width, -1), sd[k] ** -2, weight[:, None] * X
            information = level_information(factor, weight)
            variance = level_variance(information, sd[k])
            cross, level_score = factor.Zt @ WX, factor.Zt @ score - (tau[:, None] * u).ravel()
            response = times_blocks(variance, cross)
            step = coef_step(X.T @ WX - cross.T @ response, X.T @ score - response.T @ level_score)

            # The steps are cut apart, so that one wild level does not hold back the rest.
            level_step = times_blocks(variance, level_score[:, None])[:, 0] - response @ step
            level_step = np.clip(level_step, -LONGEST_STEP, LONGEST_STEP)
            coef += step
            effects[factor.span] += level_step
            eta += X @ step + level_step @ factor.Zt
            row_variances[k] += np.einsum("ia,iac,ic->i", factor.Z, variance[factor.codes], factor.Z)
            row_variances[k] /= 2
            # σ² = Σu² / Σ(1 − leverage), with a little added that keeps it off zero, as the posterior mean is.
            informed = np.einsum("jac,jca->a", information, variance)
            floor = 1 / np.sqrt(1 + np.einsum("jaa,jaa->a", information, information))
            sd[k], fitted[k] = np.sqrt((np.sum(u * u, axis=1) + floor) / (informed + floor + 0.5)), informed.sum()
        if target.family.has_dispersion:
            spread *= np.exp(_log_spread_step(target, eta, spread, fitted.sum() + len(coef)))
    if target.family.has_dispersion:
        derivatives = _averaged_derivatives(target, eta, row_variances.sum(axis=0), spread)
        weight, weight_slope = derivatives[WEIGHT], derivatives[WEIGHT_SLOPE]
    return Anchor(coef=coef, effects=effects, sd=sd, spread=spread, weight=weight, weight_slope=weight_slope)


def level_information(factor: Factor, weight: Floats) -> Floats:
    """ZᵀWZ for each level, as (level, effect, effect)."""
    sums = factor.Zt @ (weight[:, None] * factor.Z)
    return sums.reshape(factor.width, factor.levels, factor.width).transpose(1, 0, 2)


def level_variance(information: Floats, sd: Floats) -> Floats:
    """The covariance of each level's effects, given all else."""
    precision = information + np.diag(sd**-2)
    return 1 / precision if len(sd) == 1 else np.linalg.inv(precision)


def times_blocks(blocks: Floats, columns: Floats) -> Floats:
    """The product of a matrix that has one block for each level with columns that are in the order of u."""
    levels, width, _ = blocks.shape
    return np.einsum("jac,cjp->ajp", blocks, columns.reshape(width, levels, columns.shape[1])).reshape(columns.shape)


def _best_start(target: Target) -> tuple[float, float]:
    """The intercept and the spread."""
    family = target.family
    starts = [
        (level * target.has_intercept, float(parameters[0] ** (1 / family.spread_power)) if len(parameters) else 1.0)
        for level, parameters in family.starts(target.y, target.trials, target.offset, np.ones(len(target.y)))
    ]
    return max(starts, key=lambda start: target.derivatives(target.offset + start[0], start[1])[LOGLIK].sum())


def _averaged_derivatives(target: Target, eta: Floats, variance: Floats, spread: float) -> Floats:
    """The family's derivatives, averaged over N(η, variance)."""
    sd = np.sqrt(variance)
    return np.tensordot(NODE_WEIGHTS, [target.derivatives(eta + node * sd, spread) for node in NODES], axes=1)


def _log_spread_step(target: Target, eta: Floats, spread: float, fitted: float) -> float:
    """A Newton step in log s under its weak prior, allowing for the degrees of freedom that η has used up."""

    def slope(s: float) -> float:
        sums = target.derivatives(eta, s).sum(axis=1)
        by_phi = sums[LOGLIK_BY_PHI] - 0.5 * min(fitted, 0.9 * len(eta)) * sums[WEIGHT_BY_PHI] / sums[WEIGHT]
        return float(target.family.spread_power * by_phi + 1 - s)

    here = slope(spread)
    curvature = (here - slope(spread * np.exp(NUDGE))) / NUDGE
    return here / max(curvature, abs(here), 1e-9)
