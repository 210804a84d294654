"""Gaussian models whose SDs differ by up to 10,000 times, or whose residual SD may be zero, for `sweep`.

The reference is the likelihood from a QR factorization of the root of Var y. That never squares the ratio of the SDs,
so it keeps eight more digits than the engine's normal equations, and it allows a residual SD of zero.
"""

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.linalg import block_diag, solve_triangular

from tests.engine.dense import LOG_2PI, Dense, covariance_of, square_root

RANDOM = [
    *["(1|a) + (1|b)", "(1|a) + (1|b) + (1|c)"] * 3,
    *["(x|a) + (1|b)", "(1|a) + (x|b)", "(x||a) + (1|b)", "(1|a) + (x||b)", "(x|a) + (x|b)", "(x|a) + (1|b) + (1|c)"],
]
METHODS = ["hl11", "hl01", "hl11-3", "agh0", "agh1", "agh5", "pagh"]


def dwarfed(seed, scale=1):
    """Two or three factors, nested or crossed, of which one or two have huge SDs. `scale` multiplies the rows."""
    rng = np.random.default_rng([1, seed])
    groups, each = rng.choice([12, 20, 24]) * scale, rng.choice([4, 5])
    a, other = np.arange(groups * each) // each, rng.choice([6, 8, 10])
    b = a % other if rng.random() < 0.5 else rng.permutation(np.arange(len(a)) % other)
    c = b % 3 if rng.random() < 0.5 else rng.permutation(np.arange(len(a)) % 4)
    table = pd.DataFrame({"x": rng.normal(rng.choice([0, 2]), 1, len(a)), "t": a % 2, "a": a, "b": b, "c": c})
    random, y = str(rng.choice(RANDOM)), rng.normal(0.5 * table.x, 1)
    effects = [
        (name, slope) for name in "abc" for slope in (0, 1) if f"{'x' * slope}|{name}" in random.replace("||", "|")
    ]
    sds = rng.choice([0, 0.1, 0.4, 1, 3], len(effects))
    huge = rng.choice(len(effects), rng.choice([1, 1, 2]), replace=False)
    sds[huge] = rng.choice([30, 150, 1e3, 3e3, 1e4, 1e4], len(huge))
    for (name, slope), sd in zip(effects, sds, strict=True):
        y += rng.normal(0, sd, len(a))[table[name]] * table.x.to_numpy() ** slope
    table["y"], table["w"] = y * 10.0 ** rng.choice([-5, 0, 0, 5]), rng.choice([1, 3], len(a)) ** rng.choice([0, 0, 1])
    return f"y ~ {rng.choice(['1', 'x', 'x + t'])} + {random}", table, str(rng.choice(METHODS))


def saturated(seed, scale=1):
    """As many effects as rows, or more: weighted means, pairs of rows with a slope, or a chain of crossed labels."""
    rng = np.random.default_rng([2, seed])
    rows, kind = np.arange(rng.choice([20, 40, 80]) * scale), rng.choice(5)
    a = rows if kind < 2 else rows // 2
    b = [rows % 5, rows // 4, rows % 5, (rows + 1) // 2, rng.integers(0, len(rows), len(rows))][kind]
    x = rng.normal(rows % 2 * 2, 0.5)
    w = rng.integers(3, 60, len(rows)) if kind < 2 else np.ones(len(rows))
    u = rng.normal(size=(3, len(rows) + 1)) * rng.choice([0.4, 1, 1, 30], (3, 1))
    y = (
        x
        + u[0, a]
        + [0, u[1, b], x * u[2, a], u[1, b], u[1, b]][kind]
        + rng.normal(0, rng.choice([0, 0.3, 1]) / w**0.5)
    )
    random = ["(1|a)", "(1|a) + (1|b)", rng.choice(["(x|a)", "(x||a)"]), "(1|a) + (1|b)", "(1|a) + (1|b)"][kind]
    table = pd.DataFrame({"y": y * 10.0 ** rng.choice([-5, 0, 0, 5]), "x": x, "a": a, "b": b, "w": w})
    return f"y ~ x + {random}", table, str(rng.choice(METHODS))


class Gaussian(Dense):
    def __call__(self, root, sd, *, restricted):
        """The log-likelihood for Σ = root·rootᵀ at the best coefficients, with those and their standard errors."""
        model, p = self.model, self.model.X.shape[1]
        sd = np.hypot(sd, 1e-10 * np.std(model.y))  # the restricted likelihood has a limit even if Var y is singular
        parts = [(Z @ root[np.ix_(own, own)]).reshape(len(Z), -1) for own, Z in self.factors.values()]
        R = np.linalg.qr(np.hstack([*parts, np.diag(sd / np.sqrt(self.weights))]).T, "r")
        T = np.linalg.qr(solve_triangular(R, np.column_stack([model.X, model.y - model.offset]), "T"), "r")
        inverse = np.linalg.inv(T[:p, :p])
        coef = inverse @ T[:p, p]
        value = -0.5 * (T[p, p] ** 2 + len(R) * LOG_2PI) - np.log(np.abs(R.diagonal())).sum()
        if restricted:
            value += 0.5 * p * LOG_2PI - np.log(np.abs(T.diagonal()[:p])).sum()
        return value, coef, np.linalg.norm(inverse, axis=1)

    def is_unbounded(self, *, restricted):
        """Whether the terms fit y exactly and leave a direction over, whose density grows as the residual SD falls."""
        X, y = self.model.X, self.model.y - self.model.offset
        Z = np.hstack([Z.reshape(len(Z), -1) for _, Z in self.factors.values()])
        both = np.hstack([np.linalg.qr(X)[0], Z])  # a covariate's units must not decide the rank
        left = y - both @ np.linalg.lstsq(both, y, rcond=1e-10)[0]
        return np.linalg.matrix_rank(both if restricted else Z) < len(y) and np.abs(left).max() < 1e-9 * np.std(y)

    def root_of(self, fit):
        """A root of Σ, and which of its entries are free."""
        Sigma, roots, first = covariance_of(self.model, fit), [], 0
        for term in self.model.terms:
            k = len(term.columns)
            own, first = Sigma[first : first + k, first : first + k], first + k
            roots += [square_root(own)] if term.structure == "unstructured" else np.sqrt(own.diagonal()).tolist()
        return block_diag(*roots), block_diag(*map(np.ones_like, roots)) > 0

    def gain(self, fit, *, restricted):
        """The most that a small change of the variances adds to the likelihood.

        No scale is assumed. Each parameter is moved by ever larger steps, until the likelihood changes by a hundredth.
        A search then takes those steps as its units.
        """
        root, free = self.root_of(fit)

        def loglik(change):
            moved = root.copy()
            moved[free] += change[1:]
            return self(moved, fit.dispersion + change[0], restricted=restricted)[0]

        axes, steps = np.eye(free.sum() + 1), np.std(self.model.y) * 10.0 ** np.arange(-7, 0.1, 0.5)
        start, best, units = loglik(0 * axes[0]), 0.0, []
        for axis in axes:
            for step in steps:
                gains = np.array([loglik(step * axis), loglik(-step * axis)]) - start
                best = max(best, gains.max())
                if np.abs(gains).max() > 0.01:
                    break
            units.append(step)
        found = optimize.minimize(
            lambda x: start - loglik(x * units), np.full(len(units), 0.1), method="L-BFGS-B",
            bounds=[(-3, 3)] * len(units), options={"maxiter": 15, "eps": 1e-5},
        )  # fmt: skip
        return max(best, -found.fun)
