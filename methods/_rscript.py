"""Running an R fitter through Rscript."""

import shutil
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from hlik import Model
from hlik.model import Floats
from methods._estimates import Estimates
from methods._peers import as_table, by_code, by_factor, status

SCRIPTS = Path(__file__).parent / "r"


@cache
def r_version(package: str) -> str | None:
    """The version of an R package, or None if it or R is missing."""
    if shutil.which("Rscript") is None:
        return None
    query = ["Rscript", "-e", f'cat(format(packageVersion("{package}")))']
    answer = subprocess.run(query, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    return answer.stdout.split()[-1] if answer.returncode == 0 else None


def r_installed(package: str) -> Callable[[], bool]:
    """A test for an R package."""
    return lambda: r_version(package) is not None


def r_install(package: str) -> str:
    """How to install an R package."""
    return f'apt install r-cran-{package.lower()}, or install.packages("{package}") in R'


def run_r(
    script: Path, function: str, formula: str, table: pd.DataFrame, family: str, *, warm: bool = False
) -> tuple[dict[str, Floats], list[str]]:
    """The named numbers and the warnings of `function` in `script`; see r/run.R. `warm` fits a toy model first."""
    with TemporaryDirectory(prefix="hlik-r-") as name:
        folder = Path(name)
        table.to_numpy(dtype=np.float64).T.tofile(folder / "table")
        arguments = [script, function, folder, formula, family, ",".join(table.columns), len(table), warm]
        command = ["Rscript", *map(str, [SCRIPTS / "run.R", *arguments])]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
        if done.returncode != 0:
            raise RuntimeError(f"R stopped: {' '.join(done.stderr.split())[-500:]}")
        numbers = {file.stem: np.fromfile(file) for file in folder.glob("*.numbers")}
        return numbers, (folder / "warnings").read_text(errors="replace").splitlines()


def r_estimates(model: Model, script: str, function: str) -> Estimates:
    """Fit `model` with one of the scripts in r/."""
    numbers, warnings = run_r(SCRIPTS / script, function, *as_table(model), str(model.family))
    factors = list(enumerate(model.groups))
    return Estimates(
        coef=numbers["coef"],
        se=numbers["se"],
        sd=by_factor(model, numbers["sd"]),
        sd_se=by_factor(model, numbers["sd_se"]) if "sd_se" in numbers else None,
        ranef=by_code(model, {name: numbers[f"ranef_g{k}"] for k, name in factors}),
        status=status(bool(numbers["converged"][0]), numbers["sd"]),
        warnings=warnings,
        diagnostics={"loglik": numbers["loglik"][0], "seconds_in_r": numbers["seconds"][0]},
    )
