"""From the bars of a formula to the model's random-effects terms."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hlik.errors import InputError
from hlik.formula.factor import Factor
from hlik.formula.matrix import Predictor, lay_out, unused_contrasts
from hlik.formula.syntax import Node
from hlik.formula.terms import Bar, TermList, term_label
from hlik.terms import INTERCEPT, Term


class RandomTerm(NamedTuple):
    term: Term
    sources: dict[str, tuple[Node, ...]]  # effect -> the predictors in its column
    notes: tuple[str, ...] = ()


def random_terms(bar: Bar, predictors: Mapping[Node, Predictor], rows: int) -> list[RandomTerm]:
    """One term for a bar, unless a double bar holds something with several columns."""
    if not bar.effects.terms:
        return [RandomTerm(without_rows(bar.factor, (INTERCEPT,), "scalar"), {bar.factor: ()})]
    if bar.kind != "||":
        return [_term(bar, bar.effects, "diagonal" if bar.kind == "diag" else "unstructured", predictors, rows)]

    # lme4 reads (x + f || g) as (1|g) + (0 + x|g) + (0 + f|g). Those with one column make one diagonal term.
    parts = _identifiable_parts(bar, predictors)
    wide = [part for part in parts if part and lay_out(TermList(False, (part,)), predictors).width > 1]
    single = TermList(() in parts, tuple(part for part in parts if part and part not in wide))
    terms = [_term(bar, single, "diagonal", predictors, rows)] if len(parts) > len(wide) else []
    for part in wide:
        note = (
            f"In {bar.text}, the effects of {term_label(part)} are still correlated with each other, as in lme4. "
            f"To make every column independent, write {_as_diagonal(bar)}."
        )
        found = _term(bar, TermList(False, (part,)), "unstructured", predictors, rows)
        terms.append(found._replace(notes=(*found.notes, note)))
    return terms


@lru_cache(maxsize=256)
def without_rows(factor: str, columns: tuple[str, ...], structure: str) -> Term:
    """A term that only describes its effects, which is all there is to an intercept."""
    return Term(factor, np.empty((0, len(columns))), columns, structure)


def _term(bar: Bar, part: TermList, structure: str, predictors: Mapping[Node, Predictor], rows: int) -> RandomTerm:
    layout = lay_out(part, predictors)
    term = Term(bar.factor, layout.matrix(rows), layout.names, structure)
    notes = tuple(unused_contrasts(layout, predictors, bar.text))
    return RandomTerm(term, dict(zip(term.effects, layout.sources, strict=True)), notes)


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
