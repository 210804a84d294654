"""From the bars of a formula to the model's random-effects terms."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple, cast

import numpy as np

from hlik.covariance import BY_NAME
from hlik.distributions import DISTRIBUTIONS, NORMAL
from hlik.errors import InputError, check_choice, checked_random_name
from hlik.formula.columns.factor import Codes, Factor
from hlik.formula.columns.labels import as_levels
from hlik.formula.columns.matrix import MatrixPlan, Predictor, plan_matrix, unused_contrasts
from hlik.formula.columns.values import as_factor
from hlik.formula.evaluate import Evaluator
from hlik.formula.grouping import Grouping
from hlik.formula.notation.algebra import Bar, TermList, term_label
from hlik.formula.notation.syntax import Node
from hlik.formula.visits import in_order, times_of
from hlik.terms import WRITTEN_AS_BARS, Term, check_size, effect_name, marks_visits, repeated_visit

INTERCEPT_ALONE = MatrixPlan(True, ())


class RandomTerm(NamedTuple):
    """A term whose Z is yet to be made."""

    factor: str
    plan: MatrixPlan
    structure: str
    levels_of: str = ""  # as in `Term`
    notes: tuple[str, ...] = ()
    times: tuple[float, ...] = ()

    @property
    def sources(self) -> dict[str, tuple[Node, ...]]:
        """The predictors in each effect's column."""
        effects = (effect_name(self.factor, column) for column in self.plan.names)
        return dict(zip(effects, self.plan.sources, strict=True))

    def on_rows(self, rows: int) -> Term:
        if not self.plan.terms:
            return _intercept(self.factor)
        return Term(
            self.factor,
            Z=self.plan.matrix(rows),
            columns=self.plan.names,
            structure=self.structure,
            levels_of=self.levels_of,
            times=self.times,
        )


def random_terms(bar: Bar, predictors: Mapping[Node, Predictor], evaluator: Evaluator) -> list[RandomTerm]:
    """One term for a bar, unless a double bar holds something with several columns."""
    if not bar.effects.terms:
        return [RandomTerm(bar.factor, INTERCEPT_ALONE, "scalar")]
    if bar.kind in BY_NAME and BY_NAME[bar.kind].is_serial:
        return [_serial_term(bar, predictors, evaluator)]
    if bar.kind != "||":
        term = _term(bar, bar.effects, "unstructured" if bar.kind == "|" else bar.kind, predictors)
        if term.plan.width == 1 and term.structure not in WRITTEN_AS_BARS:
            raise InputError(
                f"{bar.text} has only one effect, a slope, so it has no structure. For an effect at each value, write "
                f"factor({term.plan.names[0]})."
            )
        return [term]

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


def without_rows(term: Term) -> Term:
    """A term that only describes its effects, under the names of its own predictor."""
    return term if term.Z is None and not term.part else replace(term, Z=np.empty((0, len(term.columns))), part="")


def read_distributions(given: Any, factors: list[str]) -> dict[str, str]:
    """By factor, those of the argument `ranef_family`. One name is for all the `factors`."""
    if not (isinstance(given, Mapping) or (isinstance(given, str) and factors)):
        raise InputError("`ranef_family` needs a random intercept and a name for it, as in {'clinic': 'gamma'}.")
    names = dict.fromkeys(factors, given) if isinstance(given, str) else dict(given)
    for name in names.values():
        check_choice("distribution of random effects", name, [NORMAL, "gaussian", *DISTRIBUTIONS])
    return names


def with_distributions(terms: list[Term], given: Any) -> list[Term]:
    factors = list(dict.fromkeys(term.factor for term in terms if not term.part))
    for factor, name in read_distributions(given, factors).items():
        checked_random_name(factor, factors, "grouping factor")
        if name not in DISTRIBUTIONS:
            continue
        if not (own := [term for term in terms if term.effects == (factor,)]):
            raise InputError(
                f"The {name} effects of {factor!r} need an intercept that is a term by itself. A normal slope can "
                f"stand beside it, as in (1|{factor}) + (0 + x|{factor})."
            )
        terms = [replace(term, distribution=name) if term in own else term for term in terms]
    return terms


def with_residual(terms: list[Term], codes: Mapping[str, Codes], groupings: Mapping[str, Grouping]) -> list[Term]:
    """For dispersion="~0". The residual is the term with an effect for each visit that has the most effects in all."""
    candidates = [term for term in terms if term.levels_of and marks_visits(term.Z) and not term.part]
    if not candidates:
        raise InputError(
            "With dispersion='~0', a term such as us(0 + visit|id) is the covariance of the residuals, and the formula "
            "has none. It needs `0 +`, and visits that are a factor, as in factor(week). For one dispersion in all "
            "rows, leave `dispersion` out."
        )
    term = max(candidates, key=lambda term: len(term.columns) * len(groupings[term.factor].labels))
    assert term.Z is not None
    if (row := repeated_visit(term.Z, codes[term.factor])) is not None:
        subject = groupings[term.factor].labels[codes[term.factor][[row]]].tolist()[0]
        visit = term.columns[int(term.Z[row].argmax())].removeprefix(term.levels_of)
        raise InputError(
            f"{term.factor} {subject!r} has several rows with {term.levels_of} = {visit}, and correlated residuals "
            "allow one for each visit. Remove or average the repeats. If they are different subjects, as at two sites, "
            "group by both, as in site:id. If they are replicates, leave out dispersion='~0'."
        )
    return [replace(term, is_residual=True) if other is term else other for other in terms]


@lru_cache(maxsize=256)
def _intercept(factor: str) -> Term:
    return Term(factor)


def _serial_term(bar: Bar, predictors: Mapping[Node, Predictor], evaluator: Evaluator) -> RandomTerm:
    """It has an effect for each visit, even if those are numbers, in the order that it learns from the fitted rows."""
    (node,), takes_times = bar.effects.predictors, BY_NAME[bar.kind].times is not None
    with evaluator.blaming(node):
        given = as_factor(predictors[node])

        def choose() -> list[Any]:
            if len(given.levels) < 2:
                raise InputError(f"{bar.text} needs at least two values of {node.text}.")
            check_size(bar.factor, len(given.levels), bar.kind, levels=1, rows=len(given.codes))
            if takes_times:
                return times_of(node, given)[0].tolist()
            return in_order(node, given, evaluator).tolist()

        levels = as_levels(cast(list[Any], evaluator.learn(f"{bar.kind}({node.text})", choose)))
        visits = Factor(given.known_codes(levels, f"those at which {bar.text} has an effect"), levels)
    term = _term(bar, bar.effects, bar.kind, {node: visits})
    return term._replace(times=times_of(node, visits)[1]) if takes_times else term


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
