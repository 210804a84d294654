"""The dense reference for models with several predictors, ordered categories or times. It shares no engine code.

The family's parameters and the parts' coefficients are a dict by the labels of `Fit.confint`. Each density is written
from its textbook form, and JAX takes its gradient and Hessian in the three predictors.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from scipy.linalg import block_diag
from scipy.special import logsumexp

from tests.engine.dense import LOG_2PI, Dense, square_root

PREDICTORS = ("", "zero", "dispersion")
PIECE, TWEEDIE_TERMS, MOST_COUNT = 128, 600, 400
INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": jnp.exp,
    "logit": jax.nn.sigmoid,
    "probit": special.ndtr,
    "inverse": lambda eta: 1 / eta,
}


def _rising(start, count):
    """log Γ(start + count) − log Γ(start), as a sum that keeps its digits for a huge start."""
    steps = jnp.arange(MOST_COUNT)
    return jnp.where(steps < count, jnp.log(start + steps), 0.0).sum()


def _negative_binomial(y, mean, size):
    return _rising(size, y) - special.gammaln(y + 1) - size * jnp.log1p(mean / size) - y * jnp.log1p(size / mean)


def _choose(n, y):
    return special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)


def _lognormal(y, n, mean, sd, _):
    variance = jnp.log1p((sd / mean) ** 2)
    return stats.norm.logpdf(jnp.log(y), jnp.log(mean) - variance / 2, jnp.sqrt(variance)) - jnp.log(y)


def _tweedie(y, n, mean, phi, others):
    """A Poisson number of gamma amounts."""
    p = others[0]
    rate, shape, scale = mean ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1)
    likeliest = jax.lax.stop_gradient(jnp.where(y > 0, y, 1.0) ** (2 - p) / (phi * (2 - p)))
    step = jnp.maximum(jnp.floor(jnp.sqrt(likeliest) / 30), 1.0)  # a wide peak needs only some of its terms
    j = jnp.maximum(jnp.round(likeliest) - step * TWEEDIE_TERMS // 2, 1.0) + step * jnp.arange(TWEEDIE_TERMS)
    amounts = stats.gamma.logpdf(jnp.where(y > 0, y, 1.0), j * shape, scale=scale) + jnp.log(step)
    return jnp.where(y > 0, special.logsumexp(stats.poisson.logpmf(j, rate) + amounts), -rate)


def _truncated(density):
    return lambda y, *rest: density(y, *rest) - jnp.log(-jnp.expm1(density(0.0, *rest)))


# Of y, the trials, the mean, the dispersion and any other parameters.
DENSITIES = {
    "poisson": lambda y, n, mean, phi, _: y * jnp.log(mean) - mean - special.gammaln(y + 1),
    "nbinom2": lambda y, n, mean, size, _: _negative_binomial(y, mean, size),
    "nbinom1": lambda y, n, mean, phi, _: _negative_binomial(y, mean, mean / phi),
    "binomial": lambda y, n, p, phi, _: _choose(n, y) + y * jnp.log(p) + (n - y) * jnp.log1p(-p),
    "betabinomial": lambda y, n, p, phi, _: (
        _choose(n, y) + _rising(p * phi, y) + _rising((1 - p) * phi, n - y) - _rising(phi, n)
    ),
    "gaussian": lambda y, n, mean, sd, _: stats.norm.logpdf(y, mean, sd),
    "student_t": lambda y, n, centre, scale, others: stats.t.logpdf(y, others[0], centre, scale),
    "gamma": lambda y, n, mean, cv, _: stats.gamma.logpdf(y, cv**-2, scale=mean * cv**2),
    "beta": lambda y, n, p, phi, _: (
        (p * phi - 1) * jnp.log(y)
        + ((1 - p) * phi - 1) * jnp.log1p(-y)
        + (special.gammaln(phi) - special.gammaln(p * phi) - special.gammaln((1 - p) * phi))
    ),
    "lognormal": _lognormal,
    "tweedie": _tweedie,
}
DENSITIES |= {f"truncated_{name}": _truncated(DENSITIES[name]) for name in ("poisson", "nbinom2")}
HURDLES = ("truncated_poisson", "truncated_nbinom2", "gamma", "lognormal")


def _ordinal(link, y, eta, thresholds):
    """From the nearer tail."""
    ends = jnp.concatenate([jnp.array([-1e3]), thresholds - eta, jnp.array([1e3])])
    low, high, cdf = ends[y.astype(int)], ends[y.astype(int) + 1], INVERSE_LINKS[link]
    side = jnp.where(low + high > 0, -1.0, 1.0)
    return jnp.log(side * (cdf(side * high) - cdf(side * low)))


def _survival(cuts, y, start, stop, eta, shape, ratios):
    if not cuts:
        before = jnp.where(start > 0, jnp.where(start > 0, start, 1.0) ** shape, 0.0)
        return y * (jnp.log(shape) + (shape - 1) * jnp.log(stop) + eta) - (stop**shape - before) * jnp.exp(eta)
    ends, hazards = jnp.array([0.0, *cuts, jnp.inf]), jnp.append(1.0, ratios) * jnp.exp(eta)
    at_risk = jnp.clip(stop, ends[:-1], ends[1:]) - jnp.clip(start, ends[:-1], ends[1:])
    return y * jnp.log(hazards[jnp.searchsorted(ends, stop) - 1]) - hazards @ at_risk


@cache
def _derivatives(family, link, has_zeros, cuts):
    def loglik(predictors, row, others):
        (eta, log_odds, log_phi), (y, trials, start, stop) = predictors, row
        if family == "ordinal":
            return _ordinal(link, y, eta, others)
        if family not in DENSITIES:
            return _survival(cuts, y, start, stop, eta, jnp.exp(log_phi), others)
        is_hurdle = has_zeros and family in HURDLES
        drawn = jnp.where(y == 0, 1.0, y) if is_hurdle else y
        own = DENSITIES[family](drawn, trials, INVERSE_LINKS[link](eta), jnp.exp(log_phi), others)
        if not has_zeros:
            return own
        return jnp.where(y == 0, log_odds if is_hurdle else jnp.logaddexp(log_odds, own), own) - jax.nn.softplus(
            log_odds
        )

    def terms(*point):
        return loglik(*point), jax.grad(loglik)(*point), -jax.hessian(loglik)(*point)

    return jax.jit(jax.vmap(terms, (0, 0, None)))


def maximum(expand, w):
    """By Newton's method. Where h is not concave, a step takes the size of each curvature."""
    h, gradient, H = expand(w)
    for _ in range(200 if len(w) and np.isfinite(H).all() else 0):
        scale = np.sqrt(np.abs(H.diagonal())) + 1e-150
        curvatures, axes = np.linalg.eigh(H / np.outer(scale, scale))
        step = axes @ (axes.T @ (gradient / scale) / np.maximum(np.abs(curvatures), 1e-12)) / scale
        decrement = step @ gradient
        while not (ahead := expand(w + step))[0] >= h - 1e-12 * (1 + abs(h)) and np.abs(step).max() > 1e-15:
            step = step / 4
        gain, w, (h, gradient, H) = ahead[0] - h, w + step, ahead
        if not decrement > 1e-16 or (decrement < 1e-6 and not gain > 0) or not np.isfinite(H).all():
            break
    return w, h, H


class Wider(Dense):
    """Its `quadrature` is `Dense`'s, and needs all the random effects to be the mean's."""

    def __init__(self, model):
        super().__init__(model)
        self.of_effect = np.array([PREDICTORS.index(term.part) for term in model.terms for _ in term.columns])
        self.rows = np.column_stack(
            [model.y, model.trials, np.ones((len(model.y), 2)) if model.times is None else model.times]
        )
        self.start = None  # the effects u from which a mode is sought, by name
        self.farthest = np.inf  # a part's fixed predictor that is at its limit is brought back to ± this

    def fixed_predictors(self, eta, values):
        """A column for each predictor."""
        found = np.column_stack([eta, np.zeros(len(eta)), np.full(len(eta), np.log(values.get("dispersion", 1.0)))])
        for name, part in self.model.parts.items():
            own = part.offset + part.X @ np.nan_to_num([values[f"{name}~{column}"] for column in part.names])
            found[:, PREDICTORS.index(name)] = np.where(np.abs(own) > 25, np.sign(own) * min(self.farthest, 30), own)
        return found

    def terms(self, predictors, values, rows=slice(None)):
        """ℓ, its gradient and minus its Hessian, by row."""
        model, data, weights = self.model, self.rows[rows], self.weights[rows]
        others = np.array([values[name] for name in model.distribution.parameter_names if name not in PREDICTORS])
        if model.family == "gaussian":  # its weights are precisions
            predictors, weights = predictors - np.outer(np.log(weights), [0, 0, 0.5]), np.ones(len(weights))
        function = _derivatives(model.family, model.link, "zero" in model.parts, model.cuts)
        padded = np.arange(-(-len(data) // PIECE) * PIECE).reshape(-1, PIECE) % len(data)
        with jax.enable_x64(True):
            pieces = [function(predictors[some], data[some], others) for some in padded]
        return [(np.concatenate(own)[: len(data)].T * weights).T for own in zip(*pieces, strict=True)]

    def derivatives(self, eta, family):
        width = eta.size // len(self.weights)
        rows = np.arange(len(self.weights)).repeat(width)
        predictors = self.fixed_predictors(np.zeros(len(self.weights)), family)[rows]
        predictors[:, 0] = eta.ravel()
        loglik, r, W = self.terms(predictors, family, rows)
        return np.reshape([loglik, r[:, 0], W[:, 0, 0]], (3, *eta.shape))

    def constant(self, family):
        return 0.0

    def designs(self, Sigma):
        """ZΛ by row and predictor, and Λ."""
        blocks, roots = [np.empty((len(self.weights), 3, 0))], [np.empty((0, 0))]
        for own, Z in self.factors.values():
            root = square_root(Sigma[np.ix_(own, own)])
            is_in = self.of_effect[own] == np.arange(3)[:, None]
            blocks.append((Z[:, None] * is_in[:, None] @ root).reshape(len(Z), 3, -1))
            roots.append(np.kron(np.eye(Z.shape[1]), root))
        return np.concatenate(blocks, axis=2), block_diag(*roots)

    def joint_mode(self, base, A, prior, values, w):
        """As `Dense.mode`."""

        def expand(w):
            loglik, r, W = self.terms(base + A @ w, values)
            flat = A.reshape(-1, A.shape[2]) if A.shape[2] else np.empty((r.size, 0))
            H = flat.T @ (W @ A).reshape(flat.shape) + np.diag(prior)
            return loglik.sum() - 0.5 * prior @ w**2, flat.T @ r.ravel() - prior * w, H

        return maximum(expand, w)

    def laplace(self, kind, Sigma, family, coef):
        model, (A, root) = self.model, self.designs(Sigma)
        X = model.X[:, ~np.isnan(coef)][:, : 0 if kind == "marginal" else None]
        p, b = X.shape[1], np.zeros(A.shape[2])
        if self.start is not None and len(b):
            by_factor = [[self.start[e] for e, own in model.effects.items() if own == g] for g in model.groups]
            b = np.linalg.lstsq(root, np.concatenate([np.ravel(u, "F") for u in by_factor]), rcond=1e-9)[0]
        base = self.fixed_predictors(model.offset + model.X @ np.nan_to_num(coef), family)
        A = np.concatenate([X[:, None] * np.eye(3)[:, :1], A], axis=2)
        _, h, H = self.joint_mode(base, A, np.repeat([0, 1], [p, len(b)]), family, np.append(np.zeros(p), b))
        sign, log_det = np.linalg.slogdet(H if kind == "restricted" else H[p:, p:])
        return h - 0.5 * log_det + 0.5 * p * LOG_2PI * (kind == "restricted") if sign > 0 else np.nan

    def one_effect_quadrature(self, nodes, Sigma, family, coef):
        """For a model with one random effect, in any predictor."""
        model, (A, _) = self.model, self.designs(Sigma)
        base = self.fixed_predictors(model.offset + model.X @ coef, family)
        centre, _, H = self.joint_mode(base, A, np.ones(A.shape[2]), family, np.zeros(A.shape[2]))
        (codes,), (x, weights) = model.groups.values(), np.polynomial.hermite_e.hermegauss(nodes)
        points = centre + x[:, None] / np.sqrt(H.diagonal())
        logs = np.array([np.bincount(codes, self.terms(base + A @ u, family)[0]) - u**2 / 2 for u in points])
        logs += (np.log(weights / weights.sum()) + x**2 / 2)[:, None]
        return (logsumexp(logs, axis=0) - 0.5 * np.log(H.diagonal())).sum()
