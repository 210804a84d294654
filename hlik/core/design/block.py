"""What the compiled passes take: a block of rows, and what is known of its groups.

A *group* is a level of the largest factor, and has k effects. Each effect of each level of the other factors has a
*column* of Z. A group *touches* the columns in which its rows have entries. An array by group has the entry j·k + c for
effect c of group j, and an array by touch has the entry s·k + c.

A Z that is None stands for one column of ones. Numba compiles that case apart, with k = 1 as a constant, so a model of
random intercepts pays nothing for the loops over effects.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from hlik.arrays import Floats, Integers

Indices = NDArray[np.uint32]  # unsigned, so that compiled loops skip the test for a negative index
INLINE = {"forceinline": True}


class Block(NamedTuple):
    """The design of consecutive whole groups. All positions count from the block's own beginning."""

    starts: Indices  # group j has the rows starts[j] to starts[j + 1]
    touch_starts: Indices  # and the columns touched[touch_starts[j] : touch_starts[j + 1]], which ascend
    touched: Indices
    columns: Indices  # rows × the other factors' effects; they ascend along a row
    slots: Indices  # where each of those is in `touched`
    Z_group: Any  # rows × k, or None
    Z_other: Any  # shaped like `columns`, or None
    X: Floats  # has no columns when the coefficients are fixed


class ColumnIndex(NamedTuple):
    """Which effect each column belongs to, and each pair of columns high ≥ low that belong to one level."""

    effect: Integers
    high: Integers
    low: Integers


class Elimination(NamedTuple):
    """A block's groups at one point, with their part of H factorized.

    Group j's block of H is Σ Wᵢzᵢzᵢᵀ + diag(τ). A unit lower triangle Mⱼ makes it diagonal: Mⱼ(that)Mⱼᵀ = diag(Dⱼ). In
    the effects Mⱼ⁻ᵀuⱼ, row i has the design Tᵢ = Mⱼzᵢ, and a group of k effects is eliminated as k groups of one.
    """

    u: Floats
    D: Floats
    own_step: Floats  # the groups' Newton step if nothing else moved, in those effects
    C: Floats  # by touch, the entries of H between a group and a column: Σ Wᵢ Tᵢ Z_otherᵢ
    W: Floats
    T: Any  # None if Z_group is
    M: Any  # the matrices Mⱼ one below the other, or None


def width(Z: Floats | None) -> int:
    """The number of columns."""
    return 1 if Z is None else Z.shape[1]


def entry(Z: Floats | None, i: Any, c: int) -> float:
    return 1.0 if Z is None else Z[i, c]


def shaped_like(Z: Floats | None, rows: int) -> Any:
    """An uninitialized matrix as wide as Z, or None."""
    return None if Z is None else np.empty((rows, Z.shape[1]))


@overload(width, jit_options=INLINE)
def _width(Z: Any) -> Any:
    def of_none(Z: Any) -> Any:
        return 1

    def of_matrix(Z: Any) -> Any:
        return Z.shape[1]

    return of_none if Z is types.none else of_matrix


@overload(entry, jit_options=INLINE)
def _entry(Z: Any, i: Any, c: Any) -> Any:
    def of_none(Z: Any, i: Any, c: Any) -> Any:
        return 1.0

    def of_matrix(Z: Any, i: Any, c: Any) -> Any:
        return Z[i, c]

    return of_none if Z is types.none else of_matrix


@overload(shaped_like, jit_options=INLINE)
def _shaped_like(Z: Any, rows: Any) -> Any:
    def of_none(Z: Any, rows: Any) -> Any:
        return None

    def of_matrix(Z: Any, rows: Any) -> Any:
        return np.empty((rows, Z.shape[1]))

    return of_none if Z is types.none else of_matrix
