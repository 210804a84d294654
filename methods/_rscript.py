"""Methods in R: a user's script, and the scripts in r/ that run lme4 and glmmTMB."""

import atexit
import re
import shutil
import subprocess
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import fields
from functools import cache
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from hlik import InputError, Model
from hlik.arrays import Floats
from hlik.errors import did_you_mean
from hlik.studies.grid import source_files
from methods._estimates import Estimates
from methods._peers import as_table, by_code, peer_effects, status
from methods._rdesign import CheckedAgainstModel
from methods._registry import register
from methods._rsession import SCRIPTS, Part, RSession

if TYPE_CHECKING:
    import pandas as pd

_sessions: dict[Path, RSession] = {}  # by script


def register_r(
    name: str,
    script: str | PathLike[str],
    function: str = "fit",
    *,
    packages: str | Iterable[str] = (),
    description: str | None = None,
    **options: Any,
) -> None:
    """Enter a function in an R script as a method. Each worker starts R and loads the script once, off the clock.

    The function gets those that it names of `formula`, `data`, `family` and `weights`, and the settings of any `grid`.
    It returns a list with fields of `Estimates`, such as `list(coef = ..., se = ..., sd = c(clinic = ...))`.

    Args:
        script: Relative to the Python file that names it. It counts as the method's source, as do scripts it names.
        packages: The R packages that it needs.
        description: One line for `--list` and the report.
        **options: As for `register`.
    """
    path, *more = (*source_files(name, script), *source_files(name, options.pop("files", ())))
    needed = ([packages] if isinstance(packages, str) else list(packages)) or ["base"]

    def fit(model: Model, rng: Generator, /, *, table: "pd.DataFrame", formula: str, **settings: Any) -> Estimates:
        started, seed = session(path), int(rng.integers(2**31))
        arguments = formula, table, model.distribution.name, model.link
        try:
            return _estimates(started.call(function, *arguments, weights=model.weights, seed=seed, settings=settings))
        finally:
            print(started.take_output(), end="")

    fit.__doc__ = description or f"{function}() in {path.name}."
    usual: dict[str, Any] = {
        "available": lambda: all(map(r_version, needed)),
        "install": "R, with Rscript on the PATH" if needed == ["base"] else "; ".join(map(r_install, needed)),
    }
    checked = CheckedAgainstModel(fit, lambda: session(path), function)
    register(name, files=[path, *more], warm_up=lambda model: session(path), **usual | options)(checked)


def session(script: Path) -> RSession:
    """The R process that has this script loaded. It is started again if it has ended."""
    if script in _sessions and not _sessions[script].is_alive:
        _sessions.pop(script).close()
    if script not in _sessions:
        _sessions[script] = RSession(script)
    return _sessions[script]


@atexit.register
def close_sessions() -> None:
    while _sessions:
        _sessions.popitem()[1].close()


@cache
def r_version(package: str) -> str | None:
    """The version of an R package, or None if it or R is missing."""
    if shutil.which("Rscript") is None:
        return None
    query = ["Rscript", "-e", f'cat("\\nversion", format(packageVersion("{package}")), "\\n")']
    answer = subprocess.run(query, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    found = re.findall(r"^version (\S+) $", answer.stdout, re.MULTILINE)  # a user's .Rprofile may print too
    return found[-1] if found else None


def r_installed(package: str) -> Callable[[], bool]:
    """A test for an R package."""
    return lambda: r_version(package) is not None


def r_install(package: str) -> str:
    """How to install an R package."""
    return f'apt install r-cran-{package.lower()}, or install.packages("{package}") in R'


def run_r(
    script: Path, function: str, formula: str, table: "pd.DataFrame", family: str, *, warm: bool = False
) -> tuple[dict[str, Floats], list[str]]:
    """The numbers and warnings of `function(formula, data, family, factors)`, in an R process of its own.

    The table is as `as_table` gives it. "seconds" is the time of that call alone. `warm` fits a toy model first.
    """
    import pandas as pd

    with closing(RSession(script)) as started:
        if warm:
            rows = np.arange(1, 61)
            toy = pd.DataFrame({"y": 1.0 * (rows % 7 < rows % 6), "g0": rows % 6})
            _call_peer(started, function, "y ~ 1 + (1|g0)", toy, family)
        parts = _call_peer(started, function, formula, table, family)
    return {key: part.numbers for key, part in parts.items() if part.numbers is not None}, _warnings(parts)


def r_estimates(model: Model, script: str, function: str) -> Estimates:
    """Fit `model` with one of the scripts in r/."""
    parts = _call_peer(session(SCRIPTS / script), function, *as_table(model), str(model.family))
    found = {key: _value(key, part) for key, part in parts.items()}
    effects = peer_effects(model)

    def renamed(key: str) -> dict[str, float]:
        return {effects[name]: value for name, value in found.get(key, {}).items()}

    sd = renamed("sd")
    corr = {tuple(effects[name] for name in pair.split(",")): value for pair, value in found.get("corr", {}).items()}
    return Estimates(
        coef=parts["coef"].numbers,
        se=parts["se"].numbers,
        sd={effect: sd[effect] for effect in model.effects},
        sd_se=renamed("sd_se"),
        corr=corr,
        dispersion=found.get("dispersion"),
        ranef=by_code(model, {effect: parts[f"ranef${name}"].numbers for name, effect in effects.items()}),
        status=status(bool(found["converged"][0]), list(sd.values()), list(corr.values())),
        warnings=_warnings(parts),
        diagnostics={"loglik": found["loglik"][0], "seconds_in_r": found["seconds"][0]},
    )


def _call_peer(started: RSession, function: str, formula: str, table: "pd.DataFrame", family: str) -> dict[str, Part]:
    factors = [name for name in table.columns if name.startswith("g")]
    table = table.astype(dict.fromkeys(factors, "category"))
    parts = started.call(function, formula, table, family, on_request={"factors": factors})
    started.take_output()
    return parts


def _estimates(parts: Mapping[str, Part]) -> Estimates:
    known = [field.name for field in fields(Estimates) if field.name != "fitted"]
    given: dict[str, Any] = {}
    for key, part in parts.items():
        name, inside, member = key.partition("$")
        if name not in (*known, "seconds"):
            raise InputError(f"The R function returned {name!r}, which Estimates lacks. {did_you_mean(name, known)}")
        if not inside:
            given[name] = _value(name, part)
        elif part.numbers is not None:
            given.setdefault(name, {})[member] = part.numbers[0] if len(part.numbers) == 1 else part.numbers
    seconds = given.pop("seconds")[0]
    given["diagnostics"] = {**given.get("diagnostics", {}), "seconds_in_r": seconds}
    return Estimates(**given)


def _value(field: str, part: Part) -> Any:
    """In the form that `Estimates` takes. R writes a matrix of intervals column by column."""
    if part.numbers is None:
        return " ".join(part.texts) if field == "status" else part.texts
    if field.startswith("dispersion") and len(part.numbers) == 1:
        return part.numbers[0]
    is_matrix = field.endswith("_interval") and len(part.numbers) % 2 == 0
    values = part.numbers.reshape(2, -1).T if is_matrix else part.numbers
    return dict(zip(part.texts, values, strict=True)) if len(part.texts) == len(values) else values


def _warnings(parts: Mapping[str, Part]) -> list[str]:
    return parts["warnings"].texts
