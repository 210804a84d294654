"""From the bars of a formula to the model's random-effects terms."""

from collections.abc import Mapping
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from hlik.errors import InputError
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.matrix import MatrixPlan, Predictor, plan_matrix, unused_contrasts
from hlik.formula.notation.algebra import Bar, TermList, term_label
from hlik.formula.notation.syntax import Node
from hlik.terms import INTERCEPT, Term, effect_name

INTERCEPT_ALONE = MatrixPlan(True, ())


class RandomTerm(NamedTuple):
    """A term whose Z is yet to be made."""

    factor: str
    plan: MatrixPlan
    structure: str
    levels_of: str = ""  # as in `Term`
    notes: tuple[str, ...] = ()

    @property
    def sources(self) -> dict[str, tuple[Node, ...]]:
        """The predictors in each effect's column."""
        effects = (effect_name(self.factor, column) for column in self.plan.names)
        return dict(zip(effects, self.plan.sources, strict=True))

    def on_rows(self, rows: int) -> Term:
        if not self.plan.terms:
            return without_rows(self.factor, (INTERCEPT,), "scalar")
        return Term(
            self.factor,
            Z=self.plan.matrix(rows),
            columns=self.plan.names,
            structure=self.structure,
            levels_of=self.levels_of,
        )


def random_terms(bar: Bar, predictors: Mapping[Node, Predictor]) -> list[RandomTerm]:
    """One term for a bar, unless a double bar holds something with several columns."""
    if not bar.effects.terms:
        return [RandomTerm(bar.factor, INTERCEPT_ALONE, "scalar")]
    if bar.kind != "||":
        structure = {"|": "unstructured", "diag": "diagonal"}.get(bar.kind, bar.kind)
        return [_term(bar, bar.effects, structure, predictors)]

    # lme4 reads (x + f || g) as (1|g) + (0 + x|g) + (0 + f|g). Those with one column make one diagonal term.
    parts = _identifiable_parts(bar, predictors)
    wide = [part for part in parts if part and plan_matrix(TermList(False, (part,)), predictors).width > 1]
    single = TermList(() in parts, tuple(part for part in parts if part and part not in wide))
    terms = [_term(bar, single, "diagonal", predictors)] if len(parts) > len(wide) else []
    for part in wide:
        note = (
            f"In {bar.text}, the effects of {term_label(part)} are still correlated with each other, as in lme4. "
            f"To make every column independent, write {_as_diagonal(bar)}."
        )
        found = _term(bar, TermList(False, (part,)), "unstructured", predictors)
        terms.append(found._replace(notes=(*found.notes, note)))
    return terms


@lru_cache(maxsize=256)
def without_rows(factor: str, columns: tuple[str, ...], structure: str) -> Term:
    """A term that only describes its effects, which is all there is to an intercept."""
    return Term(factor, np.empty((0, len(columns))), columns, structure)


def _term(bar: Bar, part: TermList, structure: str, predictors: Mapping[Node, Predictor]) -> RandomTerm:
    plan = plan_matrix(part, predictors)
    # A number counts no levels, so only factors alone, with all their interactions, have as many columns as cells.
    cells = prod(len(f.levels) if isinstance(f := predictors[node], Factor) else 0 for node in part.predictors)
    levels_of = term_label(part.predictors) if cells == plan.width else ""
    return RandomTerm(
        factor=bar.factor,
        plan=plan,
        structure=structure,
        levels_of=levels_of,
        notes=tuple(unused_contrasts(plan, predictors, bar.text)),
    )


def _identifiable_parts(bar: Bar, predictors: Mapping[Node, Predictor]) -> list[tuple[Node, ...]]:
    """The terms under a double bar, with () for the intercept, less those that another one spans.

    The indicators of a factor f add up to 1, so (0 + f|g) can already take on any variance that (1|g) would add, and
    (0 + x:f|g) any of (0 + x|g). Leaving those out keeps the likelihood, and makes the variances identifiable.
    """
    parts: list[tuple[Node, ...]] = [()] * bar.effects.intercept + list(bar.effects.terms)
    numeric = {part: frozenset(node for node in part if not isinstance(predictors[node], Factor)) for part in parts}
    kept = [a for a in parts if not any(numeric[a] == numeric[b] and set(a) < set(b) for b in parts)]
    first: dict[frozenset[Node], tuple[Node, ...]] = {}
    for part in kept:
        other = first.setdefault(numeric[part], part)
        if other != part:
            raise InputError(
                f"In {bar.text}, {term_label(other)} and {term_label(part)} would each get an effect for every level, "
                f"as in lme4, and their variances cannot be told apart. For independent effects, write "
                f"{_as_diagonal(bar)}."
            )
    return kept


def _as_diagonal(bar: Bar) -> str:
    return "diag" + bar.text.replace(" || ", " | ")
