"""Whether one model is a special case of another on the same rows, judged by what the two can express.

The fixed part is nested if the larger X spans the smaller X and the difference of the offsets.

The random part gives η the covariance Σ σₐᵦ Bₐᵦ, over the pairs of effects a, b whose covariance σₐᵦ is free. Bₐᵦ has
zₐzᵦᵀ + zᵦzₐᵀ where two rows share a level, and zero elsewhere. It is nested if each B of the smaller model is a linear
combination of the larger model's. The matrices are compared by their products with random vectors. That combination
also places the smaller model among the larger one's covariance matrices: on their boundary if it is singular.

The predictors of the zeros and of the dispersion are each judged in the same way. A smooth term is a
straight line among the fixed terms, and one more variance.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers, Mask
from hlik.distributions import NORMAL
from hlik.errors import InputError
from hlik.lazy import LazyMatrix
from hlik.model import Model
from hlik.parameters import INTERCEPT, ZERO, in_part
from hlik.parts import Part
from hlik.result.comparison.patterns import Place, has_pattern, place_among
from hlik.result.spans import SPAN_TOLERANCE, regress, row_blocks, triangle
from hlik.solution import Solution

PROBES = 4  # random vectors; one is enough unless a factor has fewer levels than the model has variances
RANK_TOLERANCE = 1e-9  # of a covariance matrix's eigenvalues, in a model whose effects all have unit size


class Nesting(NamedTuple):
    zero_variances: int  # the directions in which the larger model's covariance matrices must vanish
    restricted_shift: float = 0.0  # what the larger restricted likelihood gains if X is coded as in the smaller model
    has_idle_parameters: bool = False  # whether some of the larger model's then change nothing


class Columns(NamedTuple):
    """The fixed terms of one predictor."""

    X: Floats | LazyMatrix
    offset: Floats
    names: tuple[str, ...]
    kept: Mask  # those that are neither aliased nor penalized


class EffectBlock(NamedTuple):
    """Effects with a free covariance matrix."""

    label: str
    codes: Integers
    Z: Floats  # orthogonal columns of unit mean square, which span those of the term

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(self.Z.shape[1]), 2))


def nesting(small: Model, large: Model, small_solution: Solution, large_solution: Solution) -> Nesting:
    """Refuse models that are not nested."""
    shift = fixed_shift(small, large, small_solution, large_solution)
    if ZERO in small.parts.keys() - large.parts.keys():
        raise not_nested("Only the model with fewer parameters has `zero`")
    places = [_smooths(small, large), _distributions(small, large), _random_terms(small, large, "")]
    for name in dict.fromkeys([*small.parts, *large.parts]):
        if small.residual_term or large.residual_term:
            raise InputError("lr_test cannot compare `dispersion` with correlated residuals. Compare their AIC.")
        if name not in small.distribution.parameter_names:
            continue  # which puts that whole predictor at a limit, or at zero
        _fixed_part(_part(small, small_solution, name), _part(large, large_solution, name), f"{name} predictor")
        places.append(_random_terms(small, large, name))
    return Nesting(sum(place.on_bounds for place in places), shift, any(place.has_idle_parameters for place in places))


def _smooths(small: Model, large: Model) -> Place:
    penalties = {smooth.name: smooth.penalties for smooth in large.smooths}
    for name, _, own in small.smooths:
        if len(penalties.get(name, ())) != len(own) or not np.allclose(penalties[name], own):
            raise not_nested(f"The larger model lacks the smaller one's {name}, or gives it other knots")
    return Place(len(large.smooths) - len(small.smooths), False)


def _distributions(small: Model, large: Model) -> Place:
    """The normal is a limit of a distribution that has a shape."""
    larger = {effect: term for term in large.terms for effect in term.effects}
    smaller = {effect: term.distribution for term in small.terms for effect in term.effects}
    limits, is_idle = 0, False
    for effect in dict.fromkeys([*smaller, *larger]):
        own, other = smaller.get(effect), larger[effect].distribution if effect in larger else NORMAL
        shapes = 0 if other == NORMAL else len(larger[effect].parameters) - 1
        if own == NORMAL and shapes:
            limits += shapes
        elif own not in (None, other):
            raise not_nested(f"The effects of {effect} are {own} in one model and {other} in the other")
        is_idle |= own is None and shapes > 0
    return Place(limits, is_idle)


def _random_terms(small: Model, large: Model, part: str) -> Place:
    if not has_pattern(term for term in (*small.terms, *large.terms) if term.part == part):
        return Place(_random_part(_blocks(small, part), _blocks(large, part), len(large.y)), False)
    if (place := place_among(small, large, part)) is None:
        raise not_nested("The larger model's covariance cannot express the smaller one's")
    return place


def not_nested(reason: str) -> InputError:
    return InputError(f"{reason}, so neither is nested in the other. Compare their AIC.")


def fixed_shift(small: Model, large: Model, small_solution: Solution, large_solution: Solution) -> float:
    smaller, larger = (
        Columns(model.fixed, model.offset, model.names, ~np.isin(model.names, solution.aliased) & ~model.is_penalized)
        for model, solution in ((small, small_solution), (large, large_solution))
    )
    A = _fixed_part(smaller, larger, "fixed effects")
    # The restricted likelihood has the term −½ log det(XᵀV⁻¹X), so it falls by log |det A| when X becomes XA.
    return -float(np.linalg.slogdet(A).logabsdet) if len(A) == A.shape[1] else 0.0


def _part(model: Model, solution: Solution, name: str) -> Columns:
    """A parameter without a predictor is an intercept."""
    part = model.parts.get(name) or Part(np.ones((len(model.y), 1)), [INTERCEPT])
    kept = ~np.isnan([solution.extra.get(in_part(name, column), 0.0) for column in part.names])
    return Columns(part.X, part.offset, part.names, kept)


def _fixed_part(small: Columns, large: Columns, title: str) -> Floats:
    """The A with which the larger X gives the smaller."""
    leading, others = int(large.kept.sum()), int(small.kept.sum())
    blocks = (
        np.column_stack(
            [large.X[rows][:, large.kept], small.X[rows][:, small.kept], small.offset[rows] - large.offset[rows]]
        )
        for rows in row_blocks(len(large.offset))
    )
    found = regress(triangle(blocks, leading + others + 1), leading)
    if not found.exact[:-1].all():
        name = np.array(small.names)[small.kept][found.exact.argmin()]
        raise not_nested(f"The larger model's {title} cannot express the smaller one's {name}")
    if found.error[-1] > SPAN_TOLERANCE * max(np.linalg.norm(small.offset), np.linalg.norm(large.offset)):
        raise not_nested("The models have different offsets")
    return found.coef[:, :-1]


def _blocks(model: Model, part: str) -> list[EffectBlock]:
    blocks = []
    for term in (term for term in model.terms if term.part == part):
        Z = np.ones((len(model.y), 1)) if term.Z is None else term.Z
        for own in [Z] if term.covariance.is_free else np.hsplit(Z, Z.shape[1]):
            blocks.append(EffectBlock(str(term), model.groups[term.factor], np.linalg.qr(own).Q * np.sqrt(len(Z))))
    return blocks


def _random_part(small: list[EffectBlock], large: list[EffectBlock], rows: int) -> int:
    sizes = [len(block.pairs) for block in large]
    owners = [(block, a == b) for block in small for a, b in block.pairs]
    combination = np.zeros(sum(sizes))
    if small:
        found = regress(triangle(_products(large + small, rows), sum(sizes) + len(owners)), sum(sizes))
        if not found.exact.all():
            label = owners[int(found.exact.argmin())][0].label
            raise not_nested(f"The larger model's random effects cannot express the smaller one's {label}")
        combination = found.coef @ [float(variance) for _, variance in owners]  # where each smaller Σ is the identity
    zeros = 0
    for block, entries in zip(large, np.split(combination, np.cumsum(sizes)), strict=False):
        covariance = np.zeros((block.Z.shape[1],) * 2)
        covariance[tuple(zip(*block.pairs, strict=True))] = entries
        values = np.linalg.eigvalsh(covariance + covariance.T)
        if values.min() < -RANK_TOLERANCE:
            raise not_nested(f"The larger model would need a negative variance in {block.label} to give the smaller")
        zeros += int(np.count_nonzero(values <= RANK_TOLERANCE))
    return zeros


def _products(blocks: list[EffectBlock], rows: int) -> Iterator[Floats]:
    """A column Bv for each pair of effects, by blocks of rows, for one random v after another."""
    rng = np.random.default_rng(0)
    for _ in range(PROBES):
        v = rng.standard_normal(rows)
        totals = [np.column_stack([np.bincount(block.codes, z * v) for z in block.Z.T]) for block in blocks]
        for part in row_blocks(rows):
            columns = []
            for block, total in zip(blocks, totals, strict=True):
                Z, sums = block.Z[part], total[block.codes[part]]
                columns += [Z[:, a] * sums[:, b] + Z[:, b] * sums[:, a] for a, b in block.pairs]
            yield np.column_stack(columns)
