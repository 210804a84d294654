"""Groups with equal rows in the same levels have one integral. With rare events and few covariates, most repeat."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.laplace.data import Data
from hlik.core.laplace.fixed_coef import FixedCoef
from hlik.core.quadrature.hashing import distinct, hash_rows, mix, select

WORTHWHILE = 0.75  # of the groups, at most, are distinct


class Repeats(NamedTuple):
    """The distinct groups of a model."""

    data: Data  # their rows, for quadrature alone
    copies: Floats  # how many of the model's groups each stands for
    groups: Integers  # where they are in the model
    rows: Integers
    of_groups: Integers  # for each of the model's groups, its equal among them
    of_rows: Integers


def find_repeats(fixed: FixedCoef) -> Repeats | None:
    """None if there are few. For a model without slopes."""
    data, layout = fixed.data, fixed.data.layout
    starts, sizes = layout.starts.astype(np.intp), np.diff(layout.starts)
    within = np.arange(layout.rows) - starts[:-1].repeat(sizes)
    sums = np.append(np.uint64(0), hash_rows([within, *layout.columns.T, *telling_columns(fixed)]).cumsum())
    groups, of_groups = distinct(np.diff(sums[starts]))
    if len(groups) > WORTHWHILE * layout.groups:
        return None
    (own_starts, rows), (touch_starts, touches) = select(starts, groups), select(layout.touch_starts, groups)
    own = replace(
        layout,
        starts=own_starts.astype(np.uint32),
        touch_starts=touch_starts.astype(np.uint32),
        touched=layout.touched[touches],
        columns=layout.columns[rows],
    )
    return Repeats(
        data=replace(data, layout=own, response=data.response.of(rows), chunks=[]),
        copies=np.bincount(of_groups).astype(np.float64),
        groups=groups,
        rows=rows,
        of_groups=of_groups,
        of_rows=own_starts[of_groups].repeat(sizes) + within,
    )


def telling_columns(fixed: FixedCoef) -> list[Floats]:
    """Rows that agree in all of these are equal, but for their levels. The outcome comes first."""
    y, trials, weights = fixed.data.response
    # Rows whose base is the same at these arbitrary coefficients have the same base at all.
    probe = fixed.base(mix(np.arange(fixed.coef_count, dtype=np.uint64)) / 2.0**64 - 0.5).values
    return [y, probe, trials, *([] if weights is None else [weights])]
