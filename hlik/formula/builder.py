"""From a formula and a table to a model, and the design that repeats it on new data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import BadValueError, InputError
from hlik.formula.design import Design, total_offset
from hlik.formula.evaluate import Evaluator
from hlik.formula.factor import Codes, Factor
from hlik.formula.grouping import Grouping
from hlik.formula.matrix import Predictor, column_names, fill, lay_out
from hlik.formula.outcome import read_outcome, restate
from hlik.formula.rows import Rows
from hlik.formula.screening import check_identifiers, check_levels, may_be_accidental, refuse_accidental_factor
from hlik.formula.syntax import Node, Scalar
from hlik.formula.terms import Formula, columns_of, parse, term_label
from hlik.formula.values import Basis
from hlik.model import LogDensity, Mask, Model, checked_link

MEDIAN_SAMPLE = 20_000  # rows; a typical value need not be the exact median of millions


@dataclass(frozen=True, eq=False)
class Built:
    model: Model
    design: Design
    index: pd.Index  # of the whole input
    used: Mask  # which rows of the input the model has
    missing: dict[str, int]  # column -> its count of missing values, for those that have any
    notes: tuple[str, ...]


def build(formula: str, data: Any, *, family: str | LogDensity, link: str | None = None) -> Built:
    """The model that `formula` describes on the rows of `data` that have a value in every column it uses."""
    checked_link(family, link)
    parsed = parse(formula)
    if not parsed.groups:
        raise InputError("The formula has no grouping factor. Add a random intercept such as (1|patient).")
    rows = _complete_rows(parsed, data)
    typical, ranges = _describe(rows, columns_of((*parsed.predictors, *parsed.offsets)))
    evaluator = Evaluator(rows)

    outcome = read_outcome(parsed.outcome, evaluator, family)
    notes = [] if outcome.event is None else [f"The event is {parsed.outcome.text} = {outcome.event!r}."]
    offset = total_offset(parsed, evaluator)
    groupings, codes = _group(parsed, evaluator, notes)
    predictors = {node: _predictor(evaluator, node, notes) for node in parsed.predictors}
    factor_levels = {node.text: value.levels for node, value in predictors.items() if isinstance(value, Factor)}
    layout = lay_out(parsed, predictors)
    names = column_names(parsed, layout, predictors)
    X = fill(parsed, layout, predictors, rows.count)

    try:
        model = Model(outcome.y, X, codes, family, offset, outcome.trials, names, link)
    except BadValueError as error:
        if error.part in ("y", "trials"):
            raise restate(error, parsed.outcome, evaluator) from None
        nodes = parsed.offsets  # finite parts can still overflow in a sum or product
        if error.column is not None:
            nodes = next(columns.term for columns in layout if names.index(error.column) in columns.positions)
        raise rows.error(error.row, columns_of(nodes), error.problem, values=True) from None
    terms = {term_label(columns.term): list(columns.positions) for columns in layout}
    design = Design(formula, names, terms, outcome.event, typical, ranges, factor_levels, groupings, evaluator.learnt)
    return Built(model, design, rows.index, rows.used, rows.missing, tuple(notes))


def _complete_rows(formula: Formula, data: Any) -> Rows:
    rows = Rows(data, columns_of(formula.expressions))
    if len(rows.used) == 0:
        raise InputError("The table is empty: it has no rows.")
    if rows.count == 0:
        counts = ", ".join(f"{name} {count:,}" for name, count in rows.missing.items())
        raise InputError(f"No rows are left: all {len(rows.used):,} have a missing value. Missing by column: {counts}.")
    return rows


def _describe(rows: Rows, names: tuple[str, ...]) -> tuple[dict[str, Scalar], dict[str, tuple[float, float]]]:
    """A typical value of each column and the range of the numeric ones, which must be finite."""
    typical: dict[str, Scalar] = {}
    ranges = {}
    for name in names:
        column = rows[name]
        if isinstance(column, Factor):
            typical[name] = column.levels[:1].tolist()[0]
        elif column.dtype == bool:
            typical[name] = bool(column.all())
        else:
            sample = column[:: 1 + len(column) // MEDIAN_SAMPLE].copy()
            sample.sort()
            typical[name] = sample.item((len(sample) - 1) // 2)  # a value that occurs, so that factor(x) knows it
            ends = (sample[0], sample[-1]) if len(sample) == len(column) else (column.min(), column.max())
            ranges[name] = low, high = float(ends[0]), float(ends[1])
            if math.isinf(low) or math.isinf(high):
                row = int(np.isinf(column).argmax())
                raise rows.error(row, [name], f"{column[row]:g} is not a finite number")
    return typical, ranges


def _group(formula: Formula, evaluator: Evaluator, notes: list[str]) -> tuple[dict[str, Grouping], dict[str, Codes]]:
    factors: dict[str, Factor] = {}
    groupings, codes = {}, {}
    for name, parts in formula.groups.items():
        for part in parts:
            if part.text not in factors:
                factors[part.text] = evaluator.factor(part)
                notes += check_identifiers(part, factors[part.text])
        groupings[name], codes[name] = Grouping.of([factors[part.text] for part in parts])
        if not codes[name].any():
            raise InputError(
                f"The grouping factor {name!r} has only one level, {groupings[name].labels.tolist()[0]!r}, in the rows "
                "used, and a variance needs at least two."
            )
    return groupings, codes


def _screen_text(evaluator: Evaluator, node: Node, factor: Factor) -> None:
    if evaluator.rows.missing and not np.isnan(factor.level_numbers()).any():
        # The value that made this column text may be in a row that was dropped.
        evaluator = Evaluator(Rows(evaluator.rows.frame, node.columns))
        factor = evaluator.factor(node)
    with evaluator.blaming(node):
        refuse_accidental_factor(node, factor)


def _predictor(evaluator: Evaluator, node: Node, notes: list[str]) -> Predictor:
    value = evaluator.value(node)
    if isinstance(value, Basis):
        return value
    if isinstance(value, Factor):
        if may_be_accidental(node, value):
            _screen_text(evaluator, node, value)
        notes += check_levels(node, value)
        return value
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return evaluator.factor(node, value)
    if isinstance(value, np.ndarray) and node.kind == "column":
        return value  # known to be finite, and converted to floats as it is written
    return evaluator.numbers(node, value)
