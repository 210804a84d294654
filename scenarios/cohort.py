"""A synthetic cohort of hospital visits, shaped like the private one of Bologa et al. It supports no clinical claim.

Patients are independent, and are drawn in blocks that each have a random stream of their own. So a cohort is exactly
the first patients of any larger one with the same seed: a simple random sample of it, made without making the whole.
Practitioners have streams of their own, so a cohort with them has the same visits and covariates as one without.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from hlik.arrays import Floats, Integers
from hlik.terms import INTERCEPT
from scenarios import schema
from scenarios.covariates import Covariate
from scenarios.dataset import Truth
from scenarios.distributions import Bernoulli, Lognormal, NegativeBinomial, Normal, draw_index

__all__ = ["FORMULA", "FULL_PATIENTS", "Cohort", "simulate_cohort", "true_reference_range", "true_risk_ratio"]

# Raise this with any change to the draws that `definition()` would not show.
REVISION = 1

FULL_PATIENTS = 3_123_457
MAX_PATIENTS = 10 * FULL_PATIENTS
BLOCK = 32_768  # patients
FACILITIES = 327
FACILITY_SIZES = Lognormal(meanlog=0, sdlog=1)
EXTRA_VISITS = NegativeBinomial(mean=1.181, size=0.224, lower=0, upper=1000, lower_included=True)  # beyond two
CROSSING = Bernoulli(probability=0.076)  # the patient attends a second facility
SD = {"patient": 0.234, "facility": 1.11}
# The intercept, had the facilities' relative risks averaged 1. Calibrated to 48,578 deaths in the full cohort.
LOG_BASE_RATE = -8.185

# The optional third level. The paper gives no figures for it, so these are ours.
PRACTITIONERS = 100_000
PRACTITIONER_SD = 0.3
WORKLOADS = Lognormal(meanlog=0, sdlog=0.6)
USUAL = Bernoulli(probability=0.6)  # the visit is to the patient's usual practitioner at that facility
VISITING = Bernoulli(probability=0.05)  # the practitioner comes from the facility's partner

# The coefficients are those of the paper's Table 3, but for potassium's. Its curve is lowest at 4.0 mEq/l and 1.1 times
# as high at 3.3 and 4.8, which is how the paper describes it.
NORMAL_POTASSIUM = 4.0
POTASSIUM = Covariate(
    normal=Normal(mean=4.1, sd=0.5, lower=2.5, upper=7),
    visit_cv=0.09,
    knots=(3, 5),
    boundary_knots=(2, 8),
    coef=(-0.461322, -0.697692, 1.070874),
)
COVARIATES = {
    "potassium": POTASSIUM,
    "egfr": Covariate(
        normal=Normal(mean=82, sd=28, lower=15, upper=120),
        knots=(50, 90),
        boundary_knots=(15, 120),
        coef=(-0.59, -1.44, -0.26),
    ),
    "age": Covariate(
        normal=Normal(mean=58, sd=17, lower=18, upper=100),
        knots=(50, 66),
        boundary_knots=(18, 100),
        coef=(0.78, 2.08, 1.22),
    ),
    "male": Covariate(bernoulli=Bernoulli(probability=0.44), coef=(0.17,)),
    "charlson": Covariate(
        negative_binomial=NegativeBinomial(mean=0.98, size=0.55, lower=0, upper=29, lower_included=True), coef=(0.10,)
    ),
}
RACE_SHARES = {"black": 0.15, "white": 0.70, "hispanic": 0.02, "native": 0.015, "other": 0.085, "unknown": 0.03}
RACE_COEF = {"black": 0.0, "white": 0.10, "hispanic": 0.16, "native": 0.16, "other": 0.08, "unknown": 0.02}
INPATIENT = Bernoulli(probability=0.37)
INPATIENT_COEF = 2.21
# Days until discharge. Calibrated to 3.0 days of observation per visit.
INPATIENT_STAY = Lognormal(meanlog=1.465, sdlog=0.95)
OUTPATIENT_STAY = Lognormal(meanlog=-0.5, sdlog=0.8)

FIXED_PART = "died ~ " + " + ".join(
    [COVARIATES[name].term(name) for name in ("potassium", "egfr", "age", "male")]
    + ["race", "inpatient", "charlson", "offset(log(days))"]
)
FORMULA = f"{FIXED_PART} + (1|patient) + (1|facility)"
SMOOTH_FORMULA = FORMULA.replace(POTASSIUM.term("potassium"), "s(potassium)")  # which does not know the knots


@dataclass(frozen=True, eq=False)
class Cohort:
    """`table` has a row per visit. The labels in its grouping columns index `truth.ranef`.

    `truth.coef` follows the order of the formula's columns. The model is Poisson.
    """

    table: pd.DataFrame
    truth: Truth
    formula: str = FORMULA


class _Staff(NamedTuple):
    """Practitioners are numbered facility by facility."""

    cumulative: Floats  # a practitioner's facility, plus the share of its work done by those before
    partner: Integers  # of each facility: another of about its size
    effects: Floats


def simulate_cohort(
    patients: int = FULL_PATIENTS, seed: int = 1, *, facility_sd: float = SD["facility"], practitioners: bool = False
) -> Cohort:
    """The first `patients` patients of the cohort that `seed` decides.

    `facility_sd` rescales the facilities' effects. `practitioners` adds a third factor of 100,000 levels, each of
    which works mostly at one facility.
    """
    with schema.under("patients"):
        patients = schema.whole(1, MAX_PATIENTS)(patients)
    shares, facility_effects = _facilities(seed, facility_sd)
    coef = true_coef(seed, facility_sd=facility_sd, practitioners=practitioners)
    staff = _staff(seed, shares) if practitioners else None
    blocks, patient_effects = [], []
    for number, first in enumerate(range(0, patients, BLOCK)):
        block, effects = _block(seed, 1 + number, shares, coef[INTERCEPT] + facility_effects, staff)
        block["patient"] += first
        rows = np.searchsorted(block["patient"], patients)
        blocks.append({name: values[:rows] for name, values in block.items()})
        patient_effects.append(effects)
    # Popping frees each column's pieces as soon as it is whole.
    columns: dict[str, Any] = {name: np.concatenate([block.pop(name) for block in blocks]) for name in list(blocks[0])}
    columns["race"] = pd.Categorical.from_codes(columns["race"], list(RACE_SHARES))
    ranef = {"patient": np.concatenate(patient_effects)[:patients], "facility": facility_effects}
    sd, formula = SD | {"facility": facility_sd}, FORMULA
    if staff is not None:
        sd["practitioner"], ranef["practitioner"] = PRACTITIONER_SD, staff.effects
        formula += " + (1|practitioner)"
    return Cohort(pd.DataFrame(columns, copy=False), Truth(coef, sd, ranef), formula)


def true_coef(seed: int, *, facility_sd: float = SD["facility"], practitioners: bool = False) -> dict[str, float]:
    """The 18 true coefficients. The intercept offsets the luck of the facilities' draw, to keep the death count."""
    shares, effects = _facilities(seed, facility_sd)
    coef = {INTERCEPT: LOG_BASE_RATE - float(np.log(shares @ np.exp(effects))) - practitioners * PRACTITIONER_SD**2 / 2}
    for name in ("potassium", "egfr", "age", "male"):
        coef |= COVARIATES[name].named_coef(name)
    coef |= {f"race{level}": value for level, value in list(RACE_COEF.items())[1:]}
    return coef | {"inpatient": INPATIENT_COEF} | COVARIATES["charlson"].named_coef("charlson")


def true_risk_ratio(potassium: ArrayLike, reference: float = NORMAL_POTASSIUM) -> Floats:
    """The true rate of death at each potassium level, relative to that at `reference`."""
    return np.exp(POTASSIUM.effect(potassium) - POTASSIUM.effect(reference))


def true_reference_range(highest: float = 1.1) -> tuple[float, float]:
    """The potassium levels between which the true risk is at most `highest` times that at 4.0, its lowest."""
    with schema.under("highest"):
        schema.number(1, 2)(highest)
    low, high = (
        brentq(lambda level: true_risk_ratio(level)[0] - highest, NORMAL_POTASSIUM, end)
        for end in POTASSIUM.boundary_knots
    )
    return low, high


def definition() -> dict[str, Any]:
    """All that decides the default cohort but its seed and size, as plain data."""
    return schema.plain(
        {
            "revision": REVISION,
            "formula": FORMULA,
            "full_patients": FULL_PATIENTS,
            "block": BLOCK,
            "facilities": FACILITIES,
            "facility_sizes": FACILITY_SIZES,
            "extra_visits": EXTRA_VISITS,
            "crossing": CROSSING,
            "sd": SD,
            "log_base_rate": LOG_BASE_RATE,
            "covariates": COVARIATES,
            "race": {"shares": RACE_SHARES, "coef": RACE_COEF},
            "inpatient": {"share": INPATIENT, "coef": INPATIENT_COEF},
            "stay": {"inpatient": INPATIENT_STAY, "outpatient": OUTPATIENT_STAY},
        }
    )


def _stream(seed: int, *key: int) -> np.random.Generator:
    with schema.under("seed"):
        return np.random.default_rng(np.random.SeedSequence(schema.whole(0, 2**128)(seed), spawn_key=key))


def _facilities(seed: int, sd: float) -> tuple[Floats, Floats]:
    """Each facility's share of the patients, and its random effect."""
    with schema.under("facility_sd"):
        schema.number(0, 10)(sd)
    rng = _stream(seed, 0)
    sizes = FACILITY_SIZES.draw(rng, FACILITIES)
    return sizes / sizes.sum(), sd * rng.standard_normal(FACILITIES)


def _staff(seed: int, shares: Floats) -> _Staff:
    """Each facility has one practitioner, and the rest in proportion to its patients."""
    rng = _stream(seed, 0, 1)
    counts = 1 + rng.multinomial(PRACTITIONERS - FACILITIES, shares)
    cumulative = []
    for facility, count in enumerate(counts):
        work = WORKLOADS.draw(rng, count)
        cumulative.append(facility + np.append(0.0, work[:-1].cumsum()) / work.sum())
    by_size, partner = np.argsort(shares), np.empty(FACILITIES, dtype=np.intp)
    partner[by_size] = np.append(by_size[1:], by_size[-2])
    return _Staff(np.concatenate(cumulative), partner, PRACTITIONER_SD * rng.standard_normal(PRACTITIONERS))


def _block(
    seed: int, number: int, shares: Floats, log_base: Floats, staff: _Staff | None
) -> tuple[dict[str, NDArray[Any]], Floats]:
    """The visits of BLOCK patients, and those patients' random effects. `log_base` is each facility's log rate."""
    rng = _stream(seed, number)
    patient = np.repeat(np.arange(BLOCK), 2 + EXTRA_VISITS.draw(rng, BLOCK))
    rows = len(patient)
    facility = _attend(rng, patient, shares)
    variables = {name: _compact(covariate.draw(rng, patient)) for name, covariate in COVARIATES.items()}
    race = draw_index(rng, np.array(list(RACE_SHARES.values())), BLOCK)[patient]
    inpatient = INPATIENT.draw(rng, rows)
    stay = np.where(inpatient, INPATIENT_STAY.draw(rng, rows), OUTPATIENT_STAY.draw(rng, rows))
    effects = SD["patient"] * rng.standard_normal(BLOCK)

    log_rate = log_base[facility] + effects[patient] + INPATIENT_COEF * inpatient
    log_rate += np.array(list(RACE_COEF.values()))[race]
    for name, covariate in COVARIATES.items():
        log_rate += covariate.effect(variables[name])
    seen_by = {}
    if staff is not None:
        seen_by["practitioner"] = practitioner = _consult(_stream(seed, number, 1), patient, facility, staff)
        log_rate += staff.effects[practitioner]
    # Death comes at a constant rate and ends the stay. The likelihood of (died, days) is then exactly Poisson's with
    # the offset log(days), though `died` is 0 or 1.
    survival = rng.standard_exponential(rows) / np.exp(log_rate)
    columns: dict[str, NDArray[Any]] = {
        "patient": patient.astype(np.int32),
        "facility": facility.astype(np.int16),
        **seen_by,
        "died": _compact(survival < stay),
        "days": _compact(np.minimum(survival, stay)),
        **variables,
        "race": _compact(race),
        "inpatient": inpatient,
    }
    return columns, effects


def _attend(rng: np.random.Generator, patient: Integers, shares: Floats) -> Integers:
    """Each visit's facility. A patient who crosses starts at one, moves to another, then tosses a coin each time."""
    home, other = draw_index(rng, shares, BLOCK), draw_index(rng, shares, BLOCK)
    while (same := home == other).any():
        other[same] = draw_index(rng, shares, int(same.sum()))
    other = np.where(CROSSING.draw(rng, BLOCK), other, home)
    turn = np.arange(len(patient)) - np.flatnonzero(np.diff(patient, prepend=-1))[patient]
    away = np.where(turn < 2, turn == 1, rng.random(len(patient)) < 0.5)
    return np.where(away, other[patient], home[patient])


def _consult(rng: np.random.Generator, patient: Integers, facility: Integers, staff: _Staff) -> Integers:
    """Each visit's practitioner, drawn by workload. A patient keeps one draw for all usual visits."""
    rows = len(patient)
    draw = np.where(USUAL.draw(rng, rows), rng.random(BLOCK)[patient], rng.random(rows))
    employer = np.where(VISITING.draw(rng, rows), staff.partner[facility], facility)
    return (np.searchsorted(staff.cumulative, employer + draw, side="right") - 1).astype(np.int32)


def _compact(values: NDArray[Any]) -> NDArray[Any]:
    return values.astype(np.float32 if values.dtype.kind == "f" else np.int8)
