"""Any table, read with the knots and levels that a fit learnt."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Integers, Mask
from hlik.errors import InputError
from hlik.formula import Design
from hlik.formula.columns.rows import Rows
from hlik.formula.evaluate import Evaluator
from hlik.formula.grouping import Grouping
from hlik.formula.large import LAZY_FROM
from hlik.formula.notation.algebra import columns_of, parse
from hlik.formula.outcome import survival_arguments
from hlik.lazy import LazyMatrix, RowIndex
from hlik.parts import Part
from hlik.result.fitted import FittedModel
from hlik.result.source import used_columns
from hlik.terms import Smooth, Term

OTHER_PLACEHOLDER = 2.0**20  # beyond any cap that a formula may put on a count, and exact in sums


class Covariates(NamedTuple):
    """The right side of the formula on the `used` rows of a table. The other fields are those of `Model`."""

    used: Mask
    X: Floats | LazyMatrix
    offset: Floats
    groups: Mapping[str, Integers]
    terms: tuple[Term, ...]
    parts: Mapping[str, Part]
    smooths: tuple[Smooth, ...]


def covariates(design: Design, frame: pd.DataFrame, wanted: Mask, *, new_groups: bool) -> Covariates:
    """With the fit's knots and levels, on the `wanted` rows that are complete. Groups may be numbered afresh."""
    columns = [name for formula in design.formulas for name in parse(formula).covariates]
    columns += columns_of(chain(*design.group_terms.values()))
    used = wanted & Rows(frame, tuple(dict.fromkeys(columns))).used
    if not used.any():
        raise InputError("The table has no row with a value in every column that the formula uses.")
    table = frame if used.all() else frame[used]
    designs = {name: own.for_new_groups(table) if new_groups else own for name, own in design.predictors.items()}
    design, terms = designs[""], []
    X: Floats | LazyMatrix
    if 8 * len(table) * len(design.names) < LAZY_FROM:
        X = design.fixed_matrix(table)
    else:
        X = LazyMatrix(len(table), len(design.names), partial(_write_rows, design, used_columns(table, design)))
    for name, own in designs.items():
        Z = own.random_matrix(table)
        terms += [replace(t, Z=np.column_stack([Z[e] for e in t.effects]), part=name) for t in own.random_terms]
    return Covariates(
        used=used,
        X=X,
        offset=design.offset(table),
        groups=_fresh_codes(design, table) if new_groups else design.group_codes(table),
        terms=tuple(terms),
        parts={
            name: Part(own.fixed_matrix(table), own.names, own.offset(table)) for name, own in designs.items() if name
        },
        smooths=design.smooths,
    )


def sizes_of(fit: FittedModel, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
    """The trials and the weights of new rows, as a `Model` holds them."""
    design = fit.design
    if design.weights is None and fit.rows.given_weights is not None:
        raise InputError("The weights were an array, so new rows have none. Fit with the name of a column of weights.")
    weights = None if design.weights is None else weights_of(frame, design.weights)
    trials = trials_of(design, frame)
    if fit.rows.proportions and weights is not None:
        trials, weights = weights, None
    if ((trials < 0) | (np.abs(trials - np.rint(trials)) > 1e-7 * trials)).any():
        raise InputError("The numbers of trials in the new rows must be whole and not negative.")
    return trials, weights


def trials_of(design: Design, frame: pd.DataFrame) -> Floats:
    """The sum of a cbind outcome's two parts, and NaN where it is unknown. Any other outcome has one trial.

    A value that the sum does not depend on may be missing, as `cases` may in cbind(cases, size - cases).
    """
    outcome = parse(design.formula).outcome
    if not outcome.calls("cbind"):
        return np.ones(len(frame))
    labels = set(map(str, frame.columns))
    known = {name: Rows(frame, [name]) for name in outcome.columns if name in labels}
    gaps = [name for name in outcome.columns if name not in known or not known[name].all_used]

    def total(placeholders: dict[str, float]) -> Floats:
        columns: dict[str, Any] = {name: rows.series(name) for name, rows in known.items()}
        for name, value in placeholders.items():
            columns[name] = columns[name].astype(object).where(known[name].used, value) if name in known else value
        rows = Rows(pd.DataFrame(columns, index=frame.index), outcome.columns)
        return np.sum([Evaluator(rows, design.learnt).numbers(part) for part in outcome.arguments], axis=0)

    if not len(frame):
        return np.empty(0)
    ones = dict.fromkeys(gaps, 1.0)
    trials = total(ones)
    needs = {name: ~np.isclose(total(ones | {name: OTHER_PLACEHOLDER}), trials, rtol=1e-9, atol=1e-6) for name in gaps}
    if lacking := [name for name in gaps if needs[name].all()]:
        raise InputError(
            f"The numbers of trials in {outcome.text} depend on {' and '.join(map(repr, lacking))}, and the table has "
            "no such values. Only the sum of the two parts is used, so a planned study can give all as failures."
        )
    for rows in needs.values():
        trials[rows] = np.nan
    return trials


def entries_of(design: Design, frame: pd.DataFrame) -> Floats:
    """The start in Surv(start, stop, status), and NaN where it is missing. Without one, rows are at risk from zero."""
    start, entries = survival_arguments(parse(design.formula).outcome)[0], np.zeros(len(frame))
    if start is not None:
        rows = Rows(frame, start.columns)
        entries[rows.used], entries[~rows.used] = Evaluator(rows, design.learnt).numbers(start), np.nan
    if (entries < 0).any():
        raise InputError("The starts of the new rows must not be negative.")
    return entries


def weights_of(frame: pd.DataFrame, name: str) -> Floats:
    if name not in frame:
        raise InputError(f"The new rows have no column {name!r}, which holds the weights.")
    weights = pd.to_numeric(frame[name], errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    if (frame[name].notna() & ~(np.isfinite(weights) & (weights >= 0))).any():
        raise InputError(f"The weights in column {name!r} of the new rows must be finite numbers from 0 up.")
    return weights


def _fresh_codes(design: Design, frame: pd.DataFrame) -> dict[str, Integers]:
    """A code for each label that occurs, whether or not it was fitted."""
    return {
        factor: Grouping.of(list(map(Evaluator(Rows(frame, columns_of(parts)), design.learnt).factor, parts)))[1]
        for factor, parts in design.group_terms.items()
    }


def _write_rows(design: Design, frame: pd.DataFrame, rows: RowIndex, out: Floats) -> None:
    out[:] = design.fixed_matrix(frame.iloc[rows])
