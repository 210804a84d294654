"""`hlik compile`: fill the cache for every family, method and solver."""

from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryFile
from time import perf_counter

import numpy as np

from hlik.errors import InputError
from hlik.estimators.ahead import Kind, fit_example
from hlik.families import FAMILIES
from hlik.families.compiled import Compiled
from hlik.files import cache_folders
from hlik.formula.columns.cubics import write_pieces
from hlik.jit import policy
from hlik.jit.cholesky import LARGEST_SMALL, Cholesky
from hlik.jit.processes import worker_processes
from hlik.memory import available_bytes
from hlik.result.text import printable
from hlik.support import SOLVERS

BYTES_PER_JOB = 1e9


def compile_all(jobs: int | None) -> None:
    """On all cores, unless `jobs` says otherwise."""
    from joblib import cpu_count, delayed

    if policy.setting() == policy.NEVER:
        raise InputError(f"Nothing is compiled while {policy.SETTING} is {policy.NEVER} or NUMBA_DISABLE_JIT is set.")
    began, policy.on_compiling = perf_counter(), lambda: None
    print(printable(f"Compiling into {_writable_cache()}. With an empty cache this takes a few minutes."), flush=True)
    jobs = min(jobs or cpu_count(), cpu_count(), int(available_bytes() / BYTES_PER_JOB))
    if jobs <= 1:
        _fit_examples(0.0)
    else:
        with closing(worker_processes(jobs)(delayed(_fit_examples)(job / jobs) for job in range(jobs))) as shares:
            list(shares)
    print(f"The cache is complete, after {perf_counter() - began:.0f} s.")


def _writable_cache() -> Path:
    for folder in cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=folder).close()
            return folder
    tried = " or ".join(map(str, cache_folders()))
    raise InputError(f"Cannot write to {tried}. Name a folder for compiled code in the variable NUMBA_CACHE_DIR.")


def _fit_examples(start: float) -> None:
    """All of them, from this share of the way on, so that two processes seldom want the same kernel."""
    examples = list(_examples())
    first = int(start * len(examples))
    for example in examples[first:] + examples[:first]:
        fit_example(*example)
    with policy.sharing():  # and what only larger models call
        Cholesky(np.eye(LARGEST_SMALL + 1)).inverse  # noqa: B018
        for out in (np.empty((2, 2)), np.empty((2, 2), order="F"), np.empty((3, 2), order="F")[1:]):
            write_pieces(np.zeros(1), np.zeros((1, 2, 4)), out, np.zeros(2))


def _examples() -> Iterator[tuple[Kind, str, str | None]]:
    """Families differ in their own loop, and in whether they are linear or can pool rows."""
    gaussian, poisson, binomial = (next(iter(FAMILIES[name].values())) for name in ("gaussian", "poisson", "binomial"))
    for slopes in ("", "largest", "other"):
        for family in (gaussian, poisson, binomial):
            yield from ((Kind(family, slopes), "hl11", solver) for solver in SOLVERS)
            yield from ((Kind(family, slopes), method, None) for method in ("agh1", "pagh", "iglm"))
    for family in (family for links in FAMILIES.values() for family in links.values() if isinstance(family, Compiled)):
        for weighted in (False, True):
            yield from ((Kind(family, "", weighted), method, None) for method in ("hl11", "nuts"))
            if family.has_dispersion:
                yield Kind(family, "", weighted, by_row=True), "hl11", None
