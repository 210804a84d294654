"""The dense reference for covariance structures, correlated residuals, other distributions and smooth terms.

It shares no engine code. `values` is as in `Wider`, with each t's df under its label, and with the precision of each
column of X under "penalty". The densities of the effects are SciPy's.
"""

import numpy as np
from scipy import optimize, special, stats
from scipy.linalg import toeplitz

from tests.engine.dense import LOG_2PI, square_root
from tests.wider.dense import Wider, maximum


def pattern(structure, k, parameters, times=()):
    """The correlations, from the parameters that a fit reports."""
    lags = abs(np.subtract.outer(range(k), range(k)))
    if structure.endswith("ar1"):
        return parameters[0] ** lags
    if structure.endswith("cs"):
        return np.where(lags == 0, 1.0, parameters[0])
    if structure.endswith("toep"):
        return toeplitz([1.0, *parameters])
    if structure == "ou":
        return np.exp(-min(parameters[0], 1e12) * abs(np.subtract.outer(times, times)))
    R = np.eye(k)
    if structure == "unstructured":
        R[np.triu_indices(k, 1)] = parameters
    return R + np.triu(R, 1).T


def shape_of(name, variance):
    """The a of a gamma or beta distribution."""
    target = np.log(variance / (2 if name == "beta" else 1))
    return np.exp(optimize.brentq(lambda x: np.log(special.polygamma(1, np.exp(x))) - target, -30, 60, xtol=1e-14))


def log_density(name, variance, df, u):
    """log p, with its slope and minus its curvature."""
    if name == "student_t":
        scale = np.sqrt(variance * (df - 2) / df)
        spread = df * scale**2 + u**2
        return stats.t.logpdf(u, df, 0, scale), -(df + 1) * u / spread, (df + 1) * (spread - 2 * u**2) / spread**2
    a = shape_of(name, variance)
    if name == "gamma":
        return stats.loggamma.logpdf(u + np.log(a), a), -a * np.expm1(u), a * np.exp(u)
    p, q = special.expit(u), special.expit(-u)
    return a * np.log(p * q) - special.betaln(a, a), a * (q - p), 2 * a * p * q


class Structured(Wider):
    def columns(self, Sigma, values):
        """The design of all the effects in units of their SDs, and for each the distribution that is not normal."""
        model, blocks, others, first = self.model, [np.empty((len(self.model.y), 0))], [], 0
        for term in model.terms:
            own, first = slice(first, first + len(term.columns)), first + len(term.columns)
            Z = np.ones((len(model.y), 1)) if term.Z is None else term.Z
            member = np.eye(model.levels[term.factor])[model.groups[term.factor]]
            block = (member[:, :, None] * (Z @ square_root(Sigma[own, own]))[:, None]).reshape(len(Z), -1)
            if term.distribution != "normal" and (variance := Sigma[own, own].item()) > 1e-7:
                places = sum(one.shape[1] for one in blocks) + np.flatnonzero(member.any(axis=0))
                others.append((places, term, variance, values.get(f"df({term.factor})")))
            blocks.append(block)
        return np.hstack(blocks), others

    def h(self, base, A, precisions, others, values, w):
        """With its gradient and H. A normal effect's constant is left out, as is 2π from Laplace's formula."""
        loglik, r, W = self.derivatives(base + A @ w, values)
        prior, slope, curvature = -0.5 * precisions * w**2, -precisions * w, precisions.copy()
        for places, term, variance, df in others:
            sd = np.sqrt(variance)
            value, score, weight = log_density(term.distribution, variance, df, sd * w[places])
            prior[places], slope[places], curvature[places] = (
                value + np.log(sd) + LOG_2PI / 2,
                sd * score,
                variance * weight,
            )
        return loglik.sum() + prior.sum(), A.T @ r + slope, A.T * W @ A + np.diag(curvature)

    def laplace(self, kind, Sigma, values, coef):
        """As `Dense.laplace`, less the penalty. "restricted" also integrates the penalized coefficients."""
        model, (Z, others) = self.model, self.columns(Sigma, values)
        free, coef = ~np.isnan(coef) & (kind != "marginal"), np.nan_to_num(coef)
        penalty = values.get("penalty", np.zeros(len(coef)))
        X, own, p = model.X[:, free], penalty[free], free.sum()
        base = model.offset + model.X @ (coef * ~free)
        constant = -0.5 * penalty @ (coef * ~free) ** 2
        if kind == "restricted":
            constant += 0.5 * (np.log(own[own > 0]).sum() + np.sum(own == 0) * LOG_2PI)
        if model.residual_term:
            return constant + _least_squares(kind, X, own, Z @ Z.T, model.y - base)
        start = np.append(coef[free], np.zeros(Z.shape[1]))
        others = [(p + places, *rest) for places, *rest in others]
        for places, term, variance, _ in others if self.start else ():
            start[places] = np.asarray(self.start[term.factor])[np.unique(model.groups[term.factor])] / np.sqrt(
                variance
            )
        A, precisions = np.hstack([X, Z]), np.append(own, np.ones(Z.shape[1]))
        _, h, H = maximum(lambda w: self.h(base, A, precisions, others, values, w), start)
        sign, log_det = np.linalg.slogdet(H if kind == "restricted" else H[p:, p:])
        return constant + h - 0.5 * log_det if sign > 0 else np.nan

    def one_factor_quadrature(self, nodes, Sigma, values, coef):
        """For a model of one random intercept that is not normal."""
        model, (Z, others) = self.model, self.columns(Sigma, values)
        base, ((_, term, variance, df),) = model.offset + model.X @ coef, others
        ones, sd = np.ones(Z.shape[1]), np.sqrt(variance)
        centre, _, H = maximum(lambda w: self.h(base, Z, ones, others, values, w), 0 * ones)
        x, weights = np.polynomial.hermite_e.hermegauss(nodes)
        spread = sd / np.sqrt(H.diagonal())
        u = sd * centre[:, None] + spread[:, None] * x
        loglik = (Z.T / sd) @ self.derivatives(base[:, None] + u[model.groups[term.factor]], values)[0]
        terms = loglik + log_density(term.distribution, variance, df, u)[0] + np.log(weights) + x**2 / 2
        return (special.logsumexp(terms, axis=1) + np.log(spread)).sum()


def _least_squares(kind, X, penalty, V, y):
    try:
        L = np.linalg.cholesky(V)
    except np.linalg.LinAlgError:
        return np.nan
    X, y = np.linalg.solve(L, X), np.linalg.solve(L, y)
    H = X.T @ X + np.diag(penalty)
    value = -np.log(L.diagonal()).sum() - 0.5 * (len(y) * LOG_2PI + y @ y - y @ X @ np.linalg.solve(H, X.T @ y))
    return value - 0.5 * np.linalg.slogdet(H)[1] * (kind == "restricted")


def kenward_roger(y, X, V, slopes, L, *, observed):
    """F and its denominator's df, for Lβ = 0, as in section 4 of their paper. V is linear in its parameters."""
    inverse, y, q = np.linalg.inv(V), np.asarray(y), len(L)
    cov, solved = np.linalg.inv(X.T @ inverse @ X), inverse @ X
    projection, moved = inverse - solved @ cov @ solved.T, np.array(slopes) @ solved
    products, residuals = projection @ slopes, np.array(slopes) @ (projection @ y)
    information = np.einsum("aij,bji->ab", products, products) / 2
    W = np.linalg.inv(residuals @ projection @ residuals.T - information if observed else information)
    adjusted = cov + 2 * cov @ np.einsum("ab,ani,bnj->ij", W, moved, projection @ moved) @ cov
    changes = L.T @ np.linalg.solve(L @ cov @ L.T, L) @ cov @ solved.T @ moved @ cov
    traces = np.einsum("aii->a", changes)
    A1, A2 = traces @ W @ traces, np.einsum("ab,aij,bji", W, changes, changes)
    B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    mean, variance = 1 / (1 - A2 / q), 2 / q * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
    df, estimate = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1), L @ cov @ solved.T @ y
    return estimate @ np.linalg.solve(L @ adjusted @ L.T, estimate) / q * df / (mean * (df - 2)), df
