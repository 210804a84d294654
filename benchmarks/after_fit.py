"""The time and the memory of what follows a fit of the hospital cohort: `python -m benchmarks.after_fit`.

Each should take no longer than the fit, and add at most 1 GB to the peak of resident memory.
"""

import argparse
import gc
import time
from collections.abc import Callable
from typing import Any

import psutil

import hlik
from benchmarks.process import forget_peak, peak_bytes
from hlik.memory import release_freed_memory
from scenarios.cohort import FULL_PATIENTS, simulate_cohort

MOST_BYTES = 1e9


def measured(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds, and the bytes that were added at the peak."""
    gc.collect()
    release_freed_memory()
    forget_peak()
    process = psutil.Process()
    resident, start = process.memory_info().rss, time.perf_counter()
    result = work()
    return result, time.perf_counter() - start, peak_bytes(process) - resident


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=FULL_PATIENTS)
    cohort = simulate_cohort(parser.parse_args().patients)
    hlik.fit(cohort.formula, cohort.table, "poisson")  # which may compile
    fit, limit, added = measured(lambda: hlik.fit(cohort.formula, cohort.table, "poisson"))
    print(f"{'fit':<28}{limit:6.1f} s {added / 1e9:5.2f} GB")
    tasks = {
        "facility profile": lambda: str(fit.standardized("facility")),
        "averaged risk difference": lambda: str(fit.averages("male").pairs()),
    }
    missed = 0
    for name, task in tasks.items():
        _, seconds, added = measured(task)
        is_missed = seconds > limit or added > MOST_BYTES
        print(f"{name:<28}{seconds:6.1f} s {added / 1e9:5.2f} GB {'missed' if is_missed else 'met'}")
        missed += is_missed
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
