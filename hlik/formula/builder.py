"""From a formula and a table to a model, and the design that repeats it on new data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.arrays import Floats, Mask
from hlik.errors import BadValueError, InputError
from hlik.families import LogDensity, find_family
from hlik.formula.arguments import check_specials
from hlik.formula.codings import coded, read_codings
from hlik.formula.columns.factor import Codes, Factor
from hlik.formula.columns.matrix import Predictor, plan_matrix, unused_contrasts
from hlik.formula.columns.rows import Rows, as_frame
from hlik.formula.columns.screening import check_identifiers, check_levels, may_be_accidental, screen_text
from hlik.formula.columns.values import Basis
from hlik.formula.design import NOTATION, Design, total_offset
from hlik.formula.evaluate import Evaluator
from hlik.formula.grouping import Grouping
from hlik.formula.large import fixed_matrix
from hlik.formula.notation.algebra import Formula, columns_of, parse, term_label
from hlik.formula.notation.syntax import Node, Scalar
from hlik.formula.outcome import read_outcome, restate
from hlik.formula.random_effects import random_terms, without_rows
from hlik.formula.weights import positive_weights, with_weights
from hlik.model import Model
from hlik.terms import check_size

MEDIAN_SAMPLE = 20_000  # rows; a typical value need not be the exact median of millions


@dataclass(frozen=True, eq=False)
class Built:
    model: Model
    design: Design
    index: pd.Index  # of the whole input
    used: Mask  # which rows of the input the model has
    missing: dict[str, int]  # column -> its count of missing values, for those that have any
    notes: tuple[str, ...]
    weights: Floats | None = None  # of the rows used, as given; the model may hold them as trials


def build(
    formula: str,
    data: Any,
    *,
    family: str | LogDensity,
    link: str | None = None,
    weights: str | ArrayLike | None = None,
    contrasts: Any = None,
) -> Built:
    """The model that `formula` describes on the rows of `data` that have a value in every column it uses.

    `weights` is the name of a column, or a number for each row. Rows with a weight of zero are left out.
    `contrasts` is as for `hlik.fit`.
    """
    distribution = find_family(family, link)
    parsed = parse(formula)
    frame, weight_column = with_weights(as_frame(data), weights)
    rows = _complete_rows(frame, parsed.columns if weight_column is None else (*parsed.columns, weight_column))
    evaluator = Evaluator(rows)
    row_weights, weight_notes = (None, []) if weight_column is None else positive_weights(evaluator, weight_column)
    typical, ranges = _describe(rows, parsed.covariates)

    outcome = read_outcome(parsed.outcome, evaluator, distribution, row_weights)
    notes = [] if outcome.event is None else [f"The event is {parsed.outcome.text} = {outcome.event!r}."]
    notes += [*outcome.notes, *weight_notes]
    offset = total_offset(parsed.offsets, evaluator)
    groupings, codes = _group(parsed, evaluator, notes)
    predictors = {node: _predictor(evaluator, node, notes) for node in parsed.predictors}
    codings = {} if contrasts is None else read_codings(contrasts, predictors)
    predictors = {node: coded(node, value, codings) for node, value in predictors.items()}
    check_specials(parsed, predictors)
    plan = plan_matrix(parsed.fixed, predictors)
    notes += [
        f"The formula takes out {term_label(term)}, which is not among the terms before it." for term in parsed.idle
    ]
    notes += unused_contrasts(plan, predictors, "the fixed terms")
    slopes = [term for bar in parsed.bars for term in random_terms(bar, predictors)]
    for factor, columns, structure, levels_of, _ in slopes:
        if columns.width > 1:
            levels = int(codes[factor].max()) + 1
            check_size(factor, columns.width, structure, levels=levels, rows=rows.count, levels_of=levels_of)
    notes += dict.fromkeys(evaluator.notes)
    notes += dict.fromkeys(note for term in slopes for note in term.notes)
    sources = {effect: source for term in slopes for effect, source in term.sources.items()}

    try:
        terms = [term.on_rows(rows.count) for term in slopes]
        X = fixed_matrix(plan, rows)
        model = Model(
            outcome.y,
            X,
            codes,
            family,
            offset=offset,
            trials=outcome.trials,
            names=plan.names,
            link=link,
            terms=terms,
            weights=outcome.weights,
        )
    except BadValueError as error:
        if error.part in ("y", "trials"):
            raise restate(error, parsed.outcome, evaluator, distribution) from None
        nodes = parsed.offsets  # finite parts can still overflow in a sum or product
        if error.column is not None and error.part == "Z":
            nodes = sources[error.column]
        elif error.column is not None:
            nodes = plan.sources[plan.names.index(error.column)]
        raise rows.error(error.row, columns_of(nodes), error.problem, values=True) from None
    design = Design(
        formula=formula,
        names=plan.names,
        terms={term_label(columns.term): list(columns.positions) for columns in plan.terms},
        event=outcome.event,
        typical=typical,
        ranges=ranges,
        factor_levels={node.text: value.levels for node, value in predictors.items() if isinstance(value, Factor)},
        groupings=groupings,
        learnt=evaluator.learnt,
        random_terms=tuple(without_rows(term.factor, term.columns, term.structure) for term in model.terms),
        effect_variables={effect: columns_of(nodes) for effect, nodes in sources.items()},
        weights=weights if isinstance(weights, str) else None,
        notation=NOTATION,
        codings=codings,
    )
    return Built(
        model=model,
        design=design,
        index=rows.index,
        used=rows.used,
        missing=rows.missing,
        notes=tuple(notes),
        weights=row_weights,
    )


def _complete_rows(frame: pd.DataFrame, names: tuple[str, ...]) -> Rows:
    rows = Rows(frame, names)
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
            typical[name] = label.item() if isinstance(label := column.levels[0], np.generic) else label
        elif column.dtype == bool:
            typical[name] = bool(column.all())
        else:
            sample = column[:: 1 + len(column) // MEDIAN_SAMPLE].copy()
            sample.partition(middle := (len(sample) - 1) // 2)
            typical[name] = sample.item(middle)  # a value that occurs, so that factor(x) knows it
            ends = column.item(column.argmin()), column.item(column.argmax())  # quicker than min and max, if few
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
        if not np.count_nonzero(codes[name]):
            raise InputError(
                f"The grouping factor {name!r} has only one level, {groupings[name].labels.tolist()[0]!r}, in the rows "
                "used, and a variance needs at least two."
            )
    return groupings, codes


def _screen_text(evaluator: Evaluator, node: Node, factor: Factor) -> list[str]:
    if not evaluator.rows.all_used and not np.isnan(factor.level_numbers()).any():
        # The value that made this column text may be in a row that was dropped.
        evaluator = Evaluator(Rows(evaluator.rows.frame, node.columns))
        factor = evaluator.factor(node)
    with evaluator.blaming(node):
        return screen_text(node, factor)


def _predictor(evaluator: Evaluator, node: Node, notes: list[str]) -> Predictor:
    value = evaluator.value(node)
    if isinstance(value, Basis):
        return value
    if isinstance(value, Factor):
        if may_be_accidental(node, value):
            notes += _screen_text(evaluator, node, value)
        notes += check_levels(node, value)
        return value
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return evaluator.factor(node, value)
    if isinstance(value, np.ndarray) and node.kind == "column":
        return value  # known to be finite, and converted to floats as it is written
    return evaluator.numbers(node, value)
