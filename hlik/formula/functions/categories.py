"""Functions that make factors or look at labels."""

from typing import Any

import numpy as np

from hlik.errors import ArgumentError
from hlik.formula.columns.contrasts import ORDERED
from hlik.formula.columns.factor import Factor, combinations, joined_labels
from hlik.formula.columns.labels import as_levels, level_texts, listing, match
from hlik.formula.columns.values import (
    FALSE,
    Basis,
    Learn,
    Value,
    as_factor,
    comparison,
    constants,
    elementwise,
    is_logical,
    one_number,
    one_text,
    row_numbers,
    whole_number,
)


def factor(
    learn: Learn, x: Value, levels: Value | None = None, labels: Value | None = None, *, ordered: Value | None = None
) -> Factor:
    given = as_factor(x)
    is_ordered = given.contrasts is ORDERED if ordered is None else one_number(ordered, "ordered")
    contrasts = ORDERED if is_ordered else None
    if levels is None and labels is None:
        return Factor(
            codes=given.codes, levels=given.levels, origin="declared", column=given.column, contrasts=contrasts
        )
    wanted = as_levels(learn(given.levels.tolist) if levels is None else constants(levels, "levels"))
    if not wanted.is_unique:
        raise ArgumentError("`levels` has a repeat")
    return labelled(Factor(given.known_codes(wanted, "the levels"), wanted, contrasts=contrasts), labels)


def ordered(learn: Learn, x: Value, levels: Value | None = None, labels: Value | None = None) -> Factor:
    return factor(learn, x, levels, labels, ordered=(True,))


def labelled(given: Factor, labels: Value | None) -> Factor:
    """With the `labels` that the formula gives, if any. A single one is numbered."""
    if labels is not None:
        names, count = constants(labels, "labels"), len(given.levels)
        if len(names) == 1 < count:
            names = tuple(f"{level_texts(as_levels(names))[0]}{j + 1}" for j in range(count))
        if len(names) != count:
            raise ArgumentError(f"`labels` must have one label for each of the {count} levels")
        given = given.relabelled(as_levels(names))
    return given.without_unused_levels()


def as_character(x: Value) -> Factor:
    given = as_factor(x)
    return _sorted_text(given.codes, level_texts(given.levels), given.column)


def paste(*parts: Value, sep: Value = (" ",)) -> Factor:
    factors = [_recyclable_factor(part) for part in parts]
    if all(isinstance(part, tuple) for part in parts):
        raise ArgumentError("it needs a column")
    codes, members = combinations(np.broadcast_arrays(*(part.codes for part in factors)))
    texts = [np.array(level_texts(f.levels), dtype=object)[used] for f, used in zip(factors, members, strict=True)]
    return _sorted_text(codes, list(map(one_text(sep, "sep").join, zip(*texts, strict=True))))


def relevel(learn: Learn, x: Value, ref: Value) -> Factor:
    given = as_factor(x)

    def reference() -> list[Any]:
        if len(constants(ref, "ref")) == 1 and isinstance(constants(ref, "ref")[0], str):
            position = match(as_levels(constants(ref, "ref")), given.levels)[0]
        elif isinstance(x, Factor):  # as in R, a number is a position
            position = whole_number(ref, "ref", 1, len(given.levels)) - 1
        else:
            raise ArgumentError('it needs a factor and a label in quotes, as in relevel(factor(x), ref = "2")')
        if position < 0:
            raise ArgumentError(f"`ref` is not among the levels: {listing(given.levels)}")
        return given.levels[[position]].tolist()

    first = match(as_levels(learn(reference)), given.levels)[0]
    moved = given.reordered(np.argsort(np.arange(len(given.levels)) != first, kind="stable"))
    return Factor(moved.codes, moved.levels, "declared", given.column)


def interaction(*parts: Value, drop: Value = FALSE, sep: Value = (".",)) -> Factor:
    """Combinations without rows are always dropped."""
    if not parts:
        raise ArgumentError("it needs columns")
    factors = [as_factor(part) for part in parts]
    codes, members = combinations([part.codes for part in reversed(factors)])
    return Factor(codes, joined_labels([part.levels for part in factors], members[::-1], one_text(sep, "sep")))


def dummy(learn: Learn, f: Value, levels_to_keep: Value | None = None) -> Value:
    """Indicators of some levels as plain numbers, by default of all but the first, as in lme4."""
    given = as_factor(f)
    levels = as_levels(learn(given.levels.tolist))
    codes = given.known_codes(levels, "the levels that were fitted")
    kept = np.arange(1, len(levels))
    if levels_to_keep is not None:
        kept = match(as_levels(constants(levels_to_keep, "levelsToKeep")), levels)
    if not len(kept) or kept.min() < 0:
        raise ArgumentError(f"it needs a level to keep, from {listing(levels)}")
    return Basis.of_levels(codes, kept, level_texts(levels[kept]) if len(kept) > 1 else [""])


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    if _holds_labels(yes) or _holds_labels(no):
        first, second = map(_recyclable_factor, (yes, no))
        codes = np.where(row_numbers(test) != 0, first.codes, second.codes + len(first.levels))
        return _sorted_text(codes, level_texts(first.levels) + level_texts(second.levels)).without_unused_levels()
    chosen = elementwise(lambda t, a, b: np.where(np.isnan(t), np.nan, np.where(t != 0, a, b)), (test, yes, no))
    return comparison(np.not_equal, chosen, (0,)) if is_logical(yes) and is_logical(no) else chosen


def equal(left: Value, right: Value) -> Value:
    if isinstance(left, tuple) and not isinstance(right, tuple):
        left, right = right, left
    if isinstance(left, tuple) or not (_holds_labels(left) or _holds_labels(right)):
        return comparison(np.equal, left, right)
    other = _recyclable_factor(right)
    return as_factor(left).codes_among(other.levels) == other.codes


def is_in(x: Value, table: Value) -> Value:
    wanted = constants(table, "%in%")
    if isinstance(x, np.ndarray) and x.dtype == np.float64 and not _holds_labels(wanted):
        return np.isin(row_numbers(x), wanted)
    return as_factor(x).codes_among(as_levels(wanted).unique()) >= 0


def _sorted_text(codes: Any, labels: list[str], column: str | None = None) -> Factor:
    merged = Factor(codes, as_levels(range(len(labels))), column=column).relabelled(as_levels(labels).astype("str"))
    return merged.reordered(merged.levels.argsort())


def _holds_labels(value: Value) -> bool:
    return isinstance(value, Factor) or (isinstance(value, tuple) and any(isinstance(item, str) for item in value))


def _recyclable_factor(value: Value) -> Factor:
    if not isinstance(value, tuple):
        return as_factor(value)
    if len(value) != 1:
        raise ArgumentError("it needs one value here. To compare with several, use %in%")
    return Factor(np.zeros(1, dtype=np.int32), as_levels(value))
