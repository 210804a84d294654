"""Times the R programs whose speeds the paper compares."""

from pathlib import Path
from typing import Any

import pandas as pd

import hlik.formula
from harness.paper.case_study.plan import FORMULAS, Job
from methods._peers import as_table
from methods._rscript import SCRIPTS, r_version, run_r

SCRIPT = Path(__file__).with_suffix(".R")
# Each program's R package, script and function.
FITTERS = {
    "glmmTMB": ("glmmTMB", SCRIPTS / "glmmtmb.R", "two_stage"),
    "glmer": ("lme4", SCRIPT, "quadrature"),
    "rstanarm": ("rstanarm", SCRIPT, "stan"),
}


def missing_package(program: str) -> str | None:
    package = FITTERS[program][0]
    return package if r_version(package) is None else None


def attempt(job: Job, table: pd.DataFrame) -> dict[str, Any]:
    """The fields of a `Record` that the fit decides. Starting R and loading its packages are off the clock."""
    _, script, function = FITTERS[job.method]
    model = hlik.formula.build(FORMULAS[job.model], table, family="poisson").model
    try:
        numbers, warnings = run_r(script, function, *as_table(model), "poisson", warm=job.method != "rstanarm")
    except RuntimeError as error:
        return {"status": "error", "messages": [str(error)], "seconds": 0.0}
    return {
        "status": "converged" if numbers["converged"][0] else "not_converged",
        "messages": warnings,
        "seconds": float(numbers.get("slowest_chain", numbers["seconds"])[0]),
    }
