"""Markdown for the machine, and for each suite's measurements and targets."""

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

PYTHON_PACKAGES = ("hlik", "numpy", "scipy", "pandas", "numba", "pymc", "nutpie", "glmm", "gpboost")
R_PACKAGES = ("base", "lme4", "glmmTMB", "rstanarm")
RULES = (
    "Every fit includes standard errors and runs in a process of its own, after a warm-up fit. hlik's time is the "
    "whole `hlik.fit` call from a DataFrame; the peers' leaves out start-up and loading. Time is the median of the "
    "runs. Memory is the peak of the process that fits, with its data and libraries; every Python process imports "
    "hlik. hl11 and two-stage glmmTMB maximize another criterion than the rest, so their log-likelihoods compare "
    "only with each other."
)


def heading(arguments: Sequence[str], scale: float) -> str:
    """The command, the hardware, the versions and the rules."""
    versions = {"Python": platform.python_version()}
    for package in PYTHON_PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    versions |= {"R" if name == "base" else name: found for name in R_PACKAGES if (found := r_version(name))}
    paragraphs = [
        "# Benchmarks",
        f"`{' '.join(['python -m benchmarks', *arguments])}`",
        f"{_processor()}, {cpu_count()} cores, {psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}. "
        + ", ".join(f"{name} {found}" for name, found in versions.items())
        + ".",
        RULES,
    ]
    if scale != 1:
        paragraphs.append(f"**A trial run: the large data sets are at {scale:g} of their size, so no verdict counts.**")
    return "\n\n".join(paragraphs)


def section(name: str, about: str, measurements: Sequence[Measurement], findings: Sequence[Finding]) -> str:
    """One suite's two tables."""
    columns = ("Data", "Rows", "Fitter", "Threads", "Seconds", "Runs", "Peak MB", "Log-likelihood", "Status")
    tables = (
        _table(columns, map(_cells, measurements)),
        _table(("What", "Measured", "Target", "Verdict"), map(astuple, findings)),
    )
    return "\n\n".join([f"## {name}", " ".join(about.split()), *tables])


def _cells(found: Measurement) -> tuple[str, ...]:
    loglik = found.detail("loglik")
    return (
        found.data,
        f"{found.rows:,}",
        found.contender,
        str(found.threads),
        ("> " if found.status == "stopped" else "") + number(found.seconds),
        str(found.runs),
        f"{found.peak_bytes / 1e6:,.0f}" if found.peak_bytes else "–",
        "–" if math.isnan(loglik) else f"{loglik:,.3f}",
        found.status,
    )


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def _processor() -> str:
    with suppress(OSError, IndexError):
        return Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    return platform.processor() or platform.machine()
