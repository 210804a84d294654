"""Small, awkward models with a structure, correlated residuals, another distribution or a smooth term.

    python -m tests.structured.sweep 0 1200

A fit that claims an optimum must have the reference's likelihood, and a search of the reference from there must gain
nothing. One that does not converge, or is refused, must have no clear optimum that the reference can find.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.linalg import block_diag

import hlik
from hlik.formula import build
from tests.engine.dense import covariance_of
from tests.structured.dense import Structured, pattern
from tests.wider import outcomes

STRUCTURES = ["ar1", "hetar1", "cs", "homcs", "homdiag", "toep", "homtoep", "ou"]
FAMILIES = ["poisson", "binomial", "gaussian", "gamma"]
GAIN, VAGUE = 2e-3, 1.0  # in the log-likelihood; and a standard error, of parameters that are near 1


class Verdict(NamedTuple):
    description: str
    status: str
    fault: str = ""


def awkward(seed):
    """The formula, the table, the method and the other keywords."""
    rng, topic = np.random.default_rng(seed), seed % 4
    subjects, k = rng.choice([6, 12, 25]), rng.choice([2, 3, 5])
    a, visit = np.divmod(np.arange(subjects * k).repeat(1 if topic == 1 else rng.choice([1, 1, 3])), k)
    kept = rng.random(len(a)) > rng.choice([0, 0.25])
    a, visit, n = a[kept], visit[kept], kept.sum()
    x, z, b, sd = (
        rng.normal(size=n),
        rng.uniform(0, 1, n) ** rng.choice([1, 3]),
        rng.integers(0, 4, n),
        rng.choice([0, 0.3, 0.8]),
    )
    kind, keywords, eta = "gaussian" if topic == 1 else rng.choice(FAMILIES), {}, 0.3 * x
    times = np.cumsum(rng.choice([0.5, 1, 4], k))
    if topic < 2:
        sds = sd * np.exp(rng.normal(0, rng.choice([0, 0.5]), k))
        Sigma = np.outer(sds, sds) * pattern("ar1", k, [rng.choice([-0.5, 0, 0.6, 0.95, 1])])
        eta += rng.multivariate_normal(np.zeros(k), Sigma * (1 + 8 * topic), subjects)[a, visit]
        right = f"{rng.choice(STRUCTURES + ['us', 'us', 'diag'] * topic)}(0 + visit|a)"
        keywords = {"dispersion": "~0"} if topic else {}
    else:
        eta += sd * (rng.standard_t(4, subjects).clip(-3, 3) if topic == 2 else rng.normal(size=subjects))[a]
        right = "(1|a)"
    if topic == 2:
        keywords = {"ranef_family": str(rng.choice(["gamma", "beta", "student_t"]))}
    if topic == 3:
        eta += rng.choice([0, 0.3, 1]) * np.sin(rng.choice([1, 6, 15]) * z)
        right += rng.choice([" + s(z)", " + s(z, k = 5)", " + f + s(z, by = f, k = 4)", " + s(z, k = 4) + s(w, k = 4)"])
    right += " + (1|b)" * (rng.random() < 0.25)
    table = pd.DataFrame(outcomes.draw(rng, kind, eta))
    table = table.assign(x=x, z=z, w=rng.normal(size=n), a=a, b=b, f=a % 2 == 0, visit=pd.Categorical(times[visit]))
    left, own = outcomes.keywords(kind)
    return f"{left} ~ x + {right}", table, "hl01" if topic == 3 else rng.choice(["hl01", "agh1"]), own | keywords


class Landscape:
    """The reference as a function of the reported parameters, the logs of the smooths' variances, and β."""

    def __init__(self, model, method, fit):
        self.model, self.dense, self.kind = model, Structured(model), "restricted" if method == "hl01" else "marginal"
        self.parameters, self.dense.start = model.variance_parameters, fit and fit.ranef
        self.coef = np.zeros(len(model.names)) if fit is None else fit.coef
        self.bounds = [
            (max(one.range[0], 1e-4 * (not one.effects)) if one.range[0] == 0 else one.range[0], one.range[1])
            for one in self.parameters
        ]
        self.bounds = [
            (1e-4, 1 / low) if one.label.startswith("df(") else (low, high)
            for one, (low, high) in zip(self.parameters, self.bounds, strict=True)
        ]
        self.bounds += [(-25, 15)] * len(model.smooths) + [(-np.inf, np.inf)] * len(self.coef) * (
            self.kind == "marginal"
        )

    def point_of(self, fit):
        """A df is sought as its inverse. A correlation that a zero SD hides can be anything."""
        known = {f"sd({e})": sd for e, sd in fit.sd.items()} | {f"cor({a}, {b})": r for (a, b), r in fit.corr.items()}
        known |= {label: 1 / value if label.startswith("df(") else value for label, value in fit.extra.items()}
        values = [(known | {"dispersion": fit.dispersion})[one.label] for one in self.parameters]
        return self.completed(np.nan_to_num(values, posinf=1e3))

    def completed(self, values):
        point = np.concatenate([values, np.zeros(len(self.model.smooths)), self.coef])[: len(self.bounds)]
        return point.clip(*np.transpose(self.bounds))

    def loglik(self, point, Sigma=None):
        model, count = self.model, len(self.parameters)
        values = {
            one.label: 1 / x if one.label.startswith("df(") else x
            for one, x in zip(self.parameters, point, strict=False)
        }
        values["penalty"], blocks = np.zeros(len(self.coef)), []
        for smooth, x in zip(model.smooths, point[count:], strict=False):
            values["penalty"][list(smooth.columns)] = np.array(smooth.penalties) * np.exp(-x)
        for term in model.terms:
            sds = [values[one.label] for one in term.parameters if one.label.startswith("sd(")] * np.ones(
                len(term.columns)
            )
            others = [values[one.label] for one in term.parameters if not one.label.startswith("sd(")]
            blocks.append(np.outer(sds, sds) * pattern(term.structure, len(sds), others, term.times))
        Sigma = block_diag(*blocks) if Sigma is None else Sigma
        if np.linalg.eigvalsh(Sigma).min() < -1e-9:
            return np.nan
        coef = point[count + len(model.smooths) :] if self.kind == "marginal" else self.coef
        return self.dense.laplace(self.kind, Sigma, values, coef)

    def loss(self, point):
        return np.nan_to_num(-self.loglik(point), nan=1e6, posinf=1e6, neginf=1e6)

    def search(self, start, steps, reach=np.inf):
        bounds = [
            (max(low, x - reach), min(high, x + reach)) for x, (low, high) in zip(start, self.bounds, strict=True)
        ]
        options = {"maxiter": steps, "eps": 1e-6}
        return optimize.minimize(self.loss, start, method="L-BFGS-B", bounds=bounds, options=options)

    def with_best_smoothness(self, point, target):
        """A fit does not report it. Of the local maxima in it, this takes the one whose height is nearest the fit's."""
        own, found = slice(len(self.parameters), len(self.parameters) + len(self.model.smooths)), []

        def placed(x):
            return np.concatenate([point[: own.start], x, point[own.stop :]])

        for start in np.indices([3] * len(self.model.smooths)).reshape(len(self.model.smooths), -1).T:
            x = np.array([-3.0, -22.0, 3.0])[start]
            best = optimize.minimize(
                lambda x: self.loss(placed(x)),
                x,
                method="Nelder-Mead",
                bounds=self.bounds[own],
                options={"fatol": 1e-6, "xatol": 0.01},
            )
            found.append((abs(best.fun + target), tuple(best.x)))
            if found[-1][0] < 1e-4:
                break
        return placed(min(found)[1])

    def has_a_clear_optimum(self):
        start = [0.2 if one.label.startswith(("cor(", "df(")) else 0.5 for one in self.parameters]
        found = self.search(self.completed(start), 100)
        (lower, upper), steps = np.transpose(self.bounds), 2e-3 * np.eye(len(found.x))
        if not (found.fun < 1e6 and (found.x > lower + 0.02).all() and (found.x < upper - 0.02).all()):
            return False

        def f(change):
            return self.loss(found.x + change)

        hessian = np.array([[f(a + b) - f(a - b) - f(b - a) + f(-a - b) for a in steps] for b in steps]) / 4e-3**2
        return bool(np.abs(found.jac).max() < 0.01 and np.linalg.eigvalsh(hessian).min() > VAGUE**-2)


def examine(seed):
    formula, table, method, keywords = awkward(seed)
    description = (
        f"seed {seed}: {formula}, {keywords['family']}, {keywords.get('ranef_family', '')}, {method}, {len(table)} rows"
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            model = build(formula, table, **keywords).model
        except hlik.InputError:
            return Verdict(description, "no model")
        try:
            fit = hlik.estimate(model, method)
        except (hlik.InputError, hlik.NotEstimableError):
            fit = None
        status, landscape = fit.status if fit else "refused", Landscape(model, method, fit)
        if status in ("refused", "not_converged"):
            return Verdict(description, status, f"{status}, but it has an optimum" * landscape.has_a_clear_optimum())
        return Verdict(description, status, "" if status == "separated" else false_optimum(landscape, fit))


def false_optimum(landscape, fit):
    model, point = landscape.model, landscape.point_of(fit)
    point = landscape.with_best_smoothness(point, fit.loglik) if model.smooths else point
    value = landscape.loglik(point, covariance_of(model, fit))
    if not abs(value - fit.loglik) < GAIN:
        return f"{fit.status} at {fit.loglik:.5f}, where the reference has {value:.5f}"
    if fit.status == "converged" and not np.isfinite(list(fit.sd_se.values())).all():
        return "converged without standard errors"
    gain = -landscape.search(point, 10, reach=0.05).fun - value
    return f"{fit.status}, but the reference gains {gain:.3g}" if gain > GAIN else ""


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        verdict = examine(seed)
        counts[seed % 4, "fault" if verdict.fault else verdict.status] += 1
        if verdict.fault:
            print(f"{verdict.description}: {verdict.fault}", flush=True)
    for topic, name in enumerate(["structures", "correlated residuals", "distributions", "smooths"]):
        print(name, {status: count for (own, status), count in counts.items() if own == topic})
    sys.exit(any(status == "fault" for _, status in counts))
