"""The part of a fit's preparation that does not depend on the outcome. Refits of one design can share it."""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Indices
from hlik.core.design.layout import Layout, arrange
from hlik.core.solvers.base import Solver
from hlik.core.solvers.choice import choose_solver
from hlik.estimators.prepare.identifiability import whitening
from hlik.jit.workers import Workers
from hlik.model import Model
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
    model: Model, kept: Integers | None, coef_count: int, workers: Workers, solver: str | None, *, exact: bool
) -> Arrangement:
    """For the rows `kept`, or for all."""
    levels, used = dict(sorted(model.levels.items(), key=lambda item: -item[1])), slice(None) if kept is None else kept
    Z_basis, designs = _whiten(terms_of(model, levels), used)
    codes = [model.groups[name][used] for name in levels]
    layout, position, group_of_code = arrange(len(model.y[used]), codes, list(levels.values()), designs)
    del designs
    chosen = choose_solver(layout, list(levels), coef_count, solver, workers, exact=exact)
    return Arrangement(
        factors=tuple(levels),
        Z_basis=Z_basis,
        layout=layout,
        position=position,
        group_of_code=group_of_code,
        solver=chosen,
    )


def terms_of(model: Model, factors: Iterable[str]) -> tuple[Term, ...]:
    return tuple(term for factor in factors for term in model.terms if term.factor == factor)


def _whiten(terms: tuple[Term, ...], used: slice | Integers) -> tuple[Floats, list[Floats | None]]:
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
            ones = np.ones((len(Z), 1))
            columns = [np.hstack([ones if part is None else part for part in columns])]
        designs.append(columns[0])
    return basis, designs
