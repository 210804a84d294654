"""One timed fit, and what is kept of it."""

import time
import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import hlik
from harness.paper.case_study.plan import FORMULAS, Job
from harness.paper.case_study.records import Estimates, Numbers, Setting
from hlik.jit import policy
from scenarios import cohort

POTASSIUM_GRID = np.arange(50, 141) / 20  # 2.5 to 7 mEq/l
POTASSIUM_COLUMNS = slice(1, 4)
WARM_UP_PATIENTS = 5_000


def describe_cohort(seed: int, facility_sd: float) -> Setting:
    truth = cohort.simulate_cohort(1, seed, facility_sd=facility_sd).truth
    return Setting(
        seed=seed,
        definition=cohort.definition() | {"sd": truth.sd},
        coef=truth.coef,
        sd=truth.sd,
        facility_effects=truth.ranef["facility"].tolist(),
        potassium=POTASSIUM_GRID.tolist(),
        risk_ratio=cohort.true_risk_ratio(POTASSIUM_GRID).tolist(),
        reference_range=list(cohort.true_reference_range()),
    )


def count_sample(table: pd.DataFrame) -> dict[str, int]:
    return {
        "patients": int(table["patient"].iloc[-1]) + 1,
        "visits": len(table),
        "facilities": table["facility"].nunique(),
        "deaths": int(table["died"].sum()),
    }


@policy.fitting(compiled=True)
def attempt(job: Job, table: pd.DataFrame, seed: int, columns: int) -> dict[str, Any]:
    """The fields of a `Record` that the fit decides. A fit that fails is an outcome like any other."""
    from numba.core import event

    if job.method != "nuts":  # which compiles for each size of model, and says how long that took
        _warm_up(job.model, job.method, job.threads)
    start = time.perf_counter()
    try:
        with event.install_recorder("numba:compile") as compiled:
            fit = _fit(table, job.model, job.method, job.threads, seed)
        if compiled.buffer and job.method != "nuts":  # a huge design has kernels that the warm-up does not reach
            start = time.perf_counter()
            fit = _fit(table, job.model, job.method, job.threads, seed)
        seconds = time.perf_counter() - start - fit.timings.get("compile", 0.0)
        estimates = _estimates(fit, columns) if job.keeps_estimates else None
    except Exception as error:
        status = "not_estimable" if isinstance(error, hlik.NotEstimableError) else "error"
        messages = [f"{type(error).__name__}: {error}"]
        return {"status": status, "messages": messages, "seconds": time.perf_counter() - start}
    return {
        "status": fit.status,
        "messages": list(fit.warnings),
        "seconds": seconds,
        "stages": {stage: float(spent) for stage, spent in fit.timings.items() if stage != "compile"},
        "estimates": estimates,
    }


def _fit(table: pd.DataFrame, model: str, method: str, threads: int, seed: int) -> "hlik.Fit":
    with warnings.catch_warnings(action="ignore", category=hlik.FitWarning):  # the record keeps them
        return hlik.fit(
            FORMULAS[model], table, "poisson", method, seed=seed, threads=threads, progress=False, check_laplace=False
        )


@cache
def _warm_up(model: str, method: str, threads: int) -> None:
    """Import and compile off the clock. If this fails, the real fit will say why."""
    with suppress(Exception):
        _fit(cohort.simulate_cohort(WARM_UP_PATIENTS).table, model, method, threads, seed=1)


def _estimates(fit: "hlik.Fit", columns: int) -> Estimates:
    solution = fit.solution
    if len(solution.coef) != columns:
        raise hlik.NotEstimableError("The sample is so small that it lacks one of the races.")
    curve = fit.risk_curve("potassium", reference=cohort.NORMAL_POTASSIUM, grid=POTASSIUM_GRID)
    band = {name: curve.table[name].to_numpy() for name in ("ratio", "lower", "upper")}
    draws = np.empty((0, 0))
    if fit.draws is not None:
        draws = np.concatenate(fit.draws.posterior["coef"].to_numpy())[:, POTASSIUM_COLUMNS].T
        contrasts = cohort.POTASSIUM.columns(POTASSIUM_GRID) - cohort.POTASSIUM.columns(cohort.NORMAL_POTASSIUM)
        band["lower"], band["upper"] = np.exp(np.quantile(contrasts @ draws, [0.025, 0.975], axis=1))
    found = curve.reference_range()
    stretches = {"estimate": found, "narrowest": found.narrowest, "widest": found.widest}
    edges = POTASSIUM_GRID[[0, -1]]
    facilities = fit.ranef["facility"]["estimate"] if "facility" in fit.ranef else pd.Series()
    return Estimates(
        coef=_numbers(np.where(np.isfinite(solution.se), solution.coef, np.nan)),
        se=_numbers(solution.se),
        sd=_by_label(fit.sd),
        sd_se=_by_label(fit.sd_se),
        facility_effects=_by_label(facilities),
        curve={name: _numbers(values) for name, values in band.items()},
        reference_range={name: _numbers(np.where(edges == ends, np.nan, ends)) for name, ends in stretches.items()},
        potassium_draws=[_numbers(row, digits=4) for row in draws],
    )


def _numbers(values: Iterable[float], digits: int = 7) -> Numbers:
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values]


def _by_label(values: pd.Series) -> dict[str, float | None]:
    return dict(zip(map(str, values.index), _numbers(values), strict=True))
