"""Small, awkward models, with each fit's status held against the dense reference.

    python -m tests.engine.sweep 0 2000

Each seed gives three models: one from `awkward`, and the two Gaussian ones of `ratios`.

A fit that claims an optimum must have the reference's likelihood, and a search of the reference from there must gain
nothing. One that does not converge must have no optimum to find. A refusal must have a cause that the reference sees.

The engine's normal equations cannot resolve a residual SD below about 1e-7 of the largest SD. If the optimum needs
that, as `saturated` does at seed 1324, the fit is `not_converged` and the sweep reports it.
"""

import sys
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.linalg import block_diag, null_space
from scipy.special import expit

import hlik
from hlik.formula import build
from tests.engine import ratios
from tests.engine.dense import Dense, covariance_of, square_root

RANDOM = ["(1|a)", "(1|a)", "(1|a) + (1|b)", "(1|a) + (1|b)", "(x|a)", "(x||a)", "(1|a) + (x|b)", "(t|a)", "(x + t|a)"]
CRITERIA = {"hl01": "restricted", "hl11": "restricted", "agh0": "agh0", "agh1": "marginal"}
GAIN = 1e-3  # in the log-likelihood, which is a twentieth of a standard error
RUNAWAY = 30.0  # SDs of η, in units of the outcome's if it has any


class Verdict(NamedTuple):
    status: str
    fault: str
    description: str


def awkward(seed):
    """Few groups, confounded factors, dispersions and variances at their limits, and extreme scales."""
    rng = np.random.default_rng(seed)
    groups, each = rng.choice([2, 3, 4, 6, 10, 15]), rng.choice([1, 2, 3, 5, 8], p=[0.05, 0.15, 0.2, 0.3, 0.3])
    rows = np.arange(max(groups * each, 4))
    a = rows % groups if rng.random() < 0.7 else np.append(rng.integers(0, groups, len(rows) - 2), [0, 1])
    b = [rng.permutation(rows % 3), rng.permutation(rows % 4), a % 2, a % 3, a][
        rng.choice(5, p=[0.3, 0.3, 0.2, 0.15, 0.05])
    ]
    t = a % 2 if rng.random() < 0.3 else rng.permutation(rows % 2)
    x = rng.normal(size=len(rows))
    sd = rng.choice([0.0, 0.1, 0.5, 1.0, 2.5], 3) * [1, 0.5, 0.4]
    u = rng.normal(size=(3, 15)) * sd[:, None]
    eta = rng.choice([-2.5, -1, 0, 0, 1, 4]) + 0.4 * x + u[0, a] + u[1, b] + x * u[rng.choice([0, 2]), a] / 2
    family, trials = rng.choice(["poisson", "binomial", "gaussian", "nbinom2", "gamma"]), rng.choice([1, 1, 5, 200])
    y = {
        "poisson": lambda: rng.poisson(np.exp(eta.clip(max=9))),
        "binomial": lambda: rng.binomial(trials, expit(eta)),
        "gaussian": lambda: (
            (rng.normal(eta, rng.choice([1e-3, 0.3, 1, 5])) + rng.choice([0, 1e4])) * 10.0 ** rng.choice([-6, 0, 0, 6])
        ),
        "nbinom2": lambda: rng.poisson(
            np.exp(eta.clip(max=7)) * rng.gamma(size := rng.choice([0.5, 5, 1e9]), 1 / size, len(rows))
        ),
        "gamma": lambda: (
            rng.gamma(shape := rng.choice([0.5, 5, 500]), np.exp(eta) / shape) * 10.0 ** rng.choice([-6, 0, 6])
        ),
    }[family]()
    x = (x + rng.choice([0, 0, 0, 100])) * 10.0 ** rng.choice([-5, 0, 0, 5])
    fixed = rng.choice(["1", "x", "x", "x + t", "x + factor(b)", "factor(a)"], p=[0.2, 0.25, 0.25, 0.17, 0.1, 0.03])
    formula = f"{f'cbind(y, {trials} - y)' if family == 'binomial' else 'y'} ~ {fixed} + {rng.choice(RANDOM)}"
    table = pd.DataFrame({"y": y, "x": x, "t": t, "a": a, "b": b})
    return formula, table, str(family), str(rng.choice(list(CRITERIA)))


def examine(seed):
    formula, table, family, method = awkward(seed)
    description = f"{seed}: {method}, {family}, {formula}, {len(table)} rows"
    try:
        model = build(formula, table, family=family).model
    except hlik.InputError as error:  # the widest term has six variances and correlations
        is_true = "(x + t|a)" in formula and len(table) < 6
        return Verdict("refused", "" if is_true else f"false: {error}", description)
    try:
        fit = hlik.estimate(model, method, check_laplace=True)
    except hlik.NotEstimableError as error:
        return Verdict("not estimable", "" if has_no_estimate(model) else f"false: {error}", description)
    except hlik.InputError as error:
        return Verdict("refused", f"false: {error}" if is_identified(informative_part(model)) else "", description)
    if fit.separated:
        return Verdict(fit.status, "" if separated_rows(model).any() else "false separation", description)
    if separated_rows(model).any():
        return Verdict(fit.status, "missed separation", description)
    if not is_identified(model):
        return Verdict(fit.status, "not identified", description)
    return Verdict(fit.status, judge(model, fit, method), description)


def examine_gaussian(case, seed, scale=1):
    formula, table, method = case(seed, scale)
    solver = ("dense", "sparse")[seed % 2]
    description = f"{case.__name__} {seed}: {method}, {solver}, {formula}, {len(table)} rows"
    model = replace(build(formula, table, family="gaussian").model, weights=table.w.to_numpy(float))
    try:
        fit = hlik.estimate(model, method, solver=solver)
    except hlik.NotEstimableError as error:
        unbounded = ratios.Gaussian(model).is_unbounded(restricted=method.startswith("hl"))
        return Verdict("not estimable", "" if unbounded else f"false: {error}", description)
    return Verdict(fit.status, judge_gaussian(model, fit, method), description)


def judge_gaussian(model, fit, method):
    """`pagh` is held to its likelihood's value alone, since it does not maximize that."""
    reference = ratios.Gaussian(model)
    if fit.status == "not_converged":
        unbounded = reference.is_unbounded(restricted=method.startswith("hl"))
        return "" if unbounded else f"false not_converged: {fit.warnings}"
    claimed, coef, se = reference(reference.root_of(fit)[0], fit.dispersion, restricted=method == "hl01")
    # Var y may be singular. The unrestricted likelihood is then infinite, and some coefficient may have no error.
    is_regular = fit.dispersion > 0 or not reference.is_unbounded(restricted=False)
    if (is_regular or method == "hl01") and not abs(claimed - fit.loglik) < GAIN:
        fault = f"the log-likelihood is {claimed}, not {fit.loglik}"
    elif is_regular and not (np.abs(fit.coef - coef) < 0.01 * se).all():
        fault = f"the coefficients are {coef}, not {fit.coef}"
    elif is_regular and not errors_are_right(fit.se / se, method):
        fault = f"the standard errors are {se}, not {fit.se}"
    elif method != "pagh" and (gain := reference.gain(fit, restricted=method.startswith("hl"))) > GAIN:
        fault = f"false {fit.status}: a search gains {gain:.4f}"
    else:
        fault = ""
    return fault


def rises_without_bound(model, fit, method):
    """A singular Σ may fit y exactly and leave a row over. A tenth of the residual SD then gains log 10."""
    reference = ratios.Gaussian(model)
    root, restricted = reference.root_of(fit)[0], method.startswith("hl")
    smaller, larger = (reference(root, share * np.std(model.y), restricted=restricted)[0] for share in (1e-5, 1e-4))
    return smaller - larger > 0.99 * np.log(10)


def errors_are_right(relative, method):
    """Against those for known variances. Most methods add the variances' error, and `pagh` takes other variances."""
    if method in ("hl11", "agh0"):
        return (np.abs(relative - 1) < 1e-3).all()
    return (relative > (0.0 if method == "pagh" else 0.99)).all()


def judge(model, fit, method):
    kept = ~np.isnan(fit.coef)
    model = hlik.Model(model.y, model.X[:, kept], model.groups, model.family, None, model.trials, terms=model.terms)
    if fit.dispersion == 0:  # the dense reference needs a residual
        fit = replace(fit, coef=fit.coef[kept], cov=fit.cov[np.ix_(kept, kept)])
        is_unbounded = fit.status == "not_converged" and rises_without_bound(model, fit, method)
        return "" if is_unbounded else judge_gaussian(model, fit, method)
    dense, kind = Dense(model), CRITERIA[method]
    estimate = covariance_of(model, fit), np.array([fit.dispersion] if fit.dispersion else []), fit.coef[kept]
    best, spread, dispersion = search(dense, kind, *estimate)
    if fit.status == "not_converged" and (spread > RUNAWAY or dispersion < 1e-4):
        return ""
    start = dense.laplace(kind, *estimate)
    if fit.status == "not_converged":  # a residual SD of zero is no estimate, and the likelihood may rise toward it
        has_residual, smaller = model.family in ("gaussian", "gamma"), (estimate[0], estimate[1] / 3, estimate[2])
        vanishes = has_residual and dense.laplace(kind, *smaller) > start - GAIN
        return "" if vanishes else f"false not_converged: {fit.warnings}"
    claimed = dense.laplace("marginal" if method == "hl11" else kind, *estimate)
    if not abs(claimed - fit.loglik) < GAIN:
        return f"the log-likelihood is {claimed}, not {fit.loglik}"
    if not np.isfinite(fit.se[kept]).all():
        return "no standard errors"
    return "" if best - start < GAIN else f"false {fit.status}: a search gains {best - start:.4f}"


def search(dense, kind, Sigma, family, coef):
    """The nearby maximum, from a point just inside the boundary; with the SD of Zu and the relative dispersion there.

    A false peak far away is no fault, so the search is local.
    """
    model, blocks, first = dense.model, [], 0
    unit = np.std(model.y) if model.family == "gaussian" else 1.0
    for term in model.terms:
        Z = np.ones((1, 1)) if term.Z is None else term.Z
        k, R = Z.shape[1], np.linalg.qr(Z / np.sqrt(len(Z)), "r")
        free = np.ones((k, k), bool) if term.structure == "unstructured" else np.eye(k, dtype=bool)
        R = (R if free.all() else np.diag(np.linalg.norm(R, axis=0))) / unit
        own = R @ Sigma[first : first + k, first : first + k] @ R.T + 1e-6 * np.eye(k)
        blocks.append((np.linalg.inv(R), free, square_root(own) if free.all() else np.sqrt(own * free)))
        first += k
    coef_steps = np.linalg.inv(np.linalg.qr(model.X / np.sqrt(len(model.y)), "r")) * unit
    sizes = np.cumsum([*(free.sum() for _, free, _ in blocks), len(family)])
    is_size = model.family == "nbinom2"

    def point(x):
        *changes, of_family, of_coef = np.split(x, sizes)
        roots = []
        for (basis, free, root), change in zip(blocks, changes, strict=True):
            roots.append(root.copy())
            roots[-1][free] += change
            roots[-1] = basis @ roots[-1]
        root = block_diag(*roots)
        parameters = ((family**-0.5 + 1e-3 + of_family) ** 2 + 1e-14) ** -1 if is_size else family * np.exp(of_family)
        return root @ root.T, parameters, coef + coef_steps @ of_coef if len(of_coef) else coef

    def loss(x):
        try:
            return -np.nan_to_num(dense.laplace(kind, *point(x)), nan=-1e300)
        except np.linalg.LinAlgError:
            return 1e300

    start = np.zeros(sizes[-1] + len(coef) * (kind == "marginal"))
    with np.errstate(all="ignore"):
        options = {"maxiter": 15, "eps": 1e-7, "gtol": 1e-4, "ftol": 1e-12}
        found = optimize.minimize(loss, start, method="L-BFGS-B", bounds=[(-0.3, 0.3)] * len(start), options=options)
    Sigma, parameters, _ = point(found.x)
    spread = np.sqrt(np.square(dense.design(Sigma)).sum(axis=1).mean()) / unit
    return -found.fun, spread, min(parameters / unit, default=1.0)


def is_identified(model):
    """Whether the variance components, on the contrasts that the fixed terms leave, are linearly independent."""
    X = model.X / np.maximum(np.linalg.norm(model.X, axis=0), 1e-300)
    contrasts, components = null_space(X.T, 1e-9), []
    for term in model.terms:
        Z = np.ones((len(X), 1)) if term.Z is None else term.Z
        Z = Z / np.maximum(np.linalg.norm(Z, axis=0), 1e-300)
        if np.linalg.matrix_rank(Z, 1e-9) < Z.shape[1]:
            return False
        Z = np.linalg.qr(Z)[0] if term.structure == "unstructured" else Z
        same = np.equal.outer(*[model.groups[term.factor]] * 2)
        pairs = [(a, b) for a in range(Z.shape[1]) for b in range(a + 1) if a == b or term.structure == "unstructured"]
        components += [same * (np.outer(Z[:, a], Z[:, b]) + np.outer(Z[:, b], Z[:, a])) for a, b in pairs]
    if model.family == "gaussian" or (model.family == "binomial" and model.trials.max() == 1):
        components.append(np.eye(len(X)) / len(X))
    vectors = np.array([(contrasts.T @ V @ contrasts).ravel() for V in components])
    return bool(vectors.size) and np.linalg.matrix_rank(vectors, 1e-7) == len(components)


def separated_rows(model):
    """Those that some direction of β fits ever better, while it harms no row."""
    if model.family in ("gaussian", "gamma"):
        return np.zeros(len(model.y), dtype=bool)
    side = (model.family == "binomial") * (model.y == model.trials) * 1.0 - (model.y == 0)
    U, values, _ = np.linalg.svd(model.X / np.linalg.norm(model.X, axis=0), full_matrices=False)
    X, rows = U[:, values > 1e-9], len(side)
    # Maximize Σ s, with 0 ≤ s ≤ 1 and s ≤ side · Xd, and Xd = 0 on the rows that have no side.
    found = optimize.linprog(
        np.append(np.zeros(X.shape[1]), -np.ones(rows)),
        *(np.hstack([-side[:, None] * X, np.eye(rows)]), np.zeros(rows)),
        *(np.hstack([X * (side == 0)[:, None], np.zeros((rows, rows))]), np.zeros(rows)),
        [(-1e5, 1e5)] * X.shape[1] + [(0, 1)] * rows,
    )
    return found.x[-rows:] > 0.5


def informative_part(model):
    """Without the separated rows. It only feeds `is_identified`, so it need not be a valid model."""
    kept, copy = ~separated_rows(model), type("Rows", (), {"family": model.family})()
    copy.X, copy.trials = model.X[kept], model.trials[kept]
    copy.groups = {name: codes[kept] for name, codes in model.groups.items()}
    copy.terms = [t if t.Z is None else hlik.Term(t.factor, t.Z[kept], t.columns, t.structure) for t in model.terms]
    return copy


def has_no_estimate(model):
    if model.family not in ("gaussian", "gamma"):
        return separated_rows(model).all()
    A = np.hstack([model.X, Dense(model).design(np.eye(len(model.effects)))])
    y = model.y if model.family == "gaussian" else np.log(model.y)
    A = A / np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    return np.allclose(A @ np.linalg.lstsq(A, y)[0], y, rtol=1e-9, atol=0)


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        for verdict in examine(seed), examine_gaussian(ratios.dwarfed, seed), examine_gaussian(ratios.saturated, seed):
            counts["fault" if verdict.fault else verdict.status] += 1
            if verdict.fault:
                print(f"{verdict.description}: {verdict.fault}", flush=True)
    print(dict(counts))
    sys.exit(bool(counts["fault"]))
