"""All that a formula learnt from the fitted rows, which turns new data into the same columns."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from typing import Any

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Mask
from hlik.distributions import NORMAL
from hlik.errors import InputError, checked_random_name
from hlik.formula.codings import Codings, coded
from hlik.formula.columns.contrasts import Contrasts
from hlik.formula.columns.factor import Codes, Factor
from hlik.formula.columns.labels import level_texts
from hlik.formula.columns.matrix import MatrixPlan, Predictor, plan_matrix
from hlik.formula.columns.rows import Rows, as_frame
from hlik.formula.columns.values import Basis
from hlik.formula.design_json import damaged, stored_fields, to_stored
from hlik.formula.evaluate import Evaluator, Learnt
from hlik.formula.grouping import Grouping, GroupValues
from hlik.formula.notation.algebra import FormulaTerm, columns_of, parse, term_label
from hlik.formula.notation.migration import in_current_notation
from hlik.formula.notation.parts import right_side
from hlik.formula.notation.syntax import Node, Scalar
from hlik.formula.random_effects import random_terms
from hlik.parameters import DISPERSION, PARTS
from hlik.terms import Smooth, Term, penalized_columns, residual_term

NOTATION = 2  # rises when a formula comes to mean something else


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Of the mean's predictor. Each of the `parts` is a design of its own, whose names do not mention the part."""

    formula: str
    names: tuple[str, ...]  # of the fixed-effect columns
    terms: dict[str, list[int]]  # term label -> column positions; the intercept is not a term
    event: Scalar | None  # the outcome's label that counts as 1, if it has labels
    typical: dict[str, Scalar]  # column of a term or offset -> its lower median or first level
    ranges: dict[str, tuple[float, float]]  # of those among them that are numeric
    factor_levels: dict[str, pd.Index]  # of each predictor that is a factor, reference first
    groupings: dict[str, Grouping]
    learnt: Learnt
    random_terms: tuple[Term, ...] = ()  # the model's, with no rows in Z
    effect_variables: dict[str, tuple[str, ...]] = field(default_factory=dict)  # random effect -> its data columns
    weights: str | None = None  # their column, if they came from one
    notation: int = 1  # that by which the formula was read
    codings: Codings = field(default_factory=dict)  # from the argument `contrasts`
    parts: dict[str, "Design"] = field(default_factory=dict)
    categories: tuple[Scalar, ...] = ()  # of an ordinal outcome, from the lowest
    cuts: tuple[float, ...] = ()
    smooths: tuple[Smooth, ...] = ()

    @property
    def predictors(self) -> dict[str, "Design"]:
        """This one under the name "", and the parts."""
        return {"": self, **self.parts}

    @property
    def formulas(self) -> list[str]:
        """Of all the predictors."""
        return [design.formula for design in self.predictors.values()]

    @property
    def keywords(self) -> dict[str, Any]:
        """Those of `zero`, `dispersion`, `cuts`, `contrasts` and `ranef_family` that it was built with."""
        codings = {text: own for design in self.predictors.values() for text, own in design.codings.items()}
        found: dict[str, Any] = {name: right_side(part.formula) for name, part in self.parts.items()}
        others = {"cuts": self.cuts, "contrasts": codings, "ranef_family": self.distributions}
        found |= {DISPERSION: "~ 0"} if self.residual_term else {}
        return found | {name: value for name, value in others.items() if value}

    @property
    def distributions(self) -> dict[str, str]:
        """By factor, that of its intercepts if it is not normal."""
        return {term.factor: term.distribution for term in self.random_terms if term.distribution != NORMAL}

    @property
    def residual_term(self) -> Term | None:
        """As in `Model`."""
        return residual_term(self.random_terms)

    @property
    def smooth_columns(self) -> set[int]:
        return {column for smooth in self.smooths for column in smooth.columns}

    @property
    def is_penalized(self) -> Mask:
        """As in `Model`."""
        return penalized_columns(self.smooths, len(self.names))

    @property
    def all_groupings(self) -> dict[str, Grouping]:
        """Of all the predictors."""
        return {name: own for design in self.predictors.values() for name, own in design.groupings.items()}

    @property
    def group_terms(self) -> dict[str, FormulaTerm]:
        """The expressions that make each of those."""
        return {name: term for formula in self.formulas for name, term in parse(formula).groups.items()}

    @property
    def all_terms(self) -> list[Term]:
        """The random terms of all the predictors, as the model names and orders them."""
        terms = [*self.random_terms, *(replace(t, part=n) for n, own in self.parts.items() for t in own.random_terms)]
        return [term for factor in self.all_groupings for term in terms if term.factor == factor]

    @property
    def term_variables(self) -> dict[str, tuple[str, ...]]:
        """The data columns in each term."""
        return {term_label(term): columns_of(term) for term in parse(self.formula).fixed.terms}

    @property
    def term_predictors(self) -> dict[str, set[Node]]:
        """One term contains another if its set does."""
        return {term_label(term): set(term) for term in parse(self.formula).fixed.terms}

    @property
    def fixed_covariates(self) -> tuple[str, ...]:
        """The data columns of the fixed terms and the offsets, in any predictor."""
        return columns_of(node for one in map(parse, self.formulas) for node in (*one.fixed.predictors, *one.offsets))

    @property
    def fixed_predictors(self) -> tuple[Node, ...]:
        """The expressions in the fixed terms of any predictor."""
        return tuple(node for formula in self.formulas for node in parse(formula).fixed.predictors)

    @property
    def fixed_labels(self) -> frozenset[str]:
        """The columns that one of those reads as labels."""
        return frozenset(name for formula in self.formulas for name in parse(formula).fixed_labels)

    @property
    def group_levels(self) -> dict[str, pd.Index]:
        """The user's labels of each grouping factor, by code."""
        return {name: grouping.labels for name, grouping in self.all_groupings.items()}

    @property
    def group_summaries(self) -> list[str]:
        """The calls of ave(). In a fitted group they keep their values, whatever the new rows hold."""
        return [call for call, found in self.learnt.items() if isinstance(found, GroupValues)]

    def fixed_matrix(self, data: Any) -> Floats:
        """The fixed-effect columns for new data. A row with a missing value is NaN."""
        fixed = parse(self.formula).fixed
        evaluator = Evaluator(Rows(data, columns_of(fixed.predictors)), self.learnt)
        if evaluator.rows.count == 0:
            return np.full((len(evaluator.rows.used), len(self.names)), np.nan)
        with _suspecting_damage():
            predictors = {node: self._predictor(evaluator, node) for node in fixed.predictors}
            X = plan_matrix(fixed, predictors).matrix(evaluator.rows.count)
        if X.shape[1] != len(self.names):
            raise damaged("its columns do not fit its formula")
        return _spread(X, evaluator.rows, np.nan)

    def random_matrix(self, data: Any, factors: Iterable[str] | None = None) -> dict[str, Floats]:
        """The column of Z of each random effect of the grouping `factors` (by default all), for new data.

        An intercept's column is ones. A row with a missing value is NaN in the effects of that term.
        """
        frame, chosen = as_frame(data), _factors(factors, self.groupings)
        effects = [effect for term in self.random_terms if term.factor in chosen for effect in term.effects]
        Z = {effect: np.full(len(frame), np.nan) for effect in effects}
        for bar in parse(self.formula).bars:
            if bar.factor not in chosen:
                continue
            evaluator = Evaluator(Rows(frame, columns_of(bar.effects.predictors)), self.learnt)
            if evaluator.rows.count == 0:
                continue
            with _suspecting_damage():
                predictors = {node: self._predictor(evaluator, node) for node in bar.effects.predictors}
                terms = [term.on_rows(evaluator.rows.count) for term in random_terms(bar, predictors, evaluator)]
            for term in terms:
                for j, effect in enumerate(term.effects):
                    if effect not in Z:
                        raise damaged("its random effects do not fit its formula")
                    Z[effect][evaluator.rows.used] = 1.0 if term.Z is None else term.Z[:, j]
        return Z

    def offset(self, data: Any) -> Floats:
        """The sum of the offsets for new data: zero if there are none, and NaN where a value is missing."""
        formula = parse(self.formula)
        evaluator = Evaluator(Rows(data, columns_of(formula.offsets)), self.learnt)
        return _spread(total_offset(map(self._as_fitted, formula.offsets), evaluator), evaluator.rows, np.nan)

    def group_codes(self, data: Any, factors: Iterable[str] | None = None) -> dict[str, Codes]:
        """The level of each row in each of the grouping `factors` (by default all). A new or missing label is −1."""
        frame = as_frame(data)
        codes = {}
        groups, groupings = self.group_terms, self.all_groupings
        for name in _factors(factors, groupings):
            parts = groups[name]
            evaluator = Evaluator(Rows(frame, columns_of(parts)), self.learnt)
            known = groupings[name].codes([evaluator.factor(self._as_fitted(part)) for part in parts])
            codes[name] = _spread(known, evaluator.rows, -1)
        return codes

    def contrasts(self, node: Node) -> Floats:
        """The contrasts of a predictor that is a factor, with a row for each level."""
        factor = self._by_level(node)
        assert isinstance(factor, Factor)
        return (factor.contrasts or Contrasts("treatment")).columns(level_texts(factor.levels))[0]

    def coding_plan(self) -> MatrixPlan:
        """The fixed terms' plan, in which the basis of each factor has a row for each of its levels."""
        fixed = parse(self.formula).fixed
        return plan_matrix(fixed, {node: self._by_level(node) for node in fixed.predictors})

    def for_new_groups(self, data: Any) -> "Design":
        """The design for a table whose groups are all new, whatever their labels: ave() summarizes its own rows."""
        calls = self.group_summaries
        if not calls:
            return self
        formula = parse(self.formula)
        nodes = (*formula.predictors, *formula.offsets, *chain(*formula.groups.values()))
        learnt = {call: found for call, found in self.learnt.items() if call not in calls}
        evaluator = Evaluator(Rows(data, columns_of(nodes)), learnt, afresh=calls)
        for node in nodes:
            if any(call in node.text for call in calls):
                evaluator.value(node)
        return replace(self, learnt=self.learnt | learnt)

    def to_json(self) -> dict[str, Any]:
        """Plain lists, text and numbers, ready for `json.dumps`."""
        return to_stored(vars(self))

    @classmethod
    def from_json(cls, stored: Any) -> "Design":
        """The inverse of `to_json`. It evaluates nothing, and refuses what does not fit its own formula."""
        design = cls(**stored_fields(stored, cls.from_json))
        design._check_against_formula()
        return design

    def __repr__(self) -> str:
        return f"Design({self.formula!r}, columns={len(self.names)})"

    def _as_fitted(self, node: Node) -> Node:
        return node if self.notation == NOTATION else in_current_notation(node)

    def _predictor(self, evaluator: Evaluator, node: Node) -> Predictor:
        value = evaluator.value(self._as_fitted(node))
        if node.text not in self.factor_levels:
            return value if isinstance(value, Basis) else evaluator.numbers(node, value)
        levels = self.factor_levels[node.text]
        factor = evaluator.factor(node, value)
        with evaluator.blaming(node):
            codes = factor.known_codes(levels, "the levels that were fitted")
        return coded(node, replace(factor, codes=codes, levels=levels), self.codings)

    def _by_level(self, node: Node) -> Predictor:
        """A factor with one row for each level. Any other predictor at the typical values."""
        evaluator = Evaluator(Rows(pd.DataFrame([self.typical]), node.columns), self.learnt)
        if (levels := self.factor_levels.get(node.text)) is None:
            value = evaluator.value(self._as_fitted(node))
            return value if isinstance(value, Basis) else np.zeros(1)
        factor = evaluator.factor(self._as_fitted(node))
        return coded(node, replace(factor, codes=np.arange(len(levels), dtype=np.int32), levels=levels), self.codings)

    def _check_against_formula(self) -> None:
        formula = parse(self.formula)
        positions = [position for term in self.terms.values() for position in term]
        if (
            list(self.terms) != [term_label(term) for term in formula.fixed.terms]
            or positions != list(range(formula.fixed.intercept, len(self.names)))
            or {n: len(g.parts) for n, g in self.groupings.items()} != {n: len(p) for n, p in formula.groups.items()}
            or [name for name, _ in groupby(term.factor for term in self.random_terms)] != list(formula.groups)
            or not self.codings.keys() <= self.factor_levels.keys()
            or list(self.parts) != [part for part in PARTS if part in self.parts]
            or not all(
                len(one.columns) == len(one.penalties) and set(one.columns) <= set(positions) for one in self.smooths
            )
            or self.notation not in (1, NOTATION)
            or [effect for term in self.random_terms for effect in term.effects] != list(self.effect_variables)
        ):
            raise damaged("its terms do not fit its formula")


def _factors(wanted: Iterable[str] | None, known: dict[str, Grouping]) -> list[str]:
    return [checked_random_name(name, known, "grouping factor") for name in (known if wanted is None else wanted)]


def total_offset(nodes: Iterable[Node], evaluator: Evaluator) -> Floats:
    offsets = [evaluator.numbers(node) for node in nodes]
    return sum(offsets[1:], offsets[0]) if offsets else np.zeros(evaluator.rows.count)


@contextmanager
def _suspecting_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (IndexError, ValueError) as error:  # only a design that was edited can learn the wrong number of values
        raise damaged("its knots or coefficients do not fit its formula") from error


def _spread(values: Any, rows: Rows, filler: float) -> Any:
    """From the complete rows to all rows."""
    if rows.all_used:
        return values
    spread = np.full((len(rows.used), *values.shape[1:]), filler, dtype=values.dtype, order="F")
    spread[rows.used] = values
    return spread
