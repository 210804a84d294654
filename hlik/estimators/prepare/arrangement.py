"""The part of a fit's preparation that does not depend on the outcome. Refits of one design can share it."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Indices
from hlik.core.design.layout import Layout, arrange
from hlik.core.predictors.directions import directions
from hlik.core.solvers.base import Solver
from hlik.core.solvers.choice import choose_solver
from hlik.estimators.prepare.identifiability import whitening
from hlik.jit.workers import Workers
from hlik.model import Model
from hlik.parameters import PARTS
from hlik.terms import Term


class Arrangement(NamedTuple):
    """Factors are in order of size, the largest first."""

    factors: tuple[str, ...]
    Z_basis: Floats
    layout: Layout
    position: Indices  # of each row in the layout
    group_of_code: Indices
    solver: Solver


def arrange_model(
    model: Model,
    terms: Sequence[Term],
    kept: Integers | None,
    coef_count: int,
    workers: Workers,
    solver: str | None,
    *,
    exact: bool,
) -> Arrangement:
    """For these of its terms, and for the rows `kept` or for all."""
    factors, Z_basis, (layout, position, group_of_code) = lay_out(model, terms, kept, predictors_of(terms))
    chosen = choose_solver(layout, list(factors), coef_count, solver, workers, exact=exact)
    return Arrangement(
        factors=factors,
        Z_basis=Z_basis,
        layout=layout,
        position=position,
        group_of_code=group_of_code,
        solver=chosen,
    )


def lay_out(
    model: Model, terms: Sequence[Term], kept: Integers | None, predictors: Sequence[str]
) -> tuple[tuple[str, ...], Floats, tuple[Layout, Indices, Indices]]:
    """The factors, the basis of Z, and what `arrange` gives. With several predictors, a row for each direction."""
    present, used = {term.factor for term in terms}, slice(None) if kept is None else kept
    levels = dict(sorted((item for item in model.levels.items() if item[0] in present), key=lambda item: -item[1]))
    terms = terms_of(terms, levels)
    rows = len(model.y[used])
    Z_basis, designs = _whiten(terms, used, rows)
    codes, c = [model.groups[name][used] for name in levels], directions(len(predictors))
    if len(c) > 1:
        for f, name in enumerate(levels):
            owners = [predictors.index(term.part) for term in terms if term.factor == name for _ in term.columns]
            Z = designs[f]
            designs[f] = along_directions(np.ones((rows, 1)) if Z is None else Z, c[:, owners])
            codes[f] = codes[f].repeat(len(c))
    return tuple(levels), Z_basis, arrange(rows * len(c), codes, list(levels.values()), designs)


def predictors_of(terms: Iterable[Term]) -> list[str]:
    """The mean's, which is "", and the parts that have random effects."""
    return ["", *(part for part in PARTS if any(term.part == part for term in terms))]


def along_directions(columns: Floats, factors: Floats) -> Floats:
    """Each row once for each direction, times that one's row of `factors`."""
    return (columns[:, None] * factors.astype(columns.dtype)).reshape(len(columns) * len(factors), columns.shape[1])


def terms_of(terms: Sequence[Term], factors: Iterable[str]) -> tuple[Term, ...]:
    return tuple(term for factor in factors for term in terms if term.factor == factor)


def _whiten(terms: tuple[Term, ...], used: slice | Integers, rows: int) -> tuple[Floats, list[Floats | None]]:
    """The basis of Z, and each factor's columns in it; None for an intercept alone."""
    basis, designs, first = np.eye(sum(len(term.columns) for term in terms)), [], 0
    for _, own in groupby(terms, lambda term: term.factor):
        columns: list[Floats | None] = []
        for term in own:
            some, first = slice(first, first + len(term.columns)), first + len(term.columns)
            if term.Z is not None:
                basis[some, some] = whitening(term, Z := term.Z[used])
            columns.append(None if term.Z is None else Z @ basis[some, some])
        if len(columns) > 1:
            ones = np.ones((rows, 1))
            columns = [np.hstack([ones if part is None else part for part in columns])]
        designs.append(columns[0])
    return basis, designs
