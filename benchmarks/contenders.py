"""What is timed. `prepare` does what is off the clock, and returns the call that makes one fit with standard errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import hlik
from benchmarks.data import SEED, Data
from hlik.estimators import problem
from hlik.formula import build
from methods import glmm, gpboost
from methods._peers import installed
from methods._rscript import SCRIPTS, r_installed, run_r

Answer = dict[str, Any]  # `seconds`, and what the fitter has of `loglik`, `status`, `ess` and `largest_z`
Call = Callable[[], Answer]

# Enough rows to load every kernel that a larger fit uses, and to load a peer's library.
OUR_WARM_UP_ROWS, PEER_WARM_UP_ROWS = 250_000, 500


@dataclass(frozen=True)
class Contender:
    """`prepare(data, table, threads)` returns the timed call."""

    prepare: Callable[[Data, pd.DataFrame, int], Call]
    available: Callable[[], bool] = lambda: True
    in_r: bool = False


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = perf_counter()
    found = function(*arguments, **options)
    return perf_counter() - began, found


def _status(converged: bool) -> str:
    return "converged" if converged else "not_converged"


def _hlik(method: str, data: Data, table: pd.DataFrame, threads: int) -> Call:
    def fit(rows: pd.DataFrame) -> Any:
        return hlik.fit(
            data.formula, rows, family=data.family, method=method, seed=SEED, threads=threads, progress=False
        )

    def call() -> Answer:
        seconds, found = _timed(fit, table)
        answer = {"seconds": seconds, "loglik": found.loglik, "status": found.status, "stages": dict(found.timings)}
        if method == "nuts":
            answer["ess"] = _smallest_ess(np.dstack([found.draws.posterior[name] for name in ("coef", "sd")]))
        if data.truth:
            errors = np.append(found.coef, found.sd) - data.truth
            answer["largest_z"] = float(np.nanmax(np.abs(errors / np.append(found.se, found.sd_se))))
        return answer

    # A huge design is stored in single precision, which has kernels of its own. The warm-up must reach the same ones.
    with patch.object(problem, "LARGEST_DOUBLE", problem.LARGEST_DOUBLE * min(1, OUR_WARM_UP_ROWS / len(table))):
        fit(table.head(OUR_WARM_UP_ROWS))
    return call


def _glmm(data: Data, table: pd.DataFrame, threads: int) -> Call:
    def call() -> Answer:
        seconds, found = _timed(glmm.fit, data.formula, table, data.family)
        return {"seconds": seconds, "loglik": found.loglik, "status": _status(found.converged)}

    glmm.fit("y ~ 1 + (1|g0)", table.head(PEER_WARM_UP_ROWS), data.family)
    return call


def _gpboost(solver: str, data: Data, table: pd.DataFrame, threads: int) -> Call:
    model = build(data.formula, table, family=data.family).model  # GPBoost takes arrays, and gets them for free

    def call() -> Answer:
        seconds, (found, _, _) = _timed(gpboost.fit, model, solver)
        loglik = -found.get_current_neg_log_likelihood()
        return {"seconds": seconds, "loglik": loglik, "status": _status(gpboost.converged(found))}

    rows = np.arange(PEER_WARM_UP_ROWS)
    gpboost.fit(hlik.Model(rows % 3 == 0, np.ones((len(rows), 1)), {"a": rows % 7, "b": rows % 5}, data.family), solver)
    return call


def _r(script: Path, function: str, data: Data, table: pd.DataFrame, threads: int) -> Call:
    def call() -> Answer:
        numbers, _ = run_r(script, function, data.formula, table, data.family, warm=function != "posterior")
        answer = {"seconds": float(numbers["seconds"][0]), "status": _status(bool(numbers["converged"][0]))}
        if "draws" in numbers:
            draws = numbers["draws"].reshape(numbers["shape"].astype(int), order="F")
            return answer | {"ess": _smallest_ess(draws.swapaxes(0, 1))}
        return answer | {"loglik": float(numbers["loglik"][0])}

    return call


def _cross_product(data: Data, table: pd.DataFrame, threads: int) -> Call:
    X = build(data.formula, table, family=data.family).model.X
    return lambda: {"seconds": _timed(np.matmul, X.T, X)[0]}


def _smallest_ess(draws: np.ndarray) -> float:
    """Over the parameters of (chain, draw, parameter)."""
    import arviz

    return float(min(arviz.ess(series) for series in draws.transpose(2, 0, 1)))


def _in_r(package: str, script: Path, function: str) -> Contender:
    return Contender(partial(_r, script, function), r_installed(package), in_r=True)


PEERS = {
    "glmm": Contender(_glmm, installed("glmm")),
    "gpboost-cholesky": Contender(partial(_gpboost, "cholesky"), installed("gpboost")),
    "gpboost-iterative": Contender(partial(_gpboost, "iterative"), installed("gpboost")),
    "glmmTMB": _in_r("glmmTMB", SCRIPTS / "glmmtmb.R", "laplace"),
    "glmmTMB-two-stage": _in_r("glmmTMB", SCRIPTS / "glmmtmb.R", "two_stage"),
    "glmer": _in_r("lme4", SCRIPTS / "glmer.R", "laplace"),
    "rstanarm": _in_r("rstanarm", Path(__file__).with_name("rstanarm.R"), "posterior"),
}
CONTENDERS = {
    **{method: Contender(partial(_hlik, method)) for method in ("hl11", "agh1", "agh9", "nuts")},
    "X.T @ X": Contender(_cross_product),
    **PEERS,
}
