"""A matrix too large to keep, whose rows are computed when they are asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hlik.arrays import Floats, Integers

RowIndex = slice | Integers

BLOCK_BYTES = 2**22  # small enough for the processor's cache, and large enough to hide Python's overhead


@dataclass(frozen=True, eq=False, repr=False)
class LazyMatrix:
    """Read like a float64 array: `X[rows]`, `X @ coef` and `np.asarray(X)`. `X[:, columns]` is lazy again.

    `write(rows, out)` fills `out` with those rows. It must be safe to call from several threads, and give finite
    numbers, as nothing checks them again.
    """

    rows: int
    width: int  # of what `write` fills
    write: Callable[[RowIndex, Floats], None]
    columns: Integers | None = None  # those that are kept, if not all

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.width if self.columns is None else len(self.columns)

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):
            rows, columns = index
            if not (isinstance(rows, slice) and rows == slice(None)):
                raise IndexError("Choose rows or columns of a lazy matrix, one after the other.")
            kept = (np.arange(self.width) if self.columns is None else self.columns)[columns]
            return replace(self, columns=kept) if kept.ndim else np.asarray(replace(self, columns=kept[None]))[:, 0]
        if isinstance(index, slice):
            return self._block(index, len(range(self.rows)[index]))
        positions = np.asarray(index)
        if positions.dtype == bool and positions.shape == (self.rows,):
            positions = np.flatnonzero(positions)
        if positions.ndim != 1 or positions.dtype.kind not in "iu":
            raise IndexError("The rows of a lazy matrix are chosen by a slice, a mask or an array of integers.")
        return self._block(positions, len(positions))

    def __matmul__(self, other: ArrayLike) -> Floats:
        right = np.asarray(other, dtype=np.float64)
        product = np.empty((self.rows, *right.shape[1:]))
        for rows in self.blocks():
            np.matmul(self[rows], right, out=product[rows])
        return product

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        if copy is False:
            raise ValueError("A lazy matrix has no array to share.")
        whole = np.empty(self.shape, dtype=dtype, order="F")
        for rows in self.blocks():
            whole[rows] = self[rows]
        return whole

    def __repr__(self) -> str:
        return f"LazyMatrix(shape={self.shape})"

    def blocks(self) -> Iterator[slice]:
        """Slices that cover the rows, a few megabytes at a time."""
        step = max(1024, BLOCK_BYTES // (8 * max(1, self.width)))
        return (slice(start, start + step) for start in range(0, self.rows, step))

    def _block(self, rows: RowIndex, count: int) -> Floats:
        block = np.empty((count, self.width), order="F")
        self.write(rows, block)
        return block if self.columns is None else block[:, self.columns]
