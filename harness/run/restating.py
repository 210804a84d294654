"""Restates the estimates of another model in the names and codes of the data set's, and says where they differ."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from harness.run import rows
from harness.run.inputs import used_rows, whole_table
from hlik import Fit, InputError, Model
from hlik.arrays import Floats, Mask
from hlik.formula.notation.algebra import parse
from hlik.parameters import DISPERSION
from methods import Estimates
from scenarios import Dataset
from scenarios.dataset import correlation_labels

EQUAL = 1e-8  # the distance between two columns of length 1
BY_COLUMN = {"coef": (), "se": (), "p_value": (), "coef_interval": (2,)}  # the shape of one coefficient's entry


def restated(answer: Estimates, dataset: Dataset, *, has_table: bool) -> Estimates:
    """A method that was not given the table knows only the model's columns, and the groups' codes as their labels."""
    fitted, model = answer.fitted, dataset.model
    if not isinstance(fitted, Fit | Model):
        raise rows.BadEstimatesError(f"Expected fitted to be a Fit or a Model, but got {type(fitted).__name__}.")
    changes = _others(answer, fitted, model)
    doubts = [] if fitted.link == model.link else [f"the {fitted.link} link in place of the {model.link}"]
    if DISPERSION in dataset.truth.other and DISPERSION in changes["other"] and not _same_family(fitted, model):
        doubts.append(f"the dispersion of the {fitted.distribution.name} family")
    notes = []
    if isinstance(fitted, Fit):
        table = whole_table(dataset) if has_table else pd.DataFrame(dict(model.groups))
        doubts += _other_data(fitted, dataset, table if has_table else None)
        table = table[used_rows(dataset, table)]
        names, recoded = _columns(fitted, model, table) if has_table else ({}, [])
        changes |= _coefficients(answer, fitted, names)
        if recoded := [name for name in recoded if name in dataset.truth.coef]:
            doubts.append(f"another coding of {', '.join(recoded)}")
        effects, unknown = _random_effects(answer, fitted, dataset, table)
        changes |= effects
        notes = [f"The fit has other labels of {factor}, so its effects are not scored." for factor in unknown]
    if doubts:
        notes.append(f"The fit has {', and '.join(doubts)}. So part of its bias may be a difference of meaning.")
    return replace(answer, **changes, warnings=[*notes, *rows.sentences(answer.warnings)])


def _others(answer: Estimates, fitted: Fit | Model, model: Model) -> dict[str, Any]:
    """With the correlations and the dispersion under their labels. Each family's dispersion is a thing of its own."""
    ours, theirs = correlation_labels(model), correlation_labels(fitted)
    labels = {label: ours[pair] for pair, label in theirs.items() if pair in ours}
    if model.distribution.has_dispersion and not _same_family(fitted, model):
        labels[DISPERSION] = f"{DISPERSION} ({fitted.distribution.name})"
    changes: dict[str, Any] = dict.fromkeys(("corr", "corr_se", "dispersion", "dispersion_se"))
    for suffix in rows.SUFFIXES:
        found = rows.other_values(answer, suffix, fitted)
        changes[f"other{suffix}"] = {labels.get(label, label): value for label, value in found.items()}
    return changes


def _same_family(fitted: Fit | Model, model: Model) -> bool:
    return ((fitted.source.log_density if isinstance(fitted, Fit) else None) or fitted.family) == model.family


def _other_data(fit: Fit, dataset: Dataset, table: pd.DataFrame | None) -> Iterator[str]:
    """What the fit's data lack or have changed, as far as that shows without matching the rows."""
    model, y = dataset.model, fit.rows.y
    shorter, longer = sorted((y, model.y), key=len)
    has_other_rows = len(y) != len(model.y) and np.isin(shorter, longer).mean() > 0.5  # each may lack some
    if not (has_other_rows or np.isclose(y.sum(), model.y.sum(), rtol=1e-12, atol=0)):  # summed or reordered rows
        yield "another outcome"
    if model.offset.any() and not parse(fit.formula).offsets:
        yield "no offset"
    if model.weights is not None and fit.rows.given_weights is None:
        yield "no weights"
    yield from (f"no `{name}`" for name in model.parts if name not in fit.design.parts)
    for name, (low, high) in fit.design.ranges.items():
        if table is not None and name in table and pd.api.types.is_numeric_dtype(table[name]):
            ends = float(table[name].min()), float(table[name].max())
            if low < ends[0] or high > ends[1] or (fit.n == len(table) and (low, high) != ends):
                yield f"other values of {name}"


def _coefficients(answer: Estimates, fit: Fit, names: dict[str, str]) -> dict[str, Any]:
    own = list(fit.coef.index)
    renamed = [names.get(name, name) for name in own]
    return {
        field: dict(zip(renamed, rows.by_column(getattr(answer, field), field, own, shape), strict=True))
        for field, shape in BY_COLUMN.items()
    }


def _columns(fit: Fit, model: Model, table: pd.DataFrame) -> tuple[dict[str, str], list[str]]:
    """The model's name for each equal column that the fit names otherwise, and the names whose meaning has changed.

    Where the fit's columns F span some of the model's, X = F T, and the fit estimates Tβ. So a coefficient keeps its
    meaning if its row of T picks out just itself. Columns outside the span are omitted variables, not another coding.
    """
    known = _with_known_levels(fit, table)
    try:
        F = fit.design.fixed_matrix(table[known])
    except InputError:  # it has columns of the method's own making
        return {}, []
    complete = ~np.isnan(F).any(axis=1)
    F, X = F[complete], model.X[known][complete]
    if fit.design.names == model.names and np.array_equal(F, X):
        return {}, []
    names: dict[str, str] = {}
    lengths = np.linalg.norm(X, axis=0)
    for name, column in zip(fit.design.names, F.T, strict=True):
        if name not in model.names:
            is_equal = np.linalg.norm(X - column[:, None], axis=0) < EQUAL * lengths
            taken = {*fit.design.names, *names.values()}
            if free := [other for other in compress(model.names, is_equal) if other not in taken]:
                names[name] = free[0]
    kept = ~np.isin(fit.design.names, fit.aliased)
    return names, _recoded(F[:, kept], [names.get(n, n) for n in compress(fit.design.names, kept)], X, model.names)


def _recoded(F: Floats, fitted: list[str], X: Floats, names: tuple[str, ...]) -> list[str]:
    of_F, of_X = (np.where(lengths > 0, lengths, 1) for lengths in (np.linalg.norm(M, axis=0) for M in (F, X)))
    T = np.linalg.lstsq(F / of_F, X / of_X)[0]
    spanned = np.linalg.norm(F / of_F @ T - X / of_X, axis=0) < EQUAL
    recoded = []
    for name, row, length in zip(fitted, T, of_F, strict=True):
        if name in names:
            own = np.array(names) == name
            if not spanned[own].all() or not np.allclose(row[spanned], (own * length / of_X)[spanned], atol=1e-6):
                recoded.append(name)
    return recoded


def _with_known_levels(fit: Fit, table: pd.DataFrame) -> Mask:
    """A fit to fewer rows may have lost a level of a predictor."""
    known = np.ones(len(table), dtype=bool)
    for name, levels in fit.design.factor_levels.items():
        if name in table and (seen := table[name].isin(levels).to_numpy()).any():
            known &= seen
    return known


def _random_effects(
    answer: Estimates, fit: Fit, dataset: Dataset, table: pd.DataFrame
) -> tuple[dict[str, Any], list[str]]:
    """Those that have a truth, by the model's codes, and the factors whose labels the table does not have."""
    model = dataset.model
    effects = {effect: factor for effect, factor in fit.all_effects.items() if effect in dataset.truth.ranef}
    positions, unknown = {}, []
    for factor in dict.fromkeys(effects.values()):
        position = np.full(model.levels[factor], -1)  # of each of the model's levels among the fit's
        with suppress(InputError):
            position[model.groups[factor]] = fit.design.group_codes(table, [factor])[factor]
        if np.count_nonzero(position >= 0) < min(fit.all_levels[factor], len(np.unique(model.groups[factor]))):
            unknown.append(factor)
        else:
            positions[factor] = position
    shapes = {effect: (fit.all_levels[factor],) for effect, factor in fit.all_effects.items()}
    changes = {}
    for field in ("ranef", "ranef_se"):
        given = dict(zip(shapes, rows.by_name(getattr(answer, field), field, shapes), strict=True))
        changes[field] = {
            effect: np.append(given[effect], np.nan)[positions[factor]]
            for effect, factor in effects.items()
            if factor in positions
        }
    return changes, unknown
