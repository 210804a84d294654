"""A scenario: everything that decides a data set but the random numbers."""

# ruff: noqa: RUF009  (`key` declares a field; it is not a shared default)

import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.model import Model
from hlik.terms import INTERCEPT
from scenarios import schema
from scenarios.covariates import Covariate
from scenarios.crossing import assign_facilities
from scenarios.dataset import Dataset, Truth
from scenarios.distributions import Lognormal, NegativeBinomial, Poisson
from scenarios.schema import BadKeyError, Section, choice, key, number, text, under, whole

MAX_FACILITIES = 5_000
MAX_ROWS = 20_000_000
MAX_CELLS = 400_000_000  # in one array: about 3 GB
MAX_LOG_MEAN = 30.0  # larger counts near the limit of what a float holds exactly
OWN_COLUMNS = ("y", "patient", "facility", "los")

# A name is also a folder's name and a word on the command line.
read_name = text(
    re.compile(r"[A-Za-z0-9]([\w.-]{0,98}[A-Za-z0-9])?", re.ASCII).fullmatch,
    "at most 100 letters, digits, '-', '_' and '.', with a letter or digit at each end",
)
_read_column = text(
    lambda name: re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and not (name in OWN_COLUMNS or keyword.iskeyword(name)),
    f"named like a variable, and differently from {', '.join(OWN_COLUMNS)}",
)


def _read_covariates(value: Any) -> dict[str, Covariate]:
    """In alphabetical order, so that the data never depend on the order of keys in a file."""
    covariates = {}
    for name in sorted(schema.table(value)):
        with under(name):
            _read_column(name)
            covariates[name] = Covariate.read(value[name])
    return covariates


@dataclass(frozen=True, kw_only=True)
class Spreads(Section):
    """The standard deviations of the random effects."""

    patient: float = key(number(0, 10))
    facility: float = key(number(0, 10))


@dataclass(frozen=True, kw_only=True)
class Scenario(Section):
    """Visits of patients to facilities, with a Poisson or binary outcome. The fields are a scenario file's keys."""

    name: str = key(read_name)
    outcome: str = key(read_name)
    crossing: str = key(read_name)
    patients: int = key(whole(2, MAX_ROWS))
    facilities: int = key(whole(2, MAX_FACILITIES))
    visits: NegativeBinomial = key(NegativeBinomial.read)
    facilities_per_patient: Poisson = key(Poisson.read)
    facility_weights: Lognormal = key(Lognormal.read)
    family: str = key(choice("poisson", "binomial"))
    truncation: str = key(choice("conditional", "clip", "none"), "none")
    intercept: float = key(number(-30, 20))
    sd: Spreads = key(Spreads.read)
    covariates: dict[str, Covariate] = key(_read_covariates)
    length_of_stay: Lognormal | None = key(Lognormal.read, None)

    def __hash__(self) -> int:
        return hash(self.name)

    def check(self) -> None:
        if self.family != "poisson" and self.truncation != "none":
            raise BadKeyError("truncation", "applies to the family 'poisson' only. Set it to 'none'.")
        for name in ("visits", "facilities_per_patient"):
            if getattr(self, name).smallest < 1:
                raise BadKeyError(f"{name}.lower", "allows a count of 0, but every patient needs at least 1.")
        if self.facilities_per_patient.smallest > self.facilities:
            raise BadKeyError("facilities_per_patient.lower", f"asks for more than the {self.facilities} facilities.")
        if len(self.coef) != 1 + sum(len(covariate.coef) for covariate in self.covariates.values()):
            raise BadKeyError("covariates", "has a name that is also a spline's column, like `age1` beside `age`.")
        self._check_size()

    def _check_size(self) -> None:
        if (self.patients - 1) * np.log10(self.facilities) < 5:
            raise BadKeyError("patients", f"is only {self.patients}: too often, all would attend the same facility.")
        rows = self.expected_rows
        most_rows = min(MAX_ROWS, MAX_CELLS // len(self.coef))
        if rows > most_rows:
            raise BadKeyError("patients", f"gives about {rows:,.0f} visits per data set. The limit is {most_rows:,}.")
        counts, probability = self._choices().probabilities()
        picks = self.patients * int(counts[probability > 1e-12].max())
        if picks > MAX_CELLS:
            problem = f"gives up to {picks:,} pairs of patient and facility. The limit is {MAX_CELLS:,}."
            raise BadKeyError("facilities_per_patient", problem)

    @property
    def expected_rows(self) -> float:
        """The mean number of visits in a data set."""
        return self.patients * self.visits.expectation()

    @property
    def coef(self) -> dict[str, float]:
        """The true fixed effects, in the order of X's columns."""
        coef = {INTERCEPT: self.intercept}
        for name, covariate in self.covariates.items():
            coef |= covariate.named_coef(name)
        return coef

    @property
    def formula(self) -> str:
        """The model that is fitted, in terms of the columns of `Dataset.table()`."""
        terms = [covariate.term(name) for name, covariate in self.covariates.items()] or ["1"]
        offset = ["offset(log(los))"] if self.length_of_stay else []
        return "y ~ " + " + ".join([*terms, *offset, "(1|patient)", "(1|facility)"])

    def definition(self) -> dict[str, Any]:
        """The scenario as plain data, from which `from_definition` rebuilds it."""
        return {"format": schema.FORMAT, **schema.plain(self)}

    @classmethod
    def from_definition(cls, definition: Mapping[str, Any]) -> Self:
        """The scenario that `definition()` described."""
        keys = dict(definition)
        schema.check_format(keys.pop("format", schema.FORMAT))
        return cls.read(keys)

    def simulate(self, rng: np.random.Generator) -> Dataset:
        """Draw one data set. Stored studies rely on the order of the draws: it must never change."""
        patient = np.repeat(np.arange(self.patients), self.visits.draw(rng, self.patients))
        choices = self._choices().draw(rng, self.patients)
        facility = assign_facilities(rng, patient, choices, self.facility_weights.draw(rng, self.facilities))
        visited = np.bincount(facility) > 0
        facility = (np.cumsum(visited) - 1)[facility]  # a facility that nobody visits gets no code

        variables = {name: covariate.draw(rng, patient) for name, covariate in self.covariates.items()}
        columns = [covariate.columns(variables[name]) for name, covariate in self.covariates.items()]
        X = np.hstack([np.ones((len(patient), 1)), *columns])
        offset = np.zeros(len(patient))
        if self.length_of_stay:
            variables["los"] = self.length_of_stay.draw(rng, len(patient))
            offset = np.log(variables["los"])

        ranef = {
            "patient": self.sd.patient * rng.standard_normal(self.patients),
            "facility": self.sd.facility * rng.standard_normal(int(visited.sum())),
        }
        truth = Truth(self.coef, schema.plain(self.sd), ranef)
        eta = offset + X @ list(truth.coef.values()) + ranef["patient"][patient] + ranef["facility"][facility]
        groups = {"patient": patient, "facility": facility}
        model = Model(self._draw_outcome(rng, eta), X, groups, self.family, offset, names=list(truth.coef))
        return Dataset(model, truth, variables, self.formula)

    def _choices(self) -> Poisson:
        """How many facilities a patient picks: never more than there are."""
        return replace(self.facilities_per_patient, upper=min(self.facilities_per_patient.upper, self.facilities))

    def _draw_outcome(self, rng: np.random.Generator, eta: Floats) -> Floats:
        if self.family == "binomial" or self.truncation == "conditional":
            # For a Poisson count with mean λ, P(y = 1 | y ≤ 1) = λ / (1 + λ), which is the logistic function of log λ.
            return (rng.random(len(eta)) < expit(eta)).astype(np.float64)
        if self.truncation == "none" and eta.max() > MAX_LOG_MEAN:
            raise InputError(
                f"The scenario {self.name!r} gives a mean count of exp({eta.max():.0f}), which is too large to draw. "
                "Lower its `intercept`, `sd` or a `coef`."
            )
        counts = rng.poisson(np.exp(np.minimum(eta, MAX_LOG_MEAN))).astype(np.float64)
        return np.minimum(counts, 1) if self.truncation == "clip" else counts
