"""Markdown for the machine and for each suite."""

import math
import platform
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import astuple
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil
from joblib import cpu_count

from benchmarks.session import Measurement
from benchmarks.targets import Finding, number
from methods._rscript import r_version

PYTHON_PACKAGES = (
    *("hlik", "numpy", "scipy", "pandas", "numba", "nutpie"),
    *("glmm", "gpboost", "mixedlm", "mixedlm-rs", "lme-python"),
)
R_PACKAGES = ("base", "lme4", "glmmTMB", "ordinal", "mgcv", "rstanarm")
MACHINE = "machine"


def machine(scale: float) -> str:
    """The hardware and the versions."""
    versions = {"Python": platform.python_version()}
    for package in PYTHON_PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    versions |= {"R" if name == "base" else name: found for name in R_PACKAGES if (found := r_version(name))}
    paragraphs = [
        f"{_processor()}, {cpu_count()} cores, {psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}. "
        + ", ".join(f"{name} {found}" for name, found in versions.items())
        + ".",
    ]
    if scale != 1:
        paragraphs.append(f"**A trial run: the large data sets are at {scale:g} of their size, so no verdict counts.**")
    return "\n\n".join(paragraphs)


def summary(measurements: Sequence[Measurement], findings: Sequence[Finding]) -> str:
    """A suite's seconds, by data set and fitter, and its targets."""
    cells: dict[str, dict[str, list[Measurement]]] = {}
    for found in measurements:
        fitter = found.contender + (f", {found.threads} threads" if found.threads > 1 else "")
        if not math.isnan(found.seconds) or found.status.startswith("error"):
            cells.setdefault(found.data, {}).setdefault(fitter, []).append(found)
    fitters = list(dict.fromkeys(fitter for row in cells.values() for fitter in row))
    rows = [[data, *(", ".join(map(seconds_of, row.get(name, []))) for name in fitters)] for data, row in cells.items()]
    width = 5 if any(finding.logliks for finding in findings) else 4
    columns = ("What", "Measured", "Target", "Verdict", "Log-likelihoods")
    targets = table(columns[:width], (astuple(finding)[:width] for finding in findings))
    return f"{table(['Seconds', *fitters], rows)}\n\n{targets}" if rows else targets


def details(measurements: Sequence[Measurement]) -> str:
    """A row for each measurement."""
    columns = ("Data", "Rows", "Fitter", "Threads", "Seconds", "Runs", "Peak MB", "Log-likelihood", "Status")
    return table(columns, map(_cells, measurements))


def seconds_of(found: Measurement) -> str:
    if found.status.startswith("error"):
        return "failed"
    note = " (not converged)" if found.status == "not_converged" else ""
    return ("> " if found.status == "stopped" else "") + number(found.seconds) + note


def _cells(found: Measurement) -> tuple[str, ...]:
    loglik = found.detail("loglik")
    return (
        found.data,
        f"{found.rows:,}" if found.rows else "–",
        found.contender,
        str(found.threads),
        ("> " if found.status == "stopped" else "") + number(found.seconds),
        str(found.runs),
        f"{found.peak_bytes / 1e6:,.0f}" if found.peak_bytes else "–",
        "–" if math.isnan(loglik) else f"{loglik:,.3f}",
        found.status,
    )


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def _processor() -> str:
    with suppress(OSError, IndexError):
        return Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    return platform.processor() or platform.machine()
