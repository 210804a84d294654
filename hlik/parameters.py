"""How a covariance structure or a family describes its parameters. Tables, counts and intervals work from this."""

import math
from collections.abc import Callable, Iterable
from enum import IntEnum, auto
from typing import NamedTuple

from hlik.arrays import Floats

INTERCEPT = "(Intercept)"
DISPERSION = "dispersion"
ZERO = "zero"  # the odds of an extra zero
PARTS = ZERO, DISPERSION  # the parameters of a family whose logarithm can have a predictor of its own
POSITIVE, REAL = (0.0, math.inf), (-math.inf, math.inf)

Pair = tuple[str, str]  # two effects of one factor, in the order of `Model.effects`


class Kind(IntEnum):
    """In the order of the tables."""

    COEFFICIENT = auto()
    SD = auto()
    CORRELATION = auto()
    STRUCTURE = auto()  # any other of a covariance structure's, such as a rate of decay
    FAMILY = auto()
    THRESHOLD = auto()  # between two categories of an ordinal outcome
    PART = auto()  # a coefficient of the predictor of the zeros or of the dispersion


class Parameter(NamedTuple):
    """One free parameter of a model, on the scale on which it is reported."""

    label: str  # as in `Fit.confint`
    kind: Kind
    title: str  # what it is, in words
    range: tuple[float, float]  # its least and greatest value
    # Of an SD, all the effects that share it. Of a correlation, one pair that has it. Otherwise those of its term.
    effects: tuple[str, ...] = ()
    # Of `Kind.STRUCTURE`: its value and its symmetric gradient, from the term's covariance matrix.
    of_covariance: Callable[[Floats], tuple[float, Floats]] | None = None

    @classmethod
    def sd(cls, *effects: str) -> "Parameter":
        return cls(label=sd_name(effects[0]), kind=Kind.SD, title="SD", range=POSITIVE, effects=effects)

    @classmethod
    def correlation(cls, first: str, second: str, range: tuple[float, float] = (-1.0, 1.0)) -> "Parameter":
        label = correlation_name(first, second)
        return cls(label=label, kind=Kind.CORRELATION, title="correlation", range=range, effects=(first, second))


def sd_labels(parameters: Iterable[Parameter]) -> dict[str, str]:
    """For each effect whose SD is a parameter, that parameter's label."""
    return {effect: one.label for one in parameters if one.kind is Kind.SD for effect in one.effects}


def in_part(part: str, name: str) -> str:
    """The label of a part's coefficient or random effect, such as "zero~age". The mean's, under "", has no prefix."""
    return f"{part}~{name}" if part else name


def sd_name(effect: str) -> str:
    """An SD's label among all the parameters, as in `Fit.confint`."""
    return f"sd({effect})"


def correlation_name(first: str, second: str) -> str:
    """A correlation's label among all the parameters."""
    return f"cor({first}, {second})"
