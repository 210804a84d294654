"""From a `Model` to a `Problem`."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from hlik import support
from hlik.arrays import Floats, Integers
from hlik.core import heuristics
from hlik.core.design.block import Indices
from hlik.core.design.layout import Layout, scatter
from hlik.core.laplace.data import Data, Response, cut_into_chunks
from hlik.core.predictors.by_row import ByRow
from hlik.core.predictors.directions import AlongDirections, directions
from hlik.core.predictors.priors import WithPriors
from hlik.errors import NotEstimableError
from hlik.estimators.prepare.arrangement import along_directions, arrange_model, lay_out, predictors_of, terms_of
from hlik.estimators.prepare.identifiability import BINARY, refuse_unidentified, residual_of
from hlik.estimators.prepare.parts import Escape, informative_rows, screen_with_parts
from hlik.estimators.prepare.priors import priors_of, with_prior_rows
from hlik.estimators.prepare.problem import Problem, Scales
from hlik.estimators.prepare.screening import Screened, screen
from hlik.estimators.prepare.smooths import with_penalized_columns
from hlik.families.derivatives import LOGLIK_BY_PHI, WEIGHT, WEIGHT_SLOPE
from hlik.features import OTHER_DISTRIBUTIONS
from hlik.jit.workers import Workers
from hlik.model import Model
from hlik.parameters import ZERO
from hlik.reuse import design_key, designs_in_use
from hlik.terms import Term

NO_ESCAPES: Mapping[str, Escape] = MappingProxyType({})
LEAST_INFORMATION = 0.01  # of a row, on a part's predictor. A sample may have missed the rows that inform a column


def prepare(
    model: Model,
    workers: Workers,
    solver: str | None = None,
    *,
    exact: bool = False,
    keep_outliers: bool = False,
    escapes: Mapping[str, Escape] = NO_ESCAPES,
    second_start: bool = False,
) -> Problem:
    """`exact` rules out the iterative solver. A part is held at its limit in the rows of its `escapes`."""
    family, designs = model.distribution, designs_in_use.get()
    family.begin_fit()
    if model.parts:
        screened = screen_with_parts(model, escapes, second_start)
    else:
        family = (
            family.for_search(model.y, model.exposure) if not family.is_orthogonal and model.has_intercept else family
        )
        screened = screen(model, family, keep_outliers=keep_outliers)
    _refuse_far_means(model, screened)
    # A part that is at its limit in every row has no variance.
    idle = [name for name, escape in escapes.items() if escape.side[informative_rows(model, screened, name)].all()]
    terms = tuple(term for term in model.terms if term.part not in idle)
    c = directions(len(predictors := predictors_of(terms)))
    while True:
        screened, penalty = with_penalized_columns(model, screened)
        kept, coef_count, key, known = screened.used(len(model.y)), screened.basis.shape[1], None, None
        if designs and kept is None and isinstance(model.fixed, np.ndarray):
            known = designs.find(key := design_key(model, coef_count, solver, exact, idle))
        arrangement = known or arrange_model(model, terms, kept, coef_count, workers, solver, exact=exact)
        position = arrangement.position if len(c) == 1 else arrangement.position[:: len(c)] // np.uint32(len(c))
        X, offset, response, outlying = _sort_rows(model, screened, kept, position, workers)
        if not len(outlying):
            break
        screened = screen(model, family, outlying, keep_outliers=keep_outliers)
    factors, Z_basis, layout, _, group_of_code, chosen = arrangement
    terms, family, scales = terms_of(terms, factors), screened.family, _scales(model, screened, predictors[1:])
    if not known:
        if len(c) == 1:
            refuse_unidentified(terms, layout, X[:, : screened.sample.X.shape[1]], residual_of(model, response.weights))
        else:
            _refuse_unidentified_by_predictor(model, screened, terms, predictors)
        if designs and key and chosen.is_exact:  # the iterative solver changes as it is used
            designs.keep(key, arrangement)
    constant = family.constant(*response)
    if terms and support.POOLED_TRIALS.serves(family, model.features):
        layout, X, offset, response, group_of_code = _pool_equal_rows(layout, X, offset, response, group_of_code)
    if len(c) > 1:
        assert isinstance(family, ByRow)
        family = AlongDirections(family, predictors[1:], unit := scales.variance**0.5)
        Z_basis = Z_basis / [unit if term.part else 1.0 for term in terms for _ in term.columns]
        X, offset = along_directions(X, c[:, :1]), along_directions(offset[:, None], c[:, :1]).ravel()
        y, matrix, weights = response.repeated(len(c))
        response = Response(y, np.column_stack([matrix, np.arange(len(y)) % len(c)]), weights)
    if priors := priors_of(terms):
        family = WithPriors(family, priors, reads_matrix=response.trials.ndim == 2)
        layout, X, offset, response = with_prior_rows(priors, layout, X, offset, response)
    data = Data(
        layout=layout,
        response=response,
        family=family,
        constant=constant,
        max_step=scales.max_step,
        solver=chosen,
        workers=workers,
        chunks=cut_into_chunks(layout, X, response, chosen),
        penalty=penalty,
    )
    return Problem(
        model=model,
        screened=screened,
        factors=factors,
        terms=terms,
        Z_basis=Z_basis,
        group_of_code=group_of_code,
        data=data,
        X=X,
        offset=offset,
        scales=scales,
        escapes=escapes,
    )


def _refuse_far_means(model: Model, screened: Screened) -> None:
    """If the link lets the likelihood rise without end as some means leave their range."""
    family, sample = model.distribution, screened.sample
    if family.mean_range is not None and family.takes_trials:
        means = family.link.inverse(sample.offset + sample.X @ screened.glm.coef)
        if not np.abs(means - 0.5).max() < heuristics.FAR_MEAN:
            raise NotEstimableError(
                f"Under the {family.link.name} link, the fitted probability leaves its range of 0 to 1 in rows whose "
                "outcomes are all alike. Use the logit link, and averages() for risk differences and ratios."
            )


def _refuse_unidentified_by_predictor(
    model: Model, screened: Screened, terms: tuple[Term, ...], predictors: list[str]
) -> None:
    """Their effects are independent, so each predictor is tested by itself."""
    for name in predictors:
        if not (own := tuple(term for term in terms if term.part == name)):
            continue
        factors, _, (layout, position, _) = lay_out(model, own, None, [name])
        order = np.argsort(position)
        weights = None if model.weights is None else model.weights[order]
        if name:
            X, residual = model.parts[name].X[order], BINARY if name == ZERO else None
        else:
            X, residual = (
                model.fixed[order] @ screened.basis[:, : screened.sample.X.shape[1]],
                residual_of(model, weights),
            )
        refuse_unidentified(terms_of(own, factors), layout, X, residual)


def _sort_rows(
    model: Model, screened: Screened, used: Integers | None, position: Indices, workers: Workers
) -> tuple[Floats, Floats, Response, Integers]:
    """X in the screened basis, the offset and the response; and the outlying rows that the screening has not seen."""
    shape = len(position), screened.basis.shape[1]
    X = np.empty(shape, dtype=np.float32 if shape[0] * shape[1] > heuristics.LARGEST_DOUBLE else np.float64)
    sources = [screened.offset if screened.offset.any() else None, model.y, screened.trials, model.weights]
    targets = [None if source is None else np.empty((len(X), *source.shape[1:])) for source in sources]
    outlying: list[Integers] = [np.empty(0, dtype=np.intp)]

    def copy(first: int) -> None:
        some = slice(first, first + heuristics.BLOCK_ROWS)
        rows, target = some if used is None else used[some], position[some]
        whitened = model.fixed[rows] @ screened.basis
        scatter(whitened, target, X)
        if screened.may_miss_outliers and np.vdot(whitened, whitened) > heuristics.OUTLYING**2:
            found = first + np.flatnonzero(np.abs(whitened).max(axis=1) > heuristics.OUTLYING)
            outlying.append(found if used is None else used[found])
        for source, values in zip(sources, targets, strict=True):
            if source is not None and values is not None:
                scatter(np.array(source[rows], order="C").reshape(len(target), -1), target, values.reshape(len(X), -1))

    workers.sweep(copy, range(0, len(X), heuristics.BLOCK_ROWS))
    offset, y, trials, weights = targets
    assert y is not None
    offset = np.zeros(len(X)) if offset is None else offset
    if model.parts:  # it is read by column
        trials = np.asfortranarray(trials)
    return X, offset, Response(y, y if trials is None else trials, weights), np.concatenate(outlying)


def _pool_equal_rows(
    layout: Layout, X: Floats, offset: Floats, response: Response, group_of_code: Indices
) -> tuple[Layout, Floats, Floats, Response, Indices]:
    """If no covariate varies within a cell, its binomial rows are one row with more trials."""
    cells, cell_of_row = layout.cells()
    member = np.empty(cells.rows, dtype=np.intp)
    member[cell_of_row] = np.arange(layout.rows)
    twin = member[cell_of_row]
    if not all(np.array_equal(column, column[twin]) for column in (offset, *X.T[::-1])):
        return layout, X, offset, response, group_of_code
    pooled, position, new_group = cells.rearranged()  # the groups' sizes have changed
    member[position], pooled_row = member.copy(), position[cell_of_row]
    y, trials = np.bincount(pooled_row, response.y), np.bincount(pooled_row, response.trials)
    return pooled, X[member], offset[member], Response(y, trials, None), new_group[group_of_code]


def _scales(model: Model, screened: Screened, with_effects: list[str]) -> Scales:
    """`with_effects` are the parts that have random effects. Those are in the units of the mean's."""
    derivatives, share = screened.glm.derivatives, screened.sample.share
    row_information = share @ np.abs(derivatives[WEIGHT]) / share.sum()
    of_family = derivatives[LOGLIK_BY_PHI::3] ** 2 @ share
    variance, distance, of_parts = 1.0, 1.0, {}
    if model.distribution.eta_has_units:
        # The distance over which W changes by a factor of e, which is infinite for the Gaussian.
        distance = np.sqrt((share @ derivatives[WEIGHT] ** 2) / (share @ derivatives[WEIGHT_SLOPE] ** 2))
        variance = min(1.0 / row_information, distance**2)
    if isinstance(screened.family, ByRow):
        for name, (_, span) in screened.family.spans.items():
            of_family[span] = np.maximum(of_family[span], LEAST_INFORMATION * share.sum())
            of_parts[name] = (of_family[span].mean() / share.sum() if span.stop > span.start else 1.0) / variance
    return Scales(
        variance=variance,
        max_step=heuristics.MAX_ETA_STEP
        * (variance**0.5 if with_effects or OTHER_DISTRIBUTIONS in model.features else distance),
        row_information=row_information,
        family_information=of_family,
        part_information=of_parts,
    )
