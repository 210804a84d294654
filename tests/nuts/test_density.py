"""The compiled density against the posterior as written in the manual, with a numerical Jacobian."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from hlik import Model
from hlik.estimators.nuts.anchor import find_anchor
from hlik.estimators.nuts.coordinates import Coordinates
from hlik.estimators.nuts.density import parameters
from hlik.estimators.nuts.packing import Packed, packed_log_posterior
from hlik.estimators.nuts.target import Target

DESIGNS = {
    "intercept": lambda x: np.ones((len(x), 1)),
    "covariates": lambda x: np.column_stack([np.ones(len(x)), 2000 + x[:, 0], x[:, 1] > 0]),
    "constant last": lambda x: np.column_stack([x[:, 0], np.full(len(x), -3.0)]),
    "no intercept": lambda x: x + 1,
    "no columns": lambda x: x[:, :0],
}


def random_model(rng, family, design, factors):
    rows = int(rng.integers(60, 300))
    # Doubling the codes leaves levels without rows.
    groups = {f"g{k}": rng.integers(rng.integers(4, 9), size=rows) * (1 + (k == 1)) for k in range(factors)}
    trials = rng.integers(0, 5, rows) if family == "binomial" else None
    y = rng.poisson(1.0, rows) if trials is None else rng.binomial(trials, 0.4)
    return Model(y, DESIGNS[design](rng.normal(size=(rows, 2))), groups, family, rng.normal(0, 0.3, rows), trials)


def plain_log_posterior(target, priors, values):
    model = target.model
    sd, beta, effects = np.split(values, np.cumsum([len(model.groups), len(model.names)]))
    eta, total = model.offset + model.X @ beta, 0.0
    for k, name in enumerate(target.factors):
        u = effects[target.span(k)]
        eta = eta + u[model.groups[name]]
        total += stats.norm.logpdf(u, 0, sd[k]).sum()
    if model.family == "poisson":
        total += stats.poisson.logpmf(model.y, np.exp(eta)).sum()
    else:
        total += stats.binom.logpmf(model.y, model.trials, expit(eta)).sum()
    if priors == "weak":
        varies = np.ptp(model.X, axis=0) > 0
        total += stats.expon.logpdf(sd).sum()
        total += stats.norm.logpdf(beta[varies], 0, 2.5 / model.X[:, varies].std(axis=0, ddof=1)).sum()
        if not varies.all():
            total += stats.norm.logpdf(model.X.mean(axis=0) @ beta, 0, 2.5)
    return total


@pytest.mark.parametrize("priors", ["weak", "flat"])
@pytest.mark.parametrize("factors", [1, 2, 3])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_coordinates_leave_the_posterior_unchanged(family, design, factors, priors):
    rng = np.random.default_rng([len(family), len(design), factors])
    target = Target.of(random_model(rng, family, design, factors), priors)
    at = Coordinates.around(find_anchor(target), target)
    packed = Packed.of(target, at)
    steps = 1e-5 * np.eye(target.dimension)

    def density(position):
        return packed_log_posterior(position, target.binomial, *packed)

    def natural(positions):
        sd, coef, effects = parameters(positions, at)
        return np.hstack([sd, coef @ target.to_coef.T, effects])

    constants = []
    for _ in range(3):
        position = at.scattered_start(rng)
        value, gradient = density(position)
        differences = [(density(position + step)[0] - density(position - step)[0]) / 2e-5 for step in steps]
        np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-6)
        jacobian = (natural(position + steps) - natural(position - steps)) / 2e-5
        plain = plain_log_posterior(target, priors, natural(position[None])[0])
        constants.append(value - plain - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(constants) < 1e-5
