"""The rows that stand for the distribution of random intercepts that are not normal. See `core.predictors.priors`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.layout import Layout
from hlik.core.laplace.data import Response
from hlik.core.predictors.priors import Prior
from hlik.distributions import DISTRIBUTIONS, NORMAL
from hlik.terms import Term


def priors_of(terms: Sequence[Term]) -> list[Prior]:
    effects = [effect for term in terms for effect in term.effects]
    return [
        Prior(effects.index(term.factor), DISTRIBUTIONS[term.distribution], term.parameters[1:])
        for term in terms
        if term.distribution != NORMAL
    ]


def with_prior_rows(
    priors: Sequence[Prior], layout: Layout, X: Floats, offset: Floats, response: Response
) -> tuple[Layout, Floats, Floats, Response]:
    """Each new row is a copy of one of its level's, with all of its design but that effect set to zero.

    So no group touches a new column, and the solver stays as it is. A level without rows needs none.
    """
    k, sizes = layout.widths[0], np.diff(layout.starts)
    copied = [
        layout.starts[:-1][sizes > 0] if effect < k else np.unique(layout.columns[:, effect - k], return_index=True)[1]
        for effect, _, _ in priors
    ]
    source: Integers = np.concatenate([np.arange(layout.rows), *copied], dtype=np.intp)
    kind = np.arange(len(priors) + 1).repeat([layout.rows, *map(len, copied)])
    order = np.argsort(source, kind="stable")
    source, kind = source[order], kind[order]
    layout_of_all = replace(
        layout, starts=source.searchsorted(layout.starts).astype(np.uint32), columns=layout.columns[source]
    )
    if (width := sum(layout.widths)) > 1:
        of_groups = np.ones((layout.rows, k)) if layout.Z_group is None else layout.Z_group
        Z = np.hstack([of_groups, np.ones(layout.columns.shape) if layout.Z_other is None else layout.Z_other])[source]
        for n, prior in enumerate(priors, 1):
            Z[kind == n] = np.arange(width) == prior.effect
        has_ones = layout.Z_group is None and all(prior.effect == 0 for prior in priors)
        layout_of_all = replace(layout_of_all, Z_group=None if has_ones else Z[:, :k].copy(), Z_other=Z[:, k:].copy())
    X, (y, trials, weights) = X[source], response.of(source)
    X[kind > 0] = 0.0
    matrix = np.asfortranarray(np.column_stack([trials, kind]))
    return layout_of_all, X, offset[source] * (kind == 0), Response(y, matrix, weights)
