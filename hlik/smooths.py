"""A smooth term: some columns of X whose coefficients are penalized."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hlik.arrays import Mask


class Smooth(NamedTuple):
    """h gains −½ Σ penaltyⱼ βⱼ² / v over these columns, for a variance v that the restricted likelihood chooses.

    The columns should be orthogonal and of one size, so that the test of the term can work with the coefficients.
    """

    name: str
    columns: tuple[int, ...]  # of X
    penalties: tuple[float, ...]  # zero for a column of the straight line

    @property
    def penalized(self) -> list[int]:
        return [column for column, penalty in zip(self.columns, self.penalties, strict=True) if penalty]

    def without(self, column: int) -> "Smooth":
        """For an X that has lost this column."""
        pairs = zip(self.columns, self.penalties, strict=True)
        columns, penalties = zip(
            *((own - (own > column), penalty) for own, penalty in pairs if own != column), strict=True
        )
        return Smooth(self.name, columns, penalties)


def penalized_columns(smooths: Iterable[Smooth], width: int) -> Mask:
    found = np.zeros(width, dtype=bool)
    found[[column for smooth in smooths for column in smooth.penalized]] = True
    return found
