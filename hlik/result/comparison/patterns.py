"""Whether one model's random terms are a special case of another's, where some covariance has a pattern.

A pattern is not linear in its parameters. So the larger model's covariance of the rows is fitted, by least squares, to
the smaller model's at parameters that are nothing special. The two are compared by their products with random vectors.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.covariance import Structure, VarianceScale
from hlik.model import Model
from hlik.terms import Term

PROBES, MOST_ROWS = 4, 20_000
SAME = 1e-5  # the relative error of a fit that is exact
ON_BOUND = 1e-3


class Place(NamedTuple):
    """Of the smaller model among the larger one's parameters."""

    on_bounds: int
    has_idle_parameters: bool


class _TermProducts:
    def __init__(self, term: Term, codes: Integers, rows: Integers, probes: Floats) -> None:
        Z = np.ones((len(rows), 1)) if term.Z is None else term.Z[rows]
        self._Z, self._codes = Z / np.sqrt(np.mean(Z**2)), np.unique(codes[rows], return_inverse=True)[1]
        if not term.is_patterned and len(rows) == len(codes):
            self._Z = Z @ term.covariance.whitening(np.linalg.qr(Z, "r") / np.sqrt(len(Z)))
        self._sums = np.array([np.column_stack([np.bincount(self._codes, z * v) for z in self._Z.T]) for v in probes])
        self.structure: Structure = term.covariance(VarianceScale(np.ones(Z.shape[1]), 1e6))

    def __call__(self, theta: Floats) -> Floats:
        variances, axes = self.structure.factor(theta)
        by_level = self._sums * variances if axes is None else self._sums @ (axes * variances @ axes.T)
        return (by_level[:, self._codes] * self._Z).sum(axis=2)


def has_pattern(terms: Iterable[Term]) -> bool:
    return any(term.is_patterned or term.is_residual for term in terms)


def place_among(small: Model, large: Model, part: str) -> Place | None:
    """None if the larger model cannot give the smaller."""
    from scipy.optimize import least_squares

    rng, levels = np.random.default_rng(0), large.levels
    by_group = np.argsort(large.groups[max(levels, key=levels.__getitem__)]) if levels else np.arange(len(large.y))
    rows = by_group[:MOST_ROWS]
    probes, has_residual = rng.standard_normal((PROBES, len(rows))), bool(small.residual_term or large.residual_term)

    def products(model: Model) -> list[_TermProducts]:
        own = [(term, model.groups[term.factor]) for term in model.terms if term.part == part]
        own += [(Term(""), np.arange(len(model.y)))] if has_residual and not model.residual_term else []
        return [_TermProducts(term, codes, rows, probes) for term, codes in own]

    target = np.zeros_like(probes)
    for term in products(small):
        start = _start([term])
        target += term(np.minimum(start + rng.uniform(0.05, 0.25, len(start)), term.structure.upper))
    if not (terms := products(large)):
        return None if target.any() else Place(0, False)
    lower, upper = (np.concatenate([getattr(term.structure, side) for term in terms]) for side in ("lower", "upper"))
    cuts, size = np.cumsum([len(term.structure.lower) for term in terms])[:-1], np.linalg.norm(probes)

    def error(x: Floats) -> Floats:
        return (sum(term(theta) for term, theta in zip(terms, np.split(x, cuts), strict=True)) - target).ravel() / size

    best = least_squares(error, _start(terms), bounds=(lower, upper), gtol=1e-15, max_nfev=100)
    if np.linalg.norm(best.fun) > SAME:
        return None
    x = np.where(best.x < lower + ON_BOUND, lower, np.where(best.x > upper - ON_BOUND, upper, best.x))
    matters = np.concatenate([term.structure.matters(own) for term, own in zip(terms, np.split(x, cuts), strict=True)])
    return Place(int(np.sum(matters & ((x == lower) | (x == upper)))), not matters.all())


def _start(terms: Sequence[_TermProducts]) -> Floats:
    return np.concatenate([term.structure.start(term.structure.scale.noise) for term in terms])
