"""Makes the fits that a results folder lacks, one at a time so that their timings mean something."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import groupby
from pathlib import Path

from joblib import cpu_count

from harness.case_study.fitting import attempt, count_sample, describe_cohort
from harness.case_study.plan import parse_sizes, patients_at, plan
from harness.case_study.records import Record
from harness.case_study.store import Store, digest
from harness.store import manifest
from harness.store.files import locked
from harness.store.writer import DEFAULT_SEED
from harness.summary.text import duration
from hlik import InputError
from hlik.files import user_path
from scenarios.cohort import simulate_cohort


def run(
    results: str | Path,
    sizes: str | Iterable[float] = (1, 10, 100),
    seed: int | None = None,
    *,
    nuts: bool = True,
    retry: bool = False,
    say: Callable[[str], None] = partial(print, flush=True),  # noqa: B008
) -> None:
    """Run or resume the case study on these percentages of the cohort's patients.

    `seed` defaults to the one that the folder already uses. `nuts=False` leaves out the slow sampler, `retry` fits
    again what ended in an error, and `say` receives a line for each fit.
    """
    results, cores = user_path(results), cpu_count()
    jobs = [job for job in plan(parse_sizes(sizes), cores) if nuts or job.method != "nuts"]
    machine = manifest.describe_machine()
    manifest.refuse_published(results)
    with locked(results):
        store = Store(results, set_aside=say)
        stored, records = store.setting(), store.records()
        if seed is None:
            seed = next((record.seed for record in records.values()), _study_seed(results))
        setting = describe_cohort(seed)
        store.check_belong(records, setting, stored)
        store.begin(setting)
        cohort = digest(setting.definition)

        missing = [job for job in jobs if job not in records or (retry and records[job].status == "error")]
        say(f"Case study on the synthetic cohort: {len(missing)} fits to make, {len(jobs) - len(missing)} stored.")
        for size, numbered in groupby(enumerate(missing, 1), key=lambda pair: pair[1].size):
            table = simulate_cohort(patients_at(size), seed).table
            sample = count_sample(table)
            for number, job in numbered:
                outcome = attempt(job, table, seed, len(setting.coef))
                record = Record(job=job, seed=seed, cohort=cohort, sample=sample, machine=machine, **outcome)
                store.add(record)
                reason = "" if record.usable else f" ({' '.join(record.messages)})"
                say(f"[{number}/{len(missing)}] {job}: {record.status} in {duration(record.seconds)}{reason}")


def _study_seed(results: Path) -> int:
    with suppress(InputError):  # the folder holds no simulation study
        return manifest.load(results)["seed"]
    return DEFAULT_SEED
