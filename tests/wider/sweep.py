"""Small, awkward models of the wider kinds, with each fit's status held against the dense reference.

    python -m tests.wider.sweep 0 1000

A fit that claims an optimum must have the reference's likelihood, and a search of the reference from there must gain
nothing. A predictor that is said to be at its limit must lose by coming back. A fit that does not converge must have no
well-defined optimum nearby, and a refusal must have a cause that the reference sees.
"""

import sys
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.linalg import block_diag
from scipy.special import expit

import hlik
from hlik.formula import build
from tests.engine.dense import covariance_of
from tests.engine.sweep import CRITERIA, GAIN, Verdict, is_identified, separated_rows
from tests.wider import outcomes
from tests.wider.dense import INVERSE_LINKS, Wider

KINDS = [
    *((kind, ()) for kind in (*outcomes.PLAIN, *outcomes.TIMES, "ordinal", "weibull")),
    *((kind, ("zero",)) for kind in (*outcomes.COUNTS, *outcomes.HURDLES, "poisson", "nbinom2")),
    *((kind, ("dispersion",)) for kind in (*outcomes.DISPERSED, "gaussian")),
    ("nbinom2", ("zero", "dispersion")),
]
RANDOM = ["(1|a)", "(1|a)", "(1|a)", "(1|a) + (1|b)", "(1|a) + (1|b)", "(x|a)", "(x||a)"]
PARTS = ["~ 1", "~ x", "~ x", "~ t", "~ t", "~ factor(b)", "~ (1|a)", "~ t + (1|b)"]
VAGUE = 10.0  # a standard error, in the units of `Search`, beyond which an optimum is not well defined


def awkward(seed):
    """Few groups and rows, rare categories and events, no extra zeros or no overdispersion, and extreme scales."""
    rng, (kind, names) = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    groups, each = rng.choice([3, 4, 6, 10, 15]), rng.choice([3, 5, 8])
    rows = np.arange(groups * each)
    a, b = rows % groups, rng.permutation(rows % rng.choice([3, 4]))
    t, x = a % 2 if rng.random() < 0.3 else rng.permutation(rows % 2), rng.normal(size=len(rows))
    u = rng.normal(size=(3, 15)) * (rng.choice([0.0, 0.3, 0.6, 1.2], 3) * [1, 0.5, 0.4])[:, None]
    eta = rng.choice([-1.5, 0, 0, 1]) + rng.choice([0.4, 0.4, 1.5]) * x + u[0, a] + u[1, b] + x * u[2, a] / 2
    spread = rng.choice([0.3, 1, 1, 1.5]) * np.exp(rng.choice([0, 0.4]) * (t + u[2, a]) * ("dispersion" in names))
    zero = rng.choice([0, 1, 1, 1]) * expit(rng.choice([-2, -1, 0]) + rng.choice([0, 1, -6]) * t + 2 * u[2, a])
    table = pd.DataFrame(outcomes.draw(rng, kind, eta.clip(-4, 3), spread, zero * ("zero" in names)))
    if kind in ("gaussian", "gaussian/log", "student_t", "lognormal", "weibull", "exponential") or "gamma" in kind:
        table[table.columns.intersection(["entry", "y"])] *= 10.0 ** rng.choice([-3, 0, 0, 3])
    table = table.assign(x=(x + rng.choice([0, 0, 0, 100])) * 10.0 ** rng.choice([-4, 0, 0, 4]), t=t, a=a, b=b)
    left, keywords = outcomes.keywords(kind)
    formula = f"{left} ~ {rng.choice(['1', 'x', 'x', 'x + t', 'x + factor(b)'])} + {rng.choice(RANDOM)}"
    return formula, table, keywords | {name: str(rng.choice(PARTS)) for name in names}, str(rng.choice(list(CRITERIA)))


def examine(seed):
    formula, table, keywords, method = awkward(seed)
    settings = ", ".join(
        f"{value}" if name in ("family", "link") else f"{name} {value}" for name, value in keywords.items() if value
    )
    description = f"{seed}: {method}, {settings}, {formula}, {len(table)} rows"
    model = build(formula, table, **keywords).model
    try:
        fit = hlik.estimate(model, method, check_laplace=True)
    except hlik.NotEstimableError as error:
        return Verdict("not estimable", "" if has_no_estimate(model) else f"false: {error}", description)
    except hlik.InputError as error:
        return Verdict("refused", f"false: {error}" if are_variances_identified(model) else "", description)
    with np.errstate(all="ignore"):
        return Verdict(fit.status, judge(model, fit, method), description)


def judge(model, fit, method):
    dense, kind = Wider(model), CRITERIA[method]
    dense.start = fit.ranef
    if fit.separated or mean_separated(model).any():
        return "" if fit.separated and mean_separated(model).any() else "false or missed separation of the mean"
    values = fit.extra | ({} if fit.dispersion is None else {"dispersion": fit.dispersion})
    estimate = covariance_of(model, fit), values, fit.coef
    search = Search(dense, kind, fit, *estimate)
    if fit.status == "not_converged":
        is_true = leaves_range(model, fit) or not search.finds_a_clear_optimum()
        return "" if is_true else f"false not_converged: {fit.warnings}"
    claimed, start = dense.laplace("marginal" if method == "hl11" else kind, *estimate), dense.laplace(kind, *estimate)
    if not abs(claimed - fit.loglik) < GAIN:
        return f"the log-likelihood is {claimed}, not {fit.loglik}"
    if not np.isfinite(fit.se[~np.isnan(fit.coef)]).all():
        return "no standard errors"
    if (gain := -search.best(0.3, 15).fun - start) > GAIN:
        return f"false {fit.status}: a search gains {gain:.4f}"
    for dense.farthest in (5.0, 8.0) if np.isinf(list(fit.extra_se.values())).any() else ():
        if (gain := dense.laplace(kind, *estimate) - start) > GAIN:
            return f"false {fit.status}: a predictor gains {gain:.4f} by leaving its limit"
    return ""


class Search:
    """Of the reference, in coordinates in which a unit is a moderate change. It starts just inside any boundary."""

    def __init__(self, dense, kind, fit, Sigma, values, coef):
        self.dense, self.kind, self.values, self.coef = dense, kind, values, coef
        model, self.blocks, first = dense.model, [], 0
        unit = np.std(model.y) if model.link == "identity" else np.std(1 / model.y) if model.link == "inverse" else 1.0
        unit = 0.1 if model.family == "binomial" and model.link == "identity" else unit
        for term in model.terms:
            Z = np.ones((1, 1)) if term.Z is None else term.Z
            k, R = Z.shape[1], np.linalg.qr(Z / np.sqrt(len(Z)), "r")
            free = np.ones((k, k), bool) if term.structure == "unstructured" else np.eye(k, dtype=bool)
            R = (R if free.all() else np.diag(np.linalg.norm(R, axis=0))) / (1.0 if term.part else unit)
            own = R @ Sigma[first : first + k, first : first + k] @ R.T + 1e-6 * np.eye(k)
            self.blocks.append((np.linalg.inv(R), np.tril(free), np.linalg.cholesky(own * free)))
            first += k
        self.coef_steps = steps_of(model.X, ~np.isnan(coef)) * unit
        self.coef_steps = self.coef_steps[:, : None if kind == "marginal" else 0]
        self.labels = [label for label, value in values.items() if "~" not in label]
        self.part_steps = {}
        for name, part in model.parts.items():
            errors = np.array([fit.extra_se[f"{name}~{column}"] for column in part.names])
            is_free = ~np.isnan([values[f"{name}~{column}"] for column in part.names]) & ~np.isinf(errors)
            self.part_steps[name] = steps_of(part.X, is_free)
        if model.categories:  # the intercept stands for the first threshold
            self.labels = self.labels[1:]
        sizes = [*(free.sum() for _, free, _ in self.blocks), *(s.shape[1] for s in self.part_steps.values())]
        self.ends = np.cumsum([*sizes, len(self.labels), self.coef_steps.shape[1]])

    def point(self, x):
        model, pieces = self.dense.model, iter(np.split(x, self.ends[:-1]))
        roots, values = [], dict(self.values)
        for basis, free, root in self.blocks:
            roots.append(root.copy())
            roots[-1][free] += next(pieces)
            roots[-1] = basis @ roots[-1]
        for name, steps in self.part_steps.items():
            for column, change in zip(model.parts[name].names, steps @ next(pieces), strict=True):
                values[f"{name}~{column}"] += change
        for label, change in zip(self.labels, next(pieces), strict=True):
            values[label] = self.moved(label, values[label], change)
        root = block_diag(*roots)
        return root @ root.T, values, self.coef + self.coef_steps @ next(pieces)

    def moved(self, label, value, change):
        """A parameter that has a limit is the square of a coordinate, or its inverse."""
        family = self.dense.model.family
        if label == "df" or (label == "dispersion" and family.endswith(("nbinom2", "betabinomial"))):
            return 1 / ((value**-0.5 + 1e-3 + change) ** 2 + 1e-7)
        if label == "dispersion" and family == "nbinom1":
            return (value**0.5 + 1e-3 + change) ** 2 + 1e-9
        if label == "power":
            return np.clip(value + change / 4, 1.01, 1.99)
        return value + change if label.startswith("threshold") else value * np.exp(change)

    def loss(self, x):
        with suppress(np.linalg.LinAlgError):
            return -np.nan_to_num(self.dense.laplace(self.kind, *self.point(x)), nan=-1e10, neginf=-1e10)
        return 1e10

    def best(self, reach, steps):
        options, start = {"maxiter": steps, "eps": 1e-7, "gtol": 1e-4, "ftol": 1e-12}, np.zeros(self.ends[-1])
        return optimize.minimize(
            self.loss, start, method="L-BFGS-B", bounds=[(-reach, reach)] * len(start), options=options
        )

    def finds_a_clear_optimum(self):
        found = self.best(1.0, 60)
        if not (found.fun < 1e9 and np.abs(found.x).max() < 0.99 and np.abs(found.jac).max() < 0.01):
            return False
        steps, f = 1e-2 * np.eye(len(found.x)), lambda change: self.loss(found.x + change)
        hessian = np.array([[f(a + b) - f(a - b) - f(b - a) + f(-a - b) for a in steps] for b in steps]) / 0.02**2
        return np.linalg.eigvalsh(hessian).min() > VAGUE**-2


def steps_of(X, is_free):
    """Changes of the free coefficients that move the predictor by about 1."""
    steps = np.zeros((X.shape[1], is_free.sum()))
    steps[is_free] = np.linalg.inv(np.linalg.qr(X[:, is_free] / np.sqrt(len(X)), "r"))
    return steps


def leaves_range(model, fit):
    if model.distribution.mean_range is None:
        return False
    means = np.asarray(INVERSE_LINKS[model.link](model.linear_predictor(np.nan_to_num(fit.coef), fit.ranef)))
    return means.min() < 1e-3 * np.median(means) or (model.family == "binomial" and means.max() > 0.999)


def drawn_rows(model):
    """Those that inform the mean."""
    return model.y != 0 if "zero" in model.parts and model.family in outcomes.HURDLES else np.ones(len(model.y), bool)


def mean_separated(model):
    """As `separated_rows`, through a binomial outcome that has the same rows at its two ends."""
    rows, family, y = drawn_rows(model), model.family, model.y
    is_lowest = y == 1 if family.startswith("truncated") else y == 0
    is_lowest &= family not in ("gaussian", "student_t", "gamma", "lognormal", "beta") and model.link != "identity"
    is_highest = (
        y == len(model.categories) - 1 if model.categories else (y == model.trials) & family.endswith("binomial")
    )
    is_highest &= model.link in ("logit", "probit")
    X = model.X[rows]
    stand_in = SimpleNamespace(
        family="binomial", y=(1 + is_highest - 1.0 * is_lowest)[rows], trials=2, X=X[:, X.any(axis=0)]
    )
    return separated_rows(stand_in) if rows.any() else np.ones(1, bool)


def has_no_estimate(model):
    """The mean's rows are all separated, a probability has an edge to run to, or a threshold or a hazard has none."""
    if model.cuts and len(np.unique(np.searchsorted(model.cuts, model.times[model.y > 0, 1]))) <= len(model.cuts):
        return True
    if model.categories:  # the cumulative splits, with an intercept each, are separated together
        count = len(model.categories) - 1
        X = np.hstack([np.eye(count).repeat(len(model.y), axis=0), np.tile(model.X[:, 1:], (count, 1))])
        y = np.concatenate([np.empty(0), *(model.y > k for k in range(count))])
        return not count or separated_rows(SimpleNamespace(family="binomial", y=y, trials=1, X=X)).any()
    if model.family == "binomial" and model.distribution.mean_range is not None:
        return separated_rows(model).any()
    rows = drawn_rows(model)
    return mean_separated(model).all() or np.linalg.matrix_rank(model.X[rows]) >= rows.sum()


def are_variances_identified(model):
    rows = np.flatnonzero(drawn_rows(model))
    for name in ("", *model.parts):
        used = np.arange(len(model.y)) if name == "zero" else rows[~mean_separated(model)]
        terms = [t if t.Z is None else replace(t, Z=t.Z[used]) for t in model.terms if t.part == name]
        is_binary = name == "zero" or (not name and len(model.categories) == 2)
        X, family = (
            (model.parts[name].X if name else model.X)[used],
            "binomial" if is_binary else model.family * (not name),
        )
        groups = {factor: codes[used] for factor, codes in model.groups.items()}
        if terms and not is_identified(
            SimpleNamespace(
                family=family, trials=np.ones(1) if is_binary else model.trials, X=X, terms=terms, groups=groups
            )
        ):
            return False
    return True


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        verdict = examine(seed)
        counts["fault" if verdict.fault else verdict.status] += 1
        if verdict.fault:
            print(f"{verdict.description}: {verdict.fault}", flush=True)
    print(dict(counts))
    sys.exit(bool(counts["fault"]))
