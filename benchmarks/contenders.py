"""What is timed. `prepare` does what is off the clock, and returns the call that makes one fit with standard errors.

Each imports its own library, so that a process holds only that. The peers in R are in worker.R.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.description import SEED, Data

# `seconds`, and what the fitter has of `status`, `loglik`, its `criterion`, whether it is `approximate`, and more.
Answer = dict[str, Any]
Call = Callable[[], Answer]

OUR_WARM_UP_ROWS, PEER_WARM_UP_ROWS = 10_000, 500  # enough to load the libraries
WARM_UP_FORMULA, OFFSET = "y ~ 1 + (1|g0)", " + offset(shift)"
GLMM_FAMILIES = {"nbinom2": "negativebinomial"}
GPBOOST_FAMILIES = {"binomial": "bernoulli_logit", "nbinom2": "negative_binomial"}


@dataclass(frozen=True)
class Contender:
    """`prepare(data, table, threads)` returns the timed call. It is None for a program in R."""

    prepare: Callable[[Data, pd.DataFrame, int], Call] | None
    package: str = "hlik"
    serves: Callable[[Data], bool] = lambda data: True

    @property
    def in_r(self) -> bool:
        return self.prepare is None


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = perf_counter()
    found = function(*arguments, **options)
    return perf_counter() - began, found


def _peer_answer(seconds: float, loglik: float, converged: bool) -> Answer:
    status = "converged" if converged else "not_converged"
    return {"seconds": seconds, "loglik": loglik, "criterion": "agh1", "status": status}


def _our_fit(method: str, data: Data, table: pd.DataFrame, threads: int, **options: Any) -> Any:
    import hlik

    options |= {"seed": SEED, "threads": threads, "progress": False, **data.parts}
    return hlik.fit(data.formula, table, family=data.family, method=method, **options)


def _timed_fit(method: str, data: Data, table: pd.DataFrame, threads: int, **options: Any) -> tuple[Answer, Any]:
    from numba.core.event import install_recorder

    with install_recorder("numba:compile") as compilations:
        seconds, found = _timed(_our_fit, method, data, table, threads, **options)
    answer = {"seconds": seconds, "loglik": found.loglik, "criterion": method, "status": found.status}
    answer |= {"stages": dict(found.timings), "solver": found.solver, "approximate": found.solver == "iterative"}
    return answer | {"compiled": method != "nuts" and bool(compilations.buffer)}, found


def _hlik(method: str, data: Data, table: pd.DataFrame, threads: int) -> Call:
    import scipy.linalg  # noqa: F401  Only a large fit imports it.

    from hlik.memory import release_freed_memory

    def call() -> Answer:
        answer, found = _timed_fit(method, data, table, threads)
        if method == "nuts":
            answer["ess"] = _smallest_ess(np.dstack([found.draws.posterior[name] for name in ("coef", "sd")]))
        if data.truth:
            errors = np.append(found.coef, found.sd) - data.truth
            answer["largest_z"] = float(np.nanmax(np.abs(errors / np.append(found.se, found.sd_se))))
        return answer

    _our_fit(method, data, table.head(OUR_WARM_UP_ROWS), threads)
    release_freed_memory()  # or a small fit would seem to add nothing, by reusing what that one has freed
    return call


def _iterative_against_exact(data: Data, table: pd.DataFrame, threads: int) -> Call:
    def numbers(fit: Any) -> tuple[np.ndarray, np.ndarray]:
        effects = pd.concat([fit.ranef[name] for name in fit.sd.index])
        return np.concatenate([fit.coef, fit.sd, effects["estimate"]]), np.concatenate(
            [fit.se, fit.sd_se, effects["se"]]
        )

    def call() -> Answer:
        answer, found = _timed_fit("agh1", data, table, threads, solver="iterative")
        estimates, errors = numbers(found)
        answer["largest_shift"] = float(np.abs((estimates - exact) / exact_errors).max())
        return answer | {"largest_se_error": float(np.abs(errors / exact_errors - 1).max())}

    exact, exact_errors = numbers(_our_fit("agh1", data, table, threads, solver="dense"))
    return call


def _profile(data: Data, table: pd.DataFrame, threads: int) -> Call:
    def call() -> Answer:
        fit = _our_fit("agh1", data, table, threads)  # anew, in case it keeps its intervals
        return {"seconds": _timed(fit.confint, method="profile")[0], "status": fit.status}

    call()
    return call


def _glmm(data: Data, table: pd.DataFrame, threads: int) -> Call:
    import glmm

    # Its default tests would add refits.
    fit = partial(glmm.fit, family=GLMM_FAMILIES.get(data.family, data.family), anova_test="Wald", reml=False)

    def call() -> Answer:
        seconds, found = _timed(fit, table, data.formula)
        return _peer_answer(seconds, found.loglik, found.converged)

    fit(_warm_up_table(), WARM_UP_FORMULA)
    return call


def _gpboost(solver: str, data: Data, table: pd.DataFrame, threads: int) -> Call:
    import gpboost

    def fit(y: np.ndarray, X: np.ndarray, groups: np.ndarray, offset: np.ndarray | None) -> Any:
        likelihood = GPBOOST_FAMILIES.get(data.family, data.family)
        model = gpboost.GPModel(likelihood, groups, matrix_inversion_method=solver, num_parallel_threads=threads)
        model.fit(y=y, X=X, offset=offset)
        model.get_coef(std_err=True), model.get_cov_pars(std_err=True)
        return model

    def call() -> Answer:
        seconds, found = _timed(fit, *arrays)
        # GPBoost has no public flag for convergence.
        answer = _peer_answer(seconds, -found.get_current_neg_log_likelihood(), found._get_convergence_status() == 0)
        return answer | {"approximate": solver == "iterative"}

    # It takes arrays, and gets them for free.
    X = np.column_stack([np.ones(len(table)), table.filter(regex="^x")])
    groups = np.column_stack([pd.factorize(table[name])[0] for name in table.filter(regex="^g")])
    arrays = table["y"].to_numpy(float), X, groups, table["shift"].to_numpy() if "shift" in table else None
    rows = np.arange(PEER_WARM_UP_ROWS)
    fit(1.0 * (rows % 3 == 0), np.ones((len(rows), 1)), np.column_stack([rows % 7, rows % 5]), None)
    return call


def _mixedlm(data: Data, table: pd.DataFrame, threads: int) -> Call:
    import mixedlm

    def fit(formula: str, table: pd.DataFrame) -> Any:
        formula, offset = formula.removesuffix(OFFSET), "shift" if "shift" in table else None
        found: Any
        if data.family == "gaussian":
            found = mixedlm.lmer(formula, table, REML=False, offset=offset)
        else:
            found = mixedlm.glmer(formula, table, getattr(mixedlm.families, data.family.title())(), offset=offset)
        found.vcov()
        return found

    def call() -> Answer:
        seconds, found = _timed(fit, data.formula, table)
        return _peer_answer(seconds, float(found.logLik().value), bool(found.converged))

    fit(WARM_UP_FORMULA, _warm_up_table())
    return call


def _mixedlm_rs(data: Data, table: pd.DataFrame, threads: int) -> Call:
    import mixedlm_rs

    def fit(formula: str, table: pd.DataFrame) -> tuple[Any, Any]:
        fixed, effects, factor, _ = re.split(r" \+ \(|\||\)", formula)
        found = mixedlm_rs.mixedlm(fixed, table, groups=factor, re_formula=f"~{effects}").fit(reml=False)
        return found, found.bse

    def call() -> Answer:
        seconds, (found, _) = _timed(fit, data.formula, table)
        return _peer_answer(seconds, float(found.llf), bool(found.converged))

    fit(WARM_UP_FORMULA, _warm_up_table())
    return call


def _lme_python(data: Data, table: pd.DataFrame, threads: int) -> Call:
    import lme_python
    import polars

    def own(table: pd.DataFrame) -> Any:
        """It takes a Polars table with its factors as text, and gets that for free."""
        return polars.from_pandas(table.astype(dict.fromkeys(table.filter(regex="^g"), str)))

    def fit(formula: str, table: Any) -> Any:
        if data.family == "gaussian":
            return lme_python.lmer(formula, table, reml=False)
        return lme_python.glmer(formula, table, data.family)

    def call() -> Answer:
        seconds, found = _timed(fit, data.formula, converted)
        answer = _peer_answer(seconds, found.log_likelihood, bool(found.converged))
        return answer | {"criterion": None} if data.family == "poisson" else answer  # it leaves out a constant

    converted = own(table)
    fit(WARM_UP_FORMULA, own(_warm_up_table()))
    return call


def _warm_up_table() -> pd.DataFrame:
    rows = np.arange(PEER_WARM_UP_ROWS)
    return pd.DataFrame({"y": 1.0 * (rows % 11 < rows % 7), "g0": pd.Categorical(rows % 7)})


def _has_no_dispersion_to_estimate(data: Data) -> bool:
    """Beside a Gaussian's."""
    return data.family in ("gaussian", "binomial", "poisson")


def _is_linear_with_one_factor(data: Data) -> bool:
    return data.family == "gaussian" and data.formula.count("|") == 1


def _only_intercepts(data: Data) -> bool:
    return data.formula.count("|") == data.formula.count("(1|")


def _cross_product(data: Data, table: pd.DataFrame, threads: int) -> Call:
    from hlik.formula import build

    X = np.asarray(build(data.formula, table, family=data.family).model.X, dtype=np.float64)
    return lambda: {"seconds": _timed(np.matmul, X.T, X)[0]}


def _smallest_ess(draws: np.ndarray) -> float:
    """Over the parameters of (chain, draw, parameter)."""
    import arviz

    return float(min(arviz.ess(series) for series in draws.transpose(2, 0, 1)))


PEERS = {
    "glmm": Contender(_glmm, "glmm"),
    "mixedlm": Contender(_mixedlm, "mixedlm", _has_no_dispersion_to_estimate),
    "mixedlm-rs": Contender(_mixedlm_rs, "mixedlm_rs", _is_linear_with_one_factor),
    "lme-python": Contender(_lme_python, "lme_python", _has_no_dispersion_to_estimate),
    "gpboost-cholesky": Contender(partial(_gpboost, "cholesky"), "gpboost", _only_intercepts),
    "gpboost-iterative": Contender(partial(_gpboost, "iterative"), "gpboost", _only_intercepts),
    "glmmTMB": Contender(None, "glmmTMB"),
    "glmmTMB-two-stage": Contender(None, "glmmTMB"),
    "glmmTMB-REML": Contender(None, "glmmTMB"),
    "bam": Contender(None, "mgcv"),
    "clmm": Contender(None, "ordinal"),
    "glmer": Contender(None, "lme4"),  # or lmer or glmer.nb, by the family
    "glmer-profile": Contender(None, "lme4"),
    "rstanarm": Contender(None, "rstanarm"),
}
CONTENDERS = {
    **{method: Contender(partial(_hlik, method)) for method in ("hl11", "hl01", "agh1", "agh9", "nuts")},
    "agh1, iterative": Contender(_iterative_against_exact),
    "agh1, profile": Contender(_profile),
    "X.T @ X": Contender(_cross_product),
    **PEERS,
}
