"""Factors: integer codes with labelled levels, and how labels from different sources are matched."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hlik.errors import BadValueError
from hlik.formula.syntax import Scalar, number_text
from hlik.model import Floats

Codes = NDArray[np.int32]

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
LOGICAL_LEVELS = pd.Index([False, True])


@dataclass(frozen=True, eq=False)
class Factor:
    """Row i has the label levels[codes[i]], or none where the code is −1. Labels are text, numbers or booleans."""

    codes: Codes
    levels: pd.Index
    origin: Literal["declared", "text", "time"] = "declared"  # text and times are factors only for want of better
    column: str | None = None

    def label(self, row: int) -> Scalar:
        return self.levels[[self.codes[row]]].tolist()[0]

    def without_unused_levels(self) -> "Factor":
        used = np.zeros(len(self.levels) + 1, dtype=bool)
        used[self.codes] = True
        return self if used[:-1].all() else self.reordered(np.flatnonzero(used[:-1]))

    def reordered(self, order: NDArray[np.intp]) -> "Factor":
        """With only the levels at the positions `order`."""
        new_codes = np.full(len(self.levels) + 1, -1, dtype=np.int32)
        new_codes[order] = np.arange(len(order))
        return replace(self, codes=new_codes[self.codes], levels=self.levels[order])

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
        text = self.levels.str.strip()
        return text.where(text.str.fullmatch(NUMBER)).astype(np.float64).to_numpy()


def factorize(values: NDArray[Any]) -> Factor:
    """Numbers or booleans as a factor with its levels in increasing order."""
    if values.dtype.kind == "b":
        return Factor(values.astype(np.int32), LOGICAL_LEVELS)
    if values.dtype.kind in "iu" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low <= 4 * len(values) + 1024 and high < 2**63:  # dense enough for a table to beat hashing
            shifted = values if low == 0 else np.subtract(values, low, dtype=np.int64, casting="unsafe")
            used = np.zeros(high - low + 1, dtype=bool)
            used[shifted] = True
            present = np.flatnonzero(used)
            codes = shifted.astype(np.int32) if used.all() else (np.cumsum(used, dtype=np.int32) - 1)[shifted]
            return Factor(codes, pd.Index(present + low, copy=False))
    codes, levels = pd.factorize(values, sort=True)
    if levels.dtype.kind == "f":
        levels = levels.astype(np.float64)
        too_long = np.abs(levels) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)
        if too_long.any():
            problem = "is a floating-point number too long to tell labels apart. Read the column as text or integers"
            row = int(too_long[codes].argmax())
            raise BadValueError("X", row, f"{values[row]:.0f} {problem}")
        if (levels == np.rint(levels)).all():  # a missing value turns a column of integers into floats
            levels = levels.astype(np.int64)
    return Factor(codes.astype(np.int32), pd.Index(levels, copy=False))


def combinations(parts: Sequence[Codes]) -> tuple[Codes, list[Codes]]:
    """Number the combinations that occur, with the first part slowest. Also give each part's code in each of them."""
    codes = parts[0]
    for part in parts[1:]:
        codes = factorize(codes.astype(np.int64) * (int(part.max(initial=0)) + 2) + part).codes
    example = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    return codes, [part[example] for part in parts]


def joined_labels(levels: Sequence[pd.Index], codes: Sequence[Codes], separator: str) -> pd.Index:
    """A label such as "a:b" for each combination. Parts are quoted if that is needed to keep the labels apart."""
    texts = [level_texts(part) for part in levels]
    for quote in ("", '"'):
        pieces = [quote + part[positions] + quote for part, positions in zip(texts, codes, strict=True)]
        labels = pieces[0]
        for piece in pieces[1:]:
            labels = labels + separator + piece
        if not any(part.str.contains(separator, regex=False).any() for part in texts) or labels.is_unique:
            break
    return labels


def match(labels: pd.Index, levels: pd.Index) -> NDArray[np.intp]:
    """The position of each label in `levels`, or −1.

    Text matches text exactly, so "007" is not "7". But one file reader gives 7 where another gives 7.0 or "007", so
    between text and numbers it is the value that counts. Where that fits two levels, the plain spelling wins.
    """
    if is_text(labels) == is_text(levels) and (labels.dtype == bool) == (levels.dtype == bool):
        return levels.get_indexer(labels)
    positions = levels.astype("str").get_indexer(labels.astype("str"))
    unmatched = np.flatnonzero(positions < 0)
    if len(unmatched):
        by_value = {label_value(level): i for i, level in enumerate(levels.tolist())}
        positions[unmatched] = [by_value.get(label_value(label), -1) for label in labels[unmatched].tolist()]
    return positions


def label_value(label: Scalar) -> Decimal | str:
    """What is left of a label without its spelling: its exact number, or else its text in one case."""
    text = str(label).strip().casefold()
    text = {"true": "1", "false": "0"}.get(text, text)
    return Decimal(text) if re.fullmatch(NUMBER, text) else text


def as_levels(labels: Sequence[Scalar] | pd.Index) -> pd.Index:
    """Labels in one of the types that JSON keeps. Dates, intervals and mixtures become text."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return index
    if index.inferred_type in ("integer", "floating", "boolean"):
        plain = pd.Index(index.tolist())
        if plain.dtype != object:
            return plain
    return index.astype("str")


def is_text(levels: pd.Index) -> bool:
    return levels.dtype.kind not in "biuf"


def level_texts(levels: pd.Index) -> pd.Index:
    """The labels as R writes them in the name of a column."""
    if levels.dtype.kind == "b":
        return levels.astype("str").str.upper()
    if levels.dtype.kind == "f":
        return pd.Index([str(int(v)) if v.is_integer() else number_text(v) for v in levels.tolist()], dtype="str")
    return levels.astype("str")


def listing(levels: pd.Index) -> str:
    return ", ".join(map(repr, levels[:8].tolist())) + (", ..." if len(levels) > 8 else "")
