"""s(): a natural cubic spline with the penalty ∫f″², as mgcv's s(x, bs = "cr").

The columns are those of Demmler and Reinsch. They are orthonormal over the fitted rows, and the penalty is diagonal in
them. The first two are a constant and a straight line, which it leaves alone; the others are ever more wavy.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Floats, Integers
from hlik.errors import ArgumentError
from hlik.formula.columns.contrasts import ORDERED
from hlik.formula.columns.cubics import write_pieces
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.labels import as_levels, level_texts
from hlik.formula.columns.spline import natural_pieces, null_space
from hlik.formula.columns.values import Basis, Learn, Value, as_factor, is_logical, numbers, row_values, whole_number
from hlik.formula.functions.curves import MAX_KNOTS

KNOTS, LEAST_KNOTS = 10, 3
BLOCK = 32768  # distinct values at a time
GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # exact for the square of f″ between two knots


@dataclass(frozen=True, eq=False)
class SmoothBasis(Basis):
    """The columns of one curve after another."""

    penalties: tuple[float, ...]  # of one curve's columns
    curves: tuple[str, ...]  # the level of `by` that each is for, or one empty label


def s(
    learn: Learn, x: Value, *others: Value, k: Value | None = None, by: Value | None = None, bs: Value = ("cr",)
) -> Basis:
    if others:
        raise ArgumentError("it takes one column. Write s(x, k = 6) for the knots, or s(x) + s(z) for two curves")
    if not (isinstance(bs, tuple) and bs == ("cr",)):
        raise ArgumentError('the only basis is bs = "cr", a cubic spline. A random intercept is written (1|patient)')
    if isinstance(x, Factor) and x.origin != "time":
        raise ArgumentError("it needs numbers, and not a factor. A curve for each level is s(x, by = factor)")
    values = row_values(x)
    factor = as_factor(by) if by is not None and (isinstance(by, Factor) or is_logical(by)) else None

    def choose() -> NDArray[Any]:
        levels = [] if factor is None else [factor.contrasts is ORDERED, *factor.levels.tolist()]
        return np.array([*_curve(numbers(values), k), *levels], dtype=object)

    count, *learnt = learn(choose)
    size = count * (count + 2)
    knots, penalties, *coefficients = np.array(learnt[:size], dtype=np.float64).reshape(-1, count)
    origins, pieces = _natural_basis(knots)
    first = int(by is None or factor is not None)  # a curve sums to zero, unless it multiplies a number
    write = partial(write_pieces, origins, np.ascontiguousarray(np.array(coefficients[first:]) @ pieces))
    labels, own = tuple(map(str, range(1, count - first + 1))), tuple(penalties[first:].tolist())
    if by is None:
        return SmoothBasis(labels, (values,), write, own, ("",))
    if factor is None:
        return SmoothBasis(labels, (values, row_values(by)), partial(_write_times, write), own, ("",))
    # As in mgcv, the curves of an ordered factor are differences from its first level's.
    skipped, levels = int(learnt[size]), as_levels(learnt[size + 1 :])
    curves, codes = tuple(level_texts(levels)[skipped:]), factor.known_codes(levels, "the levels that were fitted")
    labels = tuple(f"{curve}.{label}" for curve in curves for label in labels)
    return SmoothBasis(labels, (values, codes - skipped), partial(_write_by_level, write, len(own)), own, curves)


def _curve(values: Floats, k: Value | None) -> list[Any]:
    """The number of knots, the knots, the penalties, and each column's coefficients in `_natural_basis`."""
    distinct, counts = np.unique(values, return_counts=True)
    count = max(min(KNOTS, len(distinct)), LEAST_KNOTS) if k is None else whole_number(k, "k", LEAST_KNOTS, MAX_KNOTS)
    if len(distinct) < count:
        advice = "Lower `k`" if len(distinct) >= LEAST_KNOTS else "Use the column as it is"
        raise ArgumentError(f"{count} knots need as many different values, and there are {len(distinct)}. {advice}")
    knots = np.interp(np.linspace(0, len(distinct) - 1, count), np.arange(len(distinct)), distinct)
    origins, pieces = _natural_basis(knots)

    def basis(points: Floats) -> Floats:
        write_pieces(origins, pieces, out := np.empty((len(points), count), order="F"), points)
        return out

    gram = np.zeros((count, count))
    for first in range(0, len(distinct), BLOCK):
        block = basis(distinct[first : first + BLOCK])
        gram += block.T @ (block * counts[first : first + BLOCK, None]) / len(values)

    def orthonormal(columns: Floats) -> Floats:
        return np.linalg.solve(np.linalg.cholesky(columns.T @ gram @ columns), columns.T).T

    lines = orthonormal(np.linalg.solve(basis(knots), np.vander(knots - knots.mean(), 2, increasing=True)))
    bends, gaps = orthonormal(null_space(gram @ lines).T), np.diff(knots)[:, None]
    curvature = np.vstack([(pieces[1:-1, :, 2] + 3 * pieces[1:-1, :, 3] * gaps * t) * gaps**0.5 for t in GAUSS_NODES])
    _, roots, rotation = np.linalg.svd(curvature @ bends, full_matrices=False)
    bends = bends @ rotation[::-1].T
    bends *= np.where(basis(knots[-1:]) @ bends < 0, -1.0, 1.0)
    penalties = np.append([0.0, 0.0], np.square(roots[::-1] / roots[-1]))
    return [count, *np.vstack([knots, penalties, lines.T, bends.T]).ravel().tolist()]


def _natural_basis(knots: Floats) -> tuple[Floats, Floats]:
    low, *interior, high = knots.tolist()
    return natural_pieces(tuple(interior), (low, high), True)


def _write_times(write: Any, out: Floats, x: NDArray[Any], by: NDArray[Any]) -> None:
    write(out, x)
    out *= by[:, None]


def _write_by_level(write: Any, width: int, out: Floats, x: NDArray[Any], codes: Integers) -> None:
    write(out[:, :width], x)
    for level in reversed(range(out.shape[1] // width)):  # backwards, so that the input is overwritten last
        np.multiply(out[:, :width], (codes == level)[:, None], out=out[:, level * width : (level + 1) * width])
