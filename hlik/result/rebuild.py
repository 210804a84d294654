"""A fit's `Model` again, from the table that the fit kept or from one that the user passes."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Mask
from hlik.errors import InputError, NotEstimableError
from hlik.families import LogDensity
from hlik.formula import Built, as_frame, build
from hlik.formula.columns.labels import as_levels, match
from hlik.formula.notation.algebra import parse
from hlik.model import Model
from hlik.parameters import ZERO
from hlik.result.fitted import FittedModel
from hlik.result.new_rows import covariates
from hlik.result.rows import FittedRows
from hlik.result.source import snapshot

Fitted = TypeVar("Fitted", bound=FittedModel)

ETA_TOLERANCE = 1e-6  # relative to the largest η; covariates that went through single precision pass


def rebuild(fit: FittedModel, data: Any = None) -> Built:
    """The model that was fitted. `data` must hold the same rows, in any order."""
    if data is None and fit.source.simulated is not None:
        return fit.source.simulated
    if data is not None or fit.source.table_is_foreign:
        frame = as_frame(fit.source.table if data is None else data)
        return on_table(fit, frame, given_weights(fit, len(frame)))
    table = table_of(fit)
    try:
        weights = given_weights(fit, len(table))
        built = build(fit.formula, table, family=family_of(fit), link=fit.link, weights=weights, **fit.design.keywords)
        _check_rows(fit, built)
    except InputError as error:
        raise InputError(
            "The arrays behind the fitted table have been changed since the fit. Pass the original as `data=`."
        ) from error
    return built


def table_of(fit: FittedModel) -> pd.DataFrame:
    if fit.source.table is None:
        raise InputError("A saved fit does not hold its covariates. Pass the table that it was fitted to as `data=`.")
    return fit.source.table


def with_table(fit: Fitted, data: Any) -> Fitted:
    """The fit with `data` as its table, once that is known to hold the fitted rows. None changes nothing."""
    if data is None:
        return fit
    table = snapshot(data)
    rebuild(fit, table)
    return replace(fit, source=replace(fit.source, table=table, table_is_foreign=True))


def used_rows(fit: FittedModel) -> Mask:
    """Which rows of its table were fitted."""
    return rebuild(fit).used if fit.source.table_is_foreign else fit.rows.used


def on_table(fit: FittedModel, frame: pd.DataFrame, weights: str | Floats | None) -> Built:
    """Read with the fit's own design, so that the order of levels and the types of labels do not matter."""
    design, family = fit.design, family_of(fit)
    try:
        outcome, zero = f"{parse(fit.formula).outcome.text} ~ 1", "~ 1" if ZERO in design.parts else None
        left = build(outcome, frame, family=family, link=fit.link, weights=weights, zero=zero, cuts=design.cuts)
        right = covariates(design, frame, left.used, new_groups=False)
        if (count := int(right.used.sum())) != fit.n:
            raise InputError(f"It has {count:,} complete rows, and the fit has {fit.n:,}.")
        if unknown := [factor for factor, codes in right.groups.items() if codes.min() < 0]:
            raise InputError(f"It has other levels of {unknown[0]}.")
        rows = right.used[left.used]
        y, trials = left.model.y[rows], left.model.trials[rows]
        if left.design.event not in (None, design.event) and design.event is not None:
            y = trials - y  # the outcome's two labels are in the other order
        if design.categories:  # it may have more, in rows that are not complete
            y = match(as_levels(left.design.categories), as_levels(design.categories))[y.astype(np.intp)]
        given = None if left.weights is None else left.weights[rows]
        prior = None if left.model.weights is None else given
        model = Model(
            y,
            right.X,
            right.groups,
            family,
            offset=right.offset,
            trials=trials,
            names=design.names,
            link=fit.link,
            terms=right.terms,
            weights=prior,
            parts=right.parts,
            times=None if left.model.times is None else left.model.times[rows],
            cuts=design.cuts,
            categories=design.categories,
            smooths=right.smooths,
        )
        built = Built(
            model=model, design=design, index=frame.index, used=right.used, missing={}, notes=(), weights=given
        )
        _check_rows(fit, built)
    except (InputError, NotEstimableError) as error:
        raise InputError(f"`data` is not the table that this model was fitted to. {error}") from error
    return built


def same_rows(first: list[Floats], second: list[Floats], tolerance: float = 0.0) -> bool:
    """Whether two lists of columns hold the same rows, in any order. The tolerance is for the last column."""

    def equal(a: list[Floats], b: list[Floats]) -> bool:
        pairs = zip(a, b, [0.0] * (len(a) - 1) + [tolerance], strict=True)
        return all(np.array_equal(x, y) or np.allclose(x, y, rtol=1e-12, atol=atol) for x, y, atol in pairs)

    def in_order(columns: list[Floats]) -> list[Floats]:
        order = np.lexsort(columns[::-1])
        return [column[order] for column in columns]

    return len(first[0]) == len(second[0]) and (equal(first, second) or equal(in_order(first), in_order(second)))


def _check_rows(fit: FittedModel, built: Built) -> None:
    """The fit's estimates must give each row the η that it had, which every covariate, offset and group enters."""
    has_names = all(built.model.parts[name].names == part.names for name, part in fit.design.parts.items())
    if not has_names or built.model.names != fit.design.names or built.model.levels != fit.all_levels:
        raise InputError("Its factors have other levels.")
    before, now = fit.rows, FittedRows.of(built, fit.solution)
    if not same_rows(before.observed, now.observed):
        raise InputError("Its outcomes or weights differ.")
    for old, new in zip((before.eta, *before.parts.values()), (now.eta, *now.parts.values()), strict=True):
        if not same_rows([*before.observed, old], [*now.observed, new], ETA_TOLERANCE * float(np.abs(old).max())):
            raise InputError("Its covariates, offsets or groups differ.")


def family_of(fit: FittedModel) -> str | LogDensity:
    if fit.source.log_density is not None:
        return fit.source.log_density
    if fit.distribution.is_custom:
        raise InputError("A saved fit does not hold its log-density, so it cannot be refitted. Call hlik.fit again.")
    return fit.family


def given_weights(fit: FittedModel, rows: int) -> str | Floats | None:
    """Their column, or else the array that was given, for a table of the input's rows or of those that were used."""
    given = fit.rows.given_weights
    if fit.design.weights is not None or given is None:
        return fit.design.weights
    if rows == len(fit.rows.used):
        return fit.rows.aligned(given, "weights").to_numpy()
    if rows != fit.n:
        raise InputError(f"`data` has {rows:,} rows, and this model was fitted to a table of {len(fit.rows.used):,}.")
    return given
