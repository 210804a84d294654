"""C(), and the ways to write its contrasts: by name, as a vector, or as a matrix."""

from dataclasses import replace

import numpy as np

from hlik.arrays import Floats
from hlik.errors import ArgumentError, did_you_mean
from hlik.formula.columns.contrasts import KINDS, Contrasts
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.screening import MAX_LEVELS
from hlik.formula.columns.values import FALSE, Learn, Value, constants, numbers, one_number, one_text, whole_number
from hlik.formula.functions.categories import factor


def with_contrasts(
    learn: Learn,
    x: Value,
    contr: Value | None = None,
    how_many: Value | None = None,
    *,
    base: Value | None = None,
    scores: Value | None = None,
    levels: Value | None = None,
    labels: Value | None = None,
) -> Factor:
    """C(). It passes `base` and `scores` to the contrasts, and `levels` and `labels` to factor()."""
    coded = factor(learn, x, levels, labels)
    if all(argument is None for argument in (contr, how_many, base, scores)):
        return coded
    contrasts = (coded.contrasts or Contrasts("treatment")) if contr is None else _as_contrasts(contr)
    kept = None if how_many is None else whole_number(how_many, "how.many", 1, MAX_LEVELS)
    return replace(coded, contrasts=replace(_with_options(contrasts, base, scores), how_many=kept))


def treatment(n: Value | None = None, base: Value | None = None) -> Contrasts:
    return _with_options(of_kind("treatment", n), base, None)


def polynomial(n: Value | None = None, scores: Value | None = None) -> Contrasts:
    return _with_options(of_kind("poly", n), None, scores)


def of_kind(kind: str, /, n: Value | None = None) -> Contrasts:
    """contr.sum and its kin, with or without the number of levels."""
    return Contrasts(kind, levels=None if n is None else whole_number(n, "n", 2, MAX_LEVELS), numbered=True)


def cbind(names: tuple[str, ...], *columns: Value) -> Contrasts:
    if not all(isinstance(column, tuple) for column in columns):
        raise ArgumentError("it joins the constants of contrasts, or the two parts of an outcome. Add terms with +")
    return Contrasts.of(_stacked(columns).T, names if any(names) else ())


def rbind(*rows: Value) -> Contrasts:
    return Contrasts.of(_stacked(rows))


def matrix(data: Value, nrow: Value | None = None, ncol: Value | None = None, byrow: Value = FALSE) -> Contrasts:
    values = numbers(constants(data, "data"))
    rows = -1 if nrow is None else whole_number(nrow, "nrow", 1, MAX_LEVELS)
    columns = (1 if nrow is None else -1) if ncol is None else whole_number(ncol, "ncol", 1, MAX_LEVELS)
    by_row = one_number(byrow, "byrow")
    try:
        table = values.reshape(rows, columns, order="C" if by_row else "F")
    except ValueError:
        raise ArgumentError(f"its {len(values)} values do not fill its rows and columns exactly") from None
    return Contrasts.of(table)


def _stacked(vectors: tuple[Value, ...]) -> Floats:
    rows = [numbers(constants(vector, "each part")) for vector in vectors]
    if len(set(map(len, rows))) != 1:
        raise ArgumentError("it needs vectors of one length")
    return np.array(rows)


def _as_contrasts(contr: Value) -> Contrasts:
    if isinstance(contr, Contrasts):
        return contr
    given = constants(contr, "contr")
    if not any(isinstance(item, str) for item in given):
        return Contrasts.of(numbers(given)[:, None])
    if len(given) > 1:
        raise ArgumentError("its second argument is the contrasts, not labels. To order the levels, write `levels =`")
    name = one_text(given, "contr")
    kind = name.removeprefix("contr.")
    if kind not in KINDS:
        offer = did_you_mean(f"contr.{kind}", [f"contr.{known}" for known in KINDS])
        raise ArgumentError(f"there are no contrasts {name!r}. {offer.rstrip('.')}")
    return Contrasts(kind)


def _with_options(contrasts: Contrasts, base: Value | None, scores: Value | None) -> Contrasts:
    if base is not None:
        if contrasts.kind != "treatment":
            raise ArgumentError("only treatment contrasts have a `base`")
        contrasts = replace(contrasts, base=whole_number(base, "base", 1, MAX_LEVELS), numbered=True)
    if scores is not None:
        if contrasts.kind != "poly":
            raise ArgumentError("only polynomial contrasts have `scores`")
        points = numbers(constants(scores, "scores"))
        if len(np.unique(points)) < max(len(points), 2) or not np.isfinite(points).all():
            raise ArgumentError("`scores` must be a different finite number for each level")
        contrasts = replace(contrasts, scores=tuple(points.tolist()))
    return contrasts
