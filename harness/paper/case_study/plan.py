"""Which fits the case study makes at each size."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from hlik import InputError
from scenarios.cohort import FIXED_PART, FORMULA, FULL_PATIENTS

FORMULAS = {"patient": f"{FIXED_PART} + (1|patient)", "facility": f"{FIXED_PART} + (1|facility)", "both": FORMULA}
ONE_FACTOR = ("patient", "facility")
SIDE_BY_SIDE = ("hl11", "iglm", "agh0", "agh1", "agh9")
METHODS = (*SIDE_BY_SIDE, "nuts")
# Sizes are percentages of the cohort's patients.
SMALLEST = 0.01
LARGEST_FOR_NUTS = 1
LARGEST_SIDE_BY_SIDE = 10
# The extra runs repeat two comparisons that the paper made on its 1% sample, where σ facility was smaller than in all.
EXTRA_FACILITY_SD = 0.42
EXTRA_SIZE = 1
PROGRAMS = {"glmmTMB": "Two-stage glmmTMB", "glmer": "glmer, 9 nodes", "rstanarm": "rstanarm"}
PROGRAMS_SIZE = 0.2  # about 20,000 visits, which Stan finishes in minutes


@dataclass(frozen=True)
class Job:
    """One timed fit. `model` is a key of FORMULAS. Repeats differ only in how long they take."""

    size: float
    model: str
    method: str
    threads: int = 1
    repeat: int = 1

    @property
    def name(self) -> str:
        return f"{self.size:g}-{self.model}-{self.method}-threads{self.threads}-repeat{self.repeat}"

    @property
    def keeps_estimates(self) -> bool:
        return self.repeat == 1 and (self.threads == 1 or self.method == "nuts")

    def __str__(self) -> str:
        threads = f"{self.threads} thread{'s' if self.threads > 1 else ''}"
        factors = "patient and facility" if self.model == "both" else self.model
        return f"{size_label(self.size)}, {factors} effects, {self.method}, {threads}, repeat {self.repeat}"


def parse_sizes(sizes: str | Iterable[float]) -> list[float]:
    """Percentages in increasing order, from a list or from text such as "1,10,100"."""
    items = sizes.split(",") if isinstance(sizes, str) else list(sizes)
    advice = f"Give percentages of the cohort from {SMALLEST} to 100, such as 1,10,100."
    parsed = set()
    for item in items:
        try:
            size = float(str(item).strip().removesuffix("%"))
        except ValueError:
            size = float("nan")
        if not SMALLEST <= size <= 100:
            raise InputError(f"The case study has no size {item!r}. {advice}")
        parsed.add(float(f"{size:g}"))  # the precision of its label
    if not parsed:
        raise InputError(f"The case study needs a size. {advice}")
    return sorted(parsed)


def size_label(size: float) -> str:
    return f"{size:g}%"


def patients_at(size: float) -> int:
    return round(FULL_PATIENTS * size / 100)


def plan(sizes: Iterable[float], cores: int) -> list[Job]:
    """Size by size, and NUTS last because it is slow. One size's fits do not depend on which others are asked for."""
    jobs = [job for size in sizes for job in _jobs_at(size, cores)]
    return sorted(jobs, key=lambda job: job.method == "nuts")


def extra_plan(cores: int) -> list[Job]:
    """Our methods on the facility model, and then the R programs, with the slowest last."""
    return [
        *(Job(EXTRA_SIZE, "facility", method) for method in SIDE_BY_SIDE),
        Job(EXTRA_SIZE, "facility", "nuts", min(cores, 2)),
        *(Job(PROGRAMS_SIZE, model, program) for model in reversed(ONE_FACTOR) for program in ("glmmTMB", "glmer")),
        Job(PROGRAMS_SIZE, "facility", "rstanarm"),
    ]


def _jobs_at(size: float, cores: int) -> Iterator[Job]:
    parallel = min(cores, 2)
    side_by_side = size <= LARGEST_SIDE_BY_SIDE
    # Every fit takes its turn before any is repeated, so a machine that slows down slows all alike.
    for repeat in (1, 2, 3) if side_by_side else (1, 2):
        yield from (Job(size, "both", "hl11", threads, repeat) for threads in range(1, parallel + 1))
        if side_by_side:
            yield from (Job(size, model, method, 1, repeat) for model in ONE_FACTOR for method in SIDE_BY_SIDE)
        if size <= LARGEST_FOR_NUTS and parallel > 1:
            yield Job(size, "facility", "hl11", parallel, repeat)  # to set against NUTS on equal terms
    if size <= LARGEST_FOR_NUTS:
        yield Job(size, "facility", "nuts", parallel)
