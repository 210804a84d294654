"""From a formula and a table to a model, and the design that repeats it on new data."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.arrays import Floats, Mask
from hlik.checks import refuse
from hlik.errors import BadValueError, InputError
from hlik.families import LogDensity, find_family
from hlik.families.variants import check_cuts, check_parts, read_cuts
from hlik.formula.arguments import check_specials
from hlik.formula.codings import Codings, coded, read_codings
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
from hlik.formula.notation.parts import lacks_residual, part_formulas
from hlik.formula.notation.syntax import Node, Scalar
from hlik.formula.outcome import read_outcome, restate
from hlik.formula.random_effects import random_terms, with_distributions, with_residual, without_rows
from hlik.formula.smooths import smooth_terms
from hlik.formula.weights import positive_weights, with_weights
from hlik.model import Model
from hlik.parts import Part
from hlik.terms import Term, check_size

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


class Side(NamedTuple):
    """The right side of one predictor's formula, evaluated."""

    text: str
    formula: Formula
    offset: Floats
    groupings: dict[str, Grouping]
    codes: dict[str, Codes]
    predictors: dict[Node, Predictor]


def build(
    formula: str,
    data: Any,
    *,
    family: str | LogDensity,
    link: str | None = None,
    weights: str | ArrayLike | None = None,
    contrasts: Any = None,
    zero: str | None = None,
    dispersion: str | None = None,
    cuts: ArrayLike | None = None,
    ranef_family: str | Mapping[str, str] | None = None,
) -> Built:
    """The model that `formula` describes on the rows of `data` that have a value in every column it uses.

    `weights` is the name of a column, or a number for each row. Rows with a weight of zero are left out.
    The other arguments are as for `hlik.fit`.
    """
    distribution = find_family(family, link)
    parsed, of_parts = parse(formula), part_formulas(formula, zero, dispersion)
    check_parts(distribution, of_parts)
    check_cuts(distribution, read_cuts(cuts))
    frame, weight_column = with_weights(as_frame(data), weights)
    columns = tuple(dict.fromkeys(chain(parsed.columns, *(parse(text).columns for text in of_parts.values()))))
    rows = _complete_rows(frame, columns if weight_column is None else (*columns, weight_column))
    evaluator = Evaluator(rows)
    row_weights, weight_notes = (None, []) if weight_column is None else positive_weights(evaluator, weight_column)
    covariates = chain(parsed.covariates, *(parse(text).covariates for text in of_parts.values()))
    typical, ranges = _describe(rows, tuple(dict.fromkeys(covariates)))

    outcome = read_outcome(parsed.outcome, evaluator, distribution, row_weights)
    notes = [] if outcome.event is None else [f"The event is {parsed.outcome.text} = {outcome.event!r}."]
    notes += [*outcome.notes, *weight_notes]
    sides = {part: _evaluated(text, evaluator, notes) for part, text in {"": formula, **of_parts}.items()}
    codings = {} if contrasts is None else read_codings(contrasts, _distinct_predictors(sides.values()))
    laid_out = {part: _Columns(side, part, codings, evaluator, notes) for part, side in sides.items()}
    notes += evaluator.notes
    notes += (note for own in laid_out.values() for term in own.slopes for note in term.notes)

    parts, terms = {}, []
    for part, own in laid_out.items():
        with own.blaming():
            terms += own.terms()
            if part:
                parts[part] = Part(own.plan.matrix(rows.count), own.plan.names, own.side.offset)
    if ranef_family is not None:
        terms = with_distributions(terms, ranef_family)
    if lacks_residual(formula, dispersion):
        terms = with_residual(terms, sides[""].codes, sides[""].groupings)
    with laid_out[""].blaming():
        try:
            model = Model(
                outcome.y,
                fixed_matrix(laid_out[""].plan, rows),
                {factor: codes for side in sides.values() for factor, codes in side.codes.items()},
                family,
                offset=sides[""].offset,
                trials=outcome.trials,
                names=laid_out[""].plan.names,
                link=link,
                terms=terms,
                weights=outcome.weights,
                parts=parts,
                times=outcome.times,
                cuts=cuts,
                categories=outcome.categories,
                smooths=laid_out[""].smooths,
            )
        except BadValueError as error:
            if error.part in ("y", "trials", "times"):
                raise restate(error, parsed.outcome, evaluator, distribution) from None
            raise
    shared = {"typical": typical, "ranges": ranges, "learnt": evaluator.learnt, "notation": NOTATION}
    design = laid_out[""].design(
        terms,
        event=outcome.event,
        weights=weights if isinstance(weights, str) else None,
        parts={part: laid_out[part].design(terms, event=None, **shared) for part in parts},
        categories=model.categories,
        cuts=model.cuts,
        **shared,
    )
    return Built(
        model=model,
        design=design,
        index=rows.index,
        used=rows.used,
        missing=rows.missing,
        notes=tuple(dict.fromkeys(notes)),
        weights=row_weights,
    )


class _Columns:
    """The fixed columns and the random terms of one predictor, planned but not yet made."""

    def __init__(self, side: Side, part: str, codings: Codings, evaluator: Evaluator, notes: list[str]) -> None:
        rows = evaluator.rows
        self.side, self._part, self._rows = side, part, rows
        self._codings = {node.text: codings[node.text] for node in side.predictors if node.text in codings}
        formula, predictors = side.formula, {n: coded(n, value, codings) for n, value in side.predictors.items()}
        check_specials(formula)
        self.plan = plan_matrix(formula.fixed, predictors)
        notes += [
            f"The formula takes out {term_label(term)}, which is not among the terms before it."
            for term in formula.idle
        ]
        self.smooths = smooth_terms(formula, self.plan, predictors, part, notes)
        notes += unused_contrasts(self.plan, predictors, "the fixed terms")
        self.slopes = [term for bar in formula.bars for term in random_terms(bar, predictors, evaluator)]
        for factor, columns, structure, levels_of, *_ in self.slopes:
            if columns.width > 1:
                levels = int(side.codes[factor].max()) + 1
                check_size(factor, columns.width, structure, levels=levels, rows=rows.count, levels_of=levels_of)
        self._sources = {effect: source for term in self.slopes for effect, source in term.sources.items()}

    def terms(self) -> list[Term]:
        terms = [term.on_rows(self._rows.count) for term in self.slopes]
        for term in terms if self._part else ():  # here, where the error can be traced to this predictor's columns
            for effect, column in zip(term.effects, () if term.Z is None else term.Z.T, strict=False):
                refuse(~np.isfinite(column), column, "Z", "is not a finite number", effect)
        return [replace(term, part=self._part) for term in terms] if self._part else terms

    def design(self, terms: list[Term], **fields: Any) -> Design:
        """`terms` are those of all the predictors."""
        predictors = self.side.predictors
        return Design(
            formula=self.side.text,
            names=self.plan.names,
            terms={term_label(columns.term): list(columns.positions) for columns in self.plan.terms},
            factor_levels={node.text: value.levels for node, value in predictors.items() if isinstance(value, Factor)},
            groupings=self.side.groupings,
            random_terms=tuple(without_rows(term) for term in terms if term.part == self._part),
            smooths=self.smooths,
            effect_variables={effect: columns_of(nodes) for effect, nodes in self._sources.items()},
            codings=self._codings,
            **fields,
        )

    @contextmanager
    def blaming(self) -> Iterator[None]:
        """Restate a value that is not finite in terms of the table. Finite values can overflow in a sum or product."""
        try:
            yield
        except BadValueError as error:
            nodes = self.side.formula.offsets
            if error.column is not None and error.part == "Z":
                nodes = self._sources[error.column]
            elif error.column is not None:
                nodes = self.plan.sources[self.plan.names.index(error.column)]
            raise self._rows.error(error.row, columns_of(nodes), error.problem, values=True) from None


def _evaluated(text: str, evaluator: Evaluator, notes: list[str]) -> Side:
    formula = parse(text)
    offset = total_offset(formula.offsets, evaluator)
    groupings, codes = _group(formula, evaluator, notes)
    predictors = {node: _predictor(evaluator, node, notes) for node in formula.predictors}
    return Side(text=text, formula=formula, offset=offset, groupings=groupings, codes=codes, predictors=predictors)


def _distinct_predictors(sides: Iterable[Side]) -> dict[Node, Predictor]:
    """Each formula has a node of its own for an expression."""
    return dict({node.text: (node, value) for side in sides for node, value in side.predictors.items()}.values())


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
