"""Many refits of simulated data: seeded, in parallel, with progress, and with the failures counted."""

from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.errors import InputError, NotEstimableError
from hlik.jit import policy
from hlik.jit.processes import worker_processes
from hlik.model import Model
from hlik.reuse import Designs
from hlik.solution import Solution

Seed = int | np.random.Generator | None
Task = Callable[[np.random.Generator], Floats]

TRIAL_SECONDS = 1.0  # with jobs=None, refits run in this process for so long, to learn their pace
PARALLEL_SECONDS = 10.0  # and go on here if the rest will take less, since workers are slow to start
BATCHES_PER_JOB = 16
MANY = 100  # replicates that repay compiling at once
MOST_REPLICATES = 1_000_000


class RefitFailure(Exception):
    """One replicate has no estimate. The message is the reason under which it is counted."""


@dataclass(frozen=True)
class Refitter:
    """Fits a model as the original was fitted."""

    method: str
    options: dict[str, Any]

    def __call__(self, model: Model) -> Solution:
        from hlik.estimators import estimate

        solution = estimate(model, self.method, threads=1, progress=False, **self.options)
        if solution.status == "not_converged":
            raise RefitFailure("did not converge")
        return solution


class Replicates(NamedTuple):
    values: Floats  # a row for each replicate that succeeded
    failures: dict[str, int]  # by reason

    @property
    def account(self) -> str:
        """A sentence on how many succeeded."""
        failed = sum(self.failures.values())
        if not failed:
            return f"All {len(self.values):,} refits of simulated data succeeded."
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.failures.items())
        return (
            f"{failed:,} of {len(self.values) + failed:,} refits of simulated data failed and are left out: {reasons}."
        )


@dataclass(frozen=True)
class Resampling:
    """The user's settings. Each replicate has its own random stream, so the results do not depend on `jobs`."""

    replicates: int
    seed: Seed = None
    jobs: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name, value in (("replicates", self.replicates), ("jobs", 1 if self.jobs is None else self.jobs)):
            if not isinstance(value, Integral) or value < 1:
                raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
        if self.replicates > MOST_REPLICATES:
            raise InputError(f"replicates can be at most {MOST_REPLICATES:,}, not {self.replicates:,}.")

    def run(self, task: Task, title: str) -> Replicates:
        from rich.console import Console
        from rich.progress import track

        shown = policy.has_terminal() if self.progress is None else self.progress
        with closing(self._outcomes(task, generator(self.seed))) as outcomes:  # which stops the workers, after Ctrl-C
            results = list(track(outcomes, title, self.replicates, console=Console(stderr=True)) if shown else outcomes)
        failures = dict(Counter(result for result in results if isinstance(result, str)))
        done = Replicates(np.array([result for result in results if not isinstance(result, str)]), failures)
        if not len(done.values):
            raise NotEstimableError(done.account)
        return done

    def _outcomes(self, task: Task, rng: np.random.Generator) -> Generator[Floats | str, None, None]:
        """A stream takes a kilobyte, so each is spawned when its turn comes."""
        from joblib import cpu_count, delayed

        total = self.replicates
        jobs = min(self.jobs or total, cpu_count(), total)
        compiled = total >= MANY or (jobs > 1 and self.jobs is not None)
        attempt = policy.fitting(compiled=compiled)(partial(_attempt, Designs(), task))
        yield attempt(*rng.spawn(1))  # it may compile, so it says nothing of the pace
        done = 1
        if self.jobs is None or jobs == 1:
            start = perf_counter()
            for done in range(2, total + 1):
                yield attempt(*rng.spawn(1))
                spent = perf_counter() - start
                if jobs > 1 and spent > TRIAL_SECONDS and spent * (total - done) / done > PARALLEL_SECONDS:
                    break
            else:
                return
        size = 1 + (total - done) // (jobs * BATCHES_PER_JOB)
        batches = (delayed(_batch)(task, rng.spawn(min(size, total - first))) for first in range(done, total, size))
        with closing(worker_processes(jobs)(batches)) as finished:
            for batch in finished:
                yield from batch


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"The seed must be a whole number from 0 up, or a NumPy Generator, not {seed!r}.") from error


def _batch(task: Task, streams: Sequence[np.random.Generator]) -> list[Floats | str]:
    return list(map(partial(_attempt, Designs(), task), streams))


def _attempt(designs: Designs, task: Task, stream: np.random.Generator) -> Floats | str:
    try:
        with designs.reused():
            return task(stream)
    except RefitFailure as failure:
        return str(failure)
    except (InputError, NotEstimableError):
        return "had no estimate"
