"""Every criterion, written densely as it is defined. It shares no code with the engine, and is the tests' oracle.

A point is Σ over `model.effects`, the family's parameters and β. The effects are u = Λb with b ~ N(0, I) and ΛΛᵀ = Σ,
so Σ may be singular. JAX differentiates the log-density in η, and NumPy does the rest.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from scipy.linalg import block_diag
from scipy.special import gammaln, logsumexp, softmax

PIECE = 512  # JAX compiles anew for each length
LOG_2PI = np.log(2 * np.pi)


def _nbinom2(y, trials, eta, size):
    """Without log Γ(y + size) − log Γ(size) − y log size − log y!, which `Dense` sums exactly for any size."""
    return y * eta - (y + size) * jnp.log1p(jnp.exp(eta) / size)


LOG_DENSITIES = {
    "poisson": lambda y, trials, eta, _: y * eta - jnp.exp(eta),
    "logit": lambda y, trials, eta, _: y * jax.nn.log_sigmoid(eta) + (trials - y) * jax.nn.log_sigmoid(-eta),
    "probit": lambda y, trials, eta, _: y * special.log_ndtr(eta, 8) + (trials - y) * special.log_ndtr(-eta, 8),
    "gaussian": lambda y, trials, eta, sd: stats.norm.logpdf(y, eta, sd),
    "gamma": lambda y, trials, eta, cv: stats.gamma.logpdf(y, cv**-2, scale=jnp.exp(eta) * cv**2),
    "nbinom2": _nbinom2,
}


@cache
def _derivatives(name):
    score = jax.grad(LOG_DENSITIES[name], 2)
    terms = LOG_DENSITIES[name], score, lambda *row: -jax.grad(score, 2)(*row)
    return jax.jit(jax.vmap(lambda *row: jnp.stack([term(*row) for term in terms]), (0, 0, 0, None), 1))


def square_root(matrix):
    """Through the correlations, since the SDs may differ by many powers of ten."""
    sd = np.where(matrix.diagonal() > 0, np.sqrt(np.abs(matrix.diagonal())), 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(sd, sd))
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def covariance_of(model, solution):
    """Σ, from a solution's SDs and correlations."""
    effects, sd = list(model.effects), np.array(list(solution.sd.values()))
    correlation = np.eye(len(sd))
    for pair, value in solution.corr.items():
        a, b = map(effects.index, pair)
        correlation[a, b] = correlation[b, a] = np.nan_to_num(value)
    return correlation * np.outer(sd, sd)


class Dense:
    def __init__(self, model):
        self.model, self.name = model, model.link if model.family == "binomial" else model.family
        self.weights = np.ones(len(model.y)) if model.weights is None else model.weights
        self.factors = {}  # its effects' positions in Σ, and its columns of Z, label after label
        for factor, codes in model.groups.items():
            own = [np.ones((len(codes), 1)) if t.Z is None else t.Z for t in model.terms if t.factor == factor]
            Z = np.eye(model.levels[factor])[codes][:, :, None] * np.hstack(own)[:, None, :]
            positions = [n for n, owner in enumerate(model.effects.values()) if owner == factor]
            self.factors[factor] = positions, Z

    def design(self, Sigma, factors=None):
        """ZΛ"""
        chosen = [self.factors[name] for name in (self.factors if factors is None else factors)]
        parts = [(Z @ square_root(Sigma[np.ix_(own, own)])).reshape(len(Z), -1) for own, Z in chosen]
        return np.hstack([np.empty((len(self.weights), 0)), *parts])

    def derivatives(self, eta, family):
        """ℓ, r and W of each row, for an η that has one or several columns."""
        model, width = self.model, eta.size // len(self.weights)
        rows = np.ones((3, -(-eta.size // PIECE) * PIECE))
        rows[:, : eta.size] = model.y.repeat(width), model.trials.repeat(width), eta.ravel()
        with jax.enable_x64(True):
            pieces = np.split(rows, rows.shape[1] // PIECE, axis=1)
            terms = np.hstack([_derivatives(self.name)(*piece, float(np.append(family, 1.0)[0])) for piece in pieces])
        return (terms[:, : eta.size] * self.weights.repeat(width)).reshape(3, *eta.shape)

    def constant(self, family):
        y, trials, w = self.model.y, self.model.trials, self.weights
        if self.name == "gaussian":  # its weights are precisions, and do not multiply the constant
            return 0.5 * np.log(w).sum() + (w - 1).sum() * (np.log(family[0]) + LOG_2PI / 2)
        if self.name == "nbinom2":
            rising = np.append(0.0, np.log1p(np.arange(y.max()) / family[0]).cumsum())
            return w @ (rising[y.astype(int)] - gammaln(y + 1))
        if self.model.family == "binomial":
            return w @ (gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1))
        return -w @ gammaln(y + 1) if self.name == "poisson" else 0.0

    def mode(self, base, A, prior, family, start=None):
        """The w that maximizes h = Σ ℓ(base + Aw) − ½ wᵀ diag(prior) w, with h and H there."""

        def expand(w):
            loglik, r, W = self.derivatives(base + A @ w, family)
            return loglik.sum() - 0.5 * prior @ w**2, A.T @ r - prior * w, A.T * W @ A + np.diag(prior)

        w = np.zeros(A.shape[1]) if start is None else start
        h, gradient, H = expand(w)
        for _ in range(200):
            step = np.linalg.solve(H, gradient)
            decrement = step @ gradient
            while not (ahead := expand(w + step))[0] >= h - 1e-9 * (1 + abs(h)) and np.abs(step).max() > 1e-15:
                step = step / 4
            gain, w, (h, gradient, H) = ahead[0] - h, w + step, ahead
            if not decrement > 1e-12 or (decrement < 1e-6 and not gain > 0):  # the rest is rounding error
                break
        return w, h + self.constant(family), H

    def laplace(self, kind, Sigma, family, coef):
        """p_u for "marginal"; at the joint mode, which is sought from `coef`, p_{β,u} for "restricted" and "agh0"'s."""
        X, offset, Z = self.model.X, self.model.offset, self.design(Sigma)
        p = 0 if kind == "marginal" else X.shape[1]
        _, h, H = self.mode(offset + X @ coef, np.hstack([X[:, :p], Z]), np.repeat([0, 1], [p, Z.shape[1]]), family)
        if kind == "restricted":
            return h - 0.5 * np.linalg.slogdet(H)[1] + 0.5 * p * LOG_2PI
        return h - 0.5 * np.linalg.slogdet(H[p:, p:])[1]

    def effects(self, Sigma, family, coef):
        """The conditional modes at β, and their covariance under the joint H⁻¹, factor by factor and label by label."""
        X, Z = self.model.X, self.design(Sigma)
        b = self.mode(self.model.offset + X @ coef, Z, np.ones(Z.shape[1]), family)[0]
        A, W = np.hstack([X, Z]), self.derivatives(self.model.offset + X @ coef + Z @ b, family)[2]
        covariance = np.linalg.inv(A.T * W @ A + np.diag(np.repeat([0, 1], [X.shape[1], len(b)])))[-len(b) :, -len(b) :]
        roots = [np.kron(np.eye(Z.shape[1]), square_root(Sigma[np.ix_(own, own)])) for own, Z in self.factors.values()]
        return block_diag(*roots) @ b, block_diag(*roots) @ covariance @ block_diag(*roots).T

    def quadrature(self, nodes, Sigma, family, coef):
        """Adaptive quadrature over the largest factor, whose nodes follow the mode, and Laplace over the others, v."""
        model = self.model
        largest, *others = sorted(model.groups, key=lambda name: -model.levels[name])
        G, A = self.design(Sigma, [largest]), self.design(Sigma, others)
        member = np.eye(G.shape[1])[model.groups[largest]]
        same, z = member @ member.T, G.sum(axis=1)
        x, weights = np.polynomial.hermite_e.hermegauss(nodes)
        base, v = model.offset + model.X @ coef, np.zeros(A.shape[1])
        v = self.mode(base, np.hstack([A, G]), np.ones(len(v) + G.shape[1]), family)[0][: len(v)]
        for _ in range(200):
            centre, _, D = self.mode(base + A @ v, G, np.ones(G.shape[1]), family)
            D = D.diagonal()
            b = z * self.derivatives(base + A @ v + G @ centre, family)[2] / (member @ D)
            u = centre[:, None] + x / np.sqrt(D)[:, None]
            loglik, r, W = self.derivatives((base + A @ v)[:, None] + G @ u, family)
            log_terms = member.T @ loglik - u**2 / 2 + np.log(weights / weights.sum()) + x**2 / 2
            pi = member @ softmax(log_terms, axis=1)
            t = r - b[:, None] * (member @ (G.T @ r - u))
            mean, follow = (pi * t).sum(axis=1), np.eye(len(z)) - same * np.outer(b, z)
            spread = (pi * (t - mean[:, None])) @ (t - mean[:, None]).T
            curvature = follow * (pi * W).sum(axis=1) @ follow.T + same * (np.outer(b, b) - spread)
            S = A.T @ curvature @ A + np.eye(len(v))
            step = np.linalg.solve(S, A.T @ mean - v)
            if not np.abs(step).max(initial=0.0) > 1e-11:
                break
            v = v + np.clip(step, -1, 1)
        value = (logsumexp(log_terms, axis=1) - 0.5 * np.log(D)).sum() + self.constant(family)
        return value - 0.5 * (v @ v + np.linalg.slogdet(S)[1])


def slope_of(function, step=2e-3):
    """The derivative at zero, by central differences of fourth order."""
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)
