"""The hypotheses of type 2 and type 3 tests, which do not depend on how the factors are coded.

A factor's columns split into their mean over its levels, and their orthonormal contrasts. So a term's part of η splits
into the effects of an analysis of variance with equal weights: one for each subset of its factors, times its numbers.
An effect is a linear function of β, and belongs to the first term that gives it. Type 3 tests that a term's effects are
zero. Type 2 tests the part of them that is uncorrelated with those of the terms that contain it, as car::Anova does.
"""

from functools import reduce
from itertools import compress, product
from typing import NamedTuple

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.formula import Design
from hlik.formula.columns.values import Basis
from hlik.formula.notation.algebra import term_label
from hlik.result.fitted import FittedModel

ROUNDING = 1e-12  # of a column's largest entry


class Hypothesis(NamedTuple):
    contrasts: Floats
    notes: list[str]


def term_hypotheses(fit: FittedModel, type: int) -> dict[str, Hypothesis]:
    if type not in (2, 3):
        raise InputError(f"The type of test must be 2 or 3, not {type!r}. Without one, terms are tested as coded.")
    effects, found = _effects_by_term(fit.design), {}
    parts = fit.design.term_predictors
    for term, own in effects.items():
        larger = np.vstack([own[:0], *(effects[other] for other in parts if parts[term] < parts[other] and type == 2)])
        whole, given = np.vstack([larger, own]), _estimable(fit, larger)
        # Of the combinations that have an estimate, those that the larger terms do not give by themselves.
        weights = _estimable(fit, whole)
        if len(given):
            weights = scipy.linalg.null_space(given @ weights[:, : len(larger)].T).T @ weights
        contrasts = _uncorrelated(fit, weights @ whole, given @ larger)
        notes = []
        if len(contrasts) < len(own):
            notes.append(
                f"The data can estimate only {len(contrasts)} of its {len(own)} contrasts, as when a cell is empty."
            )
        if fit.aliased and fit.aliasing is None:
            notes.append("The fit has aliased columns, and its file does not say whether the test depends on them.")
        found[term] = Hypothesis(contrasts, notes)
    return found


def _effects_by_term(design: Design) -> dict[str, Floats]:
    """The rows that give each term's effects from β. The overall mean belongs to none."""
    effects: dict[frozenset[str], Floats] = {}
    owners: dict[frozenset[str], str] = {}
    for term, bases, positions in design.coding_plan().terms:
        splits = [_split(basis, node.text in design.factor_levels) for node, basis in zip(term, bases, strict=True)]
        for choice in product(*splits):
            key = frozenset(compress((node.text for node in term), (varies for varies, _ in choice)))
            rows = reduce(np.kron, [part for _, part in reversed(choice)])  # the first predictor varies fastest
            if key and rows.any():
                effects.setdefault(key, np.zeros((len(rows), len(design.names))))[:, positions] = rows
                owners.setdefault(key, term_label(term))
    by_term = {term: np.empty((0, len(design.names))) for term in design.terms}
    for key, owner in owners.items():
        by_term[owner] = np.vstack([by_term[owner], effects[key]])
    return {term: _independent(rows) for term, rows in by_term.items()}


def _split(basis: Basis, is_factor: bool) -> list[tuple[bool, Floats]]:
    """The parts of a predictor's columns, each with whether it varies with the predictor."""
    if not is_factor:
        return [(True, np.eye(basis.width))]
    coding = np.empty((len(basis.inputs[0]), basis.width), order="F")
    basis.fill(slice(None), coding)
    mean = coding.mean(axis=0, keepdims=True)
    mean[np.abs(mean) < ROUNDING * np.abs(coding).max(axis=0)] = 0.0
    return [(False, mean), (True, scipy.linalg.helmert(len(coding)) @ coding)]


def _independent(rows: Floats) -> Floats:
    """Orthonormal combinations, which are fewer if a factor has fewer contrasts than it could."""
    lengths = np.linalg.norm(rows, axis=0)
    return scipy.linalg.orth(rows[:, lengths > 0] / lengths[lengths > 0]).T @ rows if rows.any() else rows[:0]


def _estimable(fit: FittedModel, contrasts: Floats) -> Floats:
    """Orthonormal weights of the contrasts, for the combinations that have an estimate."""
    broken = np.asarray(fit.violated(contrasts).any(axis=0))
    if fit.aliasing is None or not broken.any():
        return np.eye(len(contrasts))
    errors = contrasts @ fit.aliasing.null_space[:, broken]
    return scipy.linalg.null_space((errors / np.linalg.norm(errors, axis=0)).T, rcond=1e-7).T


def _uncorrelated(fit: FittedModel, contrasts: Floats, given: Floats) -> Floats:
    """The contrasts, less their regression on those `given`."""
    if not len(given):
        return contrasts
    cov = np.where(np.outer(fit.regular, fit.regular), np.nan_to_num(fit.solution.cov), 0.0)
    given = given / np.sqrt((given @ cov * given).sum(axis=1, keepdims=True)).clip(np.finfo(float).tiny ** 0.25)
    return contrasts - np.linalg.lstsq(given @ cov @ given.T, given @ cov @ contrasts.T)[0].T @ given
