"""Does `--solve` find the noncentral t's number of clinics? `python -m benchmarks.solve` exits with 1 if it does not.

Each search is a real study of a balanced Gaussian cluster trial, fitted by hl11 with the default replicates. In such a
trial the test of the treatment is the two-sample t test of the clinics' means.
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import stats

from harness import run_study
from harness.solve.wording import Solved
from harness.summary.hypothesis import Hypothesis
from scenarios import Dataset, generator

GRID, STEP = (6, 20, 60), 2
PATIENTS, ICC, EFFECT = 10, 0.1, 0.5
QUESTIONS = ((Hypothesis(0.05), 0.8), (Hypothesis(0.01), 0.8), (Hypothesis(0.025, -0.1, "greater"), 0.9))
LEAST_SHARE = 0.9  # of the searches, within one step


def trial(rng: np.random.Generator, clinics: int) -> Dataset:
    clinic = np.repeat(np.arange(clinics), PATIENTS)
    noise = rng.normal(0, np.sqrt(ICC), clinics)[clinic] + rng.normal(0, np.sqrt(1 - ICC), len(clinic))
    table = {"y": EFFECT * (clinic % 2) + noise, "treat": clinic % 2, "clinic": clinic}
    return Dataset.of(table, "y ~ treat + (1|clinic)", "gaussian", coef={"treat": EFFECT})


def exact_power(clinics: int, test: Hypothesis) -> float:
    df = clinics - 2
    shift = (EFFECT - test.null) / np.sqrt(4 * (ICC + (1 - ICC) / PATIENTS) / clinics)
    if test.alternative == "greater":
        return float(stats.nct.sf(stats.t.isf(test.alpha, df), df, shift))
    return float(stats.ncf.sf(stats.f.isf(test.alpha, 1, df), 1, df, shift**2))


def search(folder: Path, seed: int, test: Hypothesis, power: float, jobs: int | None) -> tuple[float, ...]:
    """The answer, its limits, and the fits that it asked for."""
    results = run_study(
        "trial",
        solve="clinics",
        power=power,
        alpha=test.alpha,
        null=test.null,
        alternative=test.alternative,
        seed=seed,
        jobs=jobs,
        results=folder,
        figures=False,
        quiet=True,
    )
    solved = Solved.read(results)
    assert solved is not None and solved.answers is not None
    [found] = solved.answers
    fits = sum(count.trials for count in found.counts.values())
    return found.crossing.value, found.crossing.lower, found.crossing.upper, fits


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    generator("trial", grid={"clinics": GRID})(trial)
    rows = []
    for seed in range(1, arguments.seeds + 1):
        with TemporaryDirectory() as folder:
            rows.append([search(Path(folder), seed, test, power, arguments.jobs) for test, power in QUESTIONS])
        print(f"Seed {seed}:", "; ".join("{} ({} to {}), {:,} fits".format(*row) for row in rows[-1]), flush=True)
    passes = True
    for (test, power), (value, lower, upper, fits) in zip(QUESTIONS, np.transpose(rows, (1, 2, 0)), strict=True):
        exact = next(n for n in range(GRID[0], GRID[-1] + 1, STEP) if exact_power(n, test) >= power)
        near = np.abs(value - exact) <= STEP
        passes &= near.mean() >= LEAST_SHARE
        gain = exact_power(exact, test) - exact_power(exact - STEP, test)
        print(
            f"{power:.0%} power, {test}: {exact} clinics, where a step adds {gain:.1%}. Of {len(value)} searches, "
            f"{(value == exact).sum()} are exact, {near.sum()} are within one step, and "
            f"{((lower <= exact) & (exact <= upper)).sum()} intervals hold it. Fits: median {np.median(fits):,.0f}, "
            f"at most {fits.max():,.0f}."
        )
    return 0 if passes else 1


if __name__ == "__main__":
    sys.exit(main())
