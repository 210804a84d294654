"""The range of a covariate in which its risk curve stays near 1."""

from typing import Any, Self

from hlik.result.text import stretch_text


class ReferenceRange(tuple[float, float]):
    """The pair (lower, upper): the stretch around the reference value in which the ratio stays within `band`.

    An end is open (`lower_open`, `upper_open`) when the curve is still within the band where its grid stops. That
    limit lies beyond the grid. `narrowest` is the stretch in which the whole pointwise interval is
    within the band, and `widest` the one in which some of it is. Together they give an interval for each end.
    """

    band: tuple[float, float]
    lower_open: bool
    upper_open: bool
    narrowest: tuple[float, float]
    widest: tuple[float, float]

    def __new__(cls, ends: tuple[float, float], **details: Any) -> Self:
        made = super().__new__(cls, ends)
        vars(made).update(details)
        return made

    @property
    def lower(self) -> float:
        return self[0]

    @property
    def upper(self) -> float:
        return self[1]

    def __repr__(self) -> str:
        return stretch_text(self.lower, self.upper, self.lower_open, self.upper_open)
