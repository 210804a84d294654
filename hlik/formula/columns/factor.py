"""Factors: integer codes with labelled levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hlik.arrays import Floats, Mask
from hlik.errors import BadValueError
from hlik.formula.columns.contrasts import Contrasts
from hlik.formula.columns.labels import is_text, level_texts, listing, match, spelt_number
from hlik.formula.notation.syntax import Scalar, quoted

Codes = NDArray[np.int32]

LOGICAL_LEVELS = pd.Index([False, True])


@dataclass(frozen=True, eq=False)
class Factor:
    """Row i has the label levels[codes[i]], or none where the code is −1. Labels are text, numbers or booleans."""

    codes: Codes
    levels: pd.Index
    origin: Literal["declared", "text", "time"] = "declared"  # text and times are factors only for want of better
    column: str | None = None
    contrasts: Contrasts | None = None  # by default, each level against the first

    def label(self, row: int) -> Scalar:
        return self.levels[[self.codes[row]]].tolist()[0]

    def without_unused_levels(self) -> "Factor":
        """Every row must have a label."""
        used = _occurring(self.codes, len(self.levels))
        return self if used.all() else self.reordered(np.flatnonzero(used))

    def reordered(self, order: NDArray[np.intp]) -> "Factor":
        """With only the levels at the positions `order`."""
        new_codes = np.full(len(self.levels) + 1, -1, dtype=np.int32)
        new_codes[order] = np.arange(len(order))
        return replace(self, codes=new_codes[self.codes], levels=self.levels[order])

    def relabelled(self, labels: pd.Index) -> "Factor":
        """With a new label for each level. Levels that get the same one are merged."""
        if labels.is_unique:
            return replace(self, levels=labels)
        merged, distinct = labels.factorize()
        return replace(self, codes=np.append(merged, -1).astype(np.int32)[self.codes], levels=distinct)

    def codes_among(self, levels: pd.Index) -> Codes:
        """Each row's position in other `levels`, or −1."""
        return np.append(match(self.levels, levels), -1).astype(np.int32)[self.codes]

    def known_codes(self, levels: pd.Index, whose: str) -> Codes:
        """As `codes_among`, but a label that `levels` lacks is an error."""
        codes = self.codes_among(levels)
        if (codes < 0).any():
            row = int(codes.argmin())
            raise BadValueError("X", row, f"{self.label(row)!r} is not among {whose}: {listing(levels)}", self.column)
        return codes

    def level_numbers(self) -> Floats:
        """The number that each label spells, or NaN."""
        if not is_text(self.levels):
            return self.levels.to_numpy(dtype=np.float64)
        return np.array([spelt_number(label) for label in level_texts(self.levels)], dtype=np.float64)


def factorize(values: NDArray[Any]) -> Factor:
    """Numbers or booleans as a factor with its levels in increasing order."""
    if values.dtype.kind == "b":
        return Factor(values.astype(np.int32), LOGICAL_LEVELS)
    if values.dtype.kind in "iu" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low <= 4 * len(values) + 2**14 and high < 2**63:  # dense enough for a table to beat hashing
            shifted = values if low == 0 else np.subtract(values, low, dtype=np.int64, casting="unsafe")
            used = _occurring(shifted, high - low + 1)
            present = np.flatnonzero(used)
            dense = len(present) == len(used)
            codes = shifted.astype(np.int32, copy=False) if dense else (np.cumsum(used, dtype=np.int32) - 1)[shifted]
            return Factor(codes, pd.Index(present + low, copy=False))
    codes, levels = pd.factorize(values.astype(np.float32) if values.dtype == np.float16 else values, sort=True)
    factor = Factor(codes.astype(np.int32), pd.Index(levels, copy=False))
    if values.dtype.kind != "f":
        return factor
    too_long = np.abs(levels) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)
    if too_long.any():
        problem = "is a floating-point number too long to tell labels apart. Read the column as text or integers"
        row = int(too_long[codes].argmax())
        raise BadValueError("X", row, f"{values[row]:.0f} {problem}")
    return factor.relabelled(pd.Index(_as_written(levels.astype(values.dtype)), copy=False))


def combinations(parts: Sequence[Codes]) -> tuple[Codes, list[Codes]]:
    """Number the combinations that occur, with the first part slowest. Also give each part's code in each of them."""
    codes = parts[0] if len(parts) > 1 else factorize(parts[0]).codes
    for part in parts[1:]:
        codes = factorize(codes.astype(np.int64) * (int(part.max(initial=0)) + 2) + part).codes
    example = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    return codes, [part[example] for part in parts]


def joined_labels(levels: Sequence[pd.Index], codes: Sequence[Codes], separator: str) -> pd.Index:
    """A label such as "a:b" for each combination. Parts are quoted if that is needed to keep the labels apart."""
    texts = [np.array(level_texts(part), dtype=object)[used] for part, used in zip(levels, codes, strict=True)]
    labels = list(map(separator.join, zip(*texts, strict=True)))
    if len(set(labels)) < len(labels):
        labels = [separator.join(map(quoted, pieces)) for pieces in zip(*texts, strict=True)]
    return pd.Index(labels, dtype="str")


def _occurring(codes: NDArray[Any], count: int) -> Mask:
    used = np.zeros(count, dtype=bool)
    first = 100 * count  # rows, which usually show every level already
    used[codes[:first]] = True
    if len(codes) > first and not used.all():
        used[codes[first:]] = True
    return used


def _as_written(levels: Floats) -> NDArray[Any]:
    """Fractions to the 15 digits that R tells levels apart by, so that 0.7 + 0.1 is 0.8, and whole numbers as integers.

    A missing value is enough to turn a column of integers into floats.
    """
    written = levels.astype(np.float64)
    fractions = np.flatnonzero(written != np.rint(written))
    if levels.dtype == np.float64:
        written[fractions] = [float(f"{level:.15g}") for level in levels[fractions].tolist()]
    else:
        written[fractions] = levels[fractions].astype(str).astype(np.float64)
    return written.astype(np.int64) if (written == np.rint(written)).all() else written
