"""Makes the fits that a results folder lacks, one at a time so that their timings mean something."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import groupby
from pathlib import Path

from joblib import cpu_count

from harness.paper.case_study import programs
from harness.paper.case_study.fitting import attempt, count_sample, describe_cohort
from harness.paper.case_study.plan import EXTRA_FACILITY_SD, PROGRAMS, Job, extra_plan, parse_sizes, patients_at, plan
from harness.paper.case_study.records import Record
from harness.paper.case_study.store import Store, digest
from harness.store import manifest
from harness.store.files import locked
from harness.store.writer import DEFAULT_SEED
from harness.summary.text import duration
from hlik import InputError
from hlik.files import user_path
from scenarios.cohort import SD, simulate_cohort

_say = partial(print, flush=True)


def run(
    results: str | Path,
    sizes: str | Iterable[float] = (1, 10, 100),
    seed: int | None = None,
    *,
    nuts: bool = True,
    retry: bool = False,
    say: Callable[[str], None] = _say,
) -> None:
    """Run or resume the case study on these percentages of the cohort's patients.

    `seed` defaults to the one that the folder already uses. `nuts=False` leaves out the slow sampler, `retry` fits
    again what ended in an error, and `say` receives a line for each fit.
    """
    jobs = [job for job in plan(parse_sizes(sizes), cpu_count()) if nuts or job.method != "nuts"]
    _run(user_path(results), jobs, seed, retry, say, extras=False)


def run_extras(
    results: str | Path, seed: int | None = None, *, retry: bool = False, say: Callable[[str], None] = _say
) -> None:
    """Run or resume what two of the paper's findings need besides: a cohort with a smaller σ facility, and R's times.

    An R program that is not installed is left out, and a later run adds it.
    """
    jobs = extra_plan(cpu_count())
    for program in PROGRAMS:
        if any(job.method == program for job in jobs) and (package := programs.missing_package(program)):
            say(f"{program} is not timed, because R or its package {package} is not installed.")
            jobs = [job for job in jobs if job.method != program]
    _run(user_path(results), jobs, seed, retry, say, extras=True)


def _run(
    results: Path, jobs: list[Job], seed: int | None, retry: bool, say: Callable[[str], None], *, extras: bool
) -> None:
    machine, facility_sd = manifest.describe_machine(), EXTRA_FACILITY_SD if extras else SD["facility"]
    manifest.refuse_published(results)
    with locked(results):
        store = Store(results, set_aside=say, extras=extras)
        stored, records = store.setting(), store.records()
        if seed is None:
            seed = next((record.seed for record in records.values()), _study_seed(results))
        setting = describe_cohort(seed, facility_sd)
        store.check_belong(records, setting, stored)
        store.begin(setting)
        cohort = digest(setting.definition)

        missing = [job for job in jobs if job not in records or (retry and records[job].status == "error")]
        subject = "Extra runs" if extras else "Case study"
        say(f"{subject} on the synthetic cohort: {len(missing)} fits to make, {len(jobs) - len(missing)} stored.")
        for size, numbered in groupby(enumerate(missing, 1), key=lambda pair: pair[1].size):
            table = simulate_cohort(patients_at(size), seed, facility_sd=facility_sd).table
            sample = count_sample(table)
            for number, job in numbered:
                in_r = job.method in PROGRAMS
                outcome = programs.attempt(job, table) if in_r else attempt(job, table, seed, len(setting.coef))
                record = Record(job=job, seed=seed, cohort=cohort, sample=sample, machine=machine, **outcome)
                store.add(record)
                reason = "" if record.usable else f" ({' '.join(record.messages)})"
                say(f"[{number}/{len(missing)}] {job}: {record.status} in {duration(record.seconds)}{reason}")


def _study_seed(results: Path) -> int:
    with suppress(InputError):  # the folder holds no simulation study
        return manifest.load(results)["seed"]
    return DEFAULT_SEED
