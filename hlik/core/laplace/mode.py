"""The mode of the h-likelihood, h = Σ ℓ + Σ log N(u), by Newton's method on the Schur complement.

The effects are u, for the groups, and w, which holds the coefficients of the blocks' X and then v, the other factors'
effects. Nothing is changed in place: a step makes a new `Mode`, and a search can start from any earlier one.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core import heuristics, tolerances
from hlik.core.design.block import Elimination
from hlik.core.laplace.data import Chunk, Data, rotate_chunks
from hlik.core.laplace.kernels import passes
from hlik.core.parameters import Covariance, Parameters
from hlik.core.solvers.base import Coupling
from hlik.core.solvers.schur import Schur
from hlik.jit.cholesky import NumericalFailure

NOTHING, NO_MATRIX = np.empty(0), np.empty((0, 0))


class Effects(NamedTuple):
    """Values for the effects, along the given axes. They are a start that costs no memory by row."""

    coef: Floats
    u: Floats
    v: Floats
    axes: Floats | None

    @property
    def effects(self) -> "Effects":
        return self

    def along(self, axes: Floats | None, data: Data) -> "Effects":
        rotation, k = rotation_between(self.axes, axes), data.layout.widths[0]
        if not len(rotation):
            return self
        u = self.u.reshape(-1, k).dot(rotation[:k, :k].T).ravel()
        return Effects(self.coef, u, passes.times_by_level(rotation, data.layout.effect_of_column, self.v), axes)


class HLikelihood(NamedTuple):
    """h as a function of the effects: η = base + the effects' part."""

    data: Data
    chunks: list[Chunk]  # rotated to the covariance's axes
    base: Floats
    covariance: Covariance
    family: Floats
    tau: Floats  # the precision of each effect
    prior: Floats  # and of each column
    penalty: Floats  # and of each coefficient; empty unless some are penalized
    tolerance: float


class Mode(NamedTuple):
    """The quadratic model of h at some effects. The Newton step from there is kept half solved: `step` is that of w."""

    h: HLikelihood
    groups: list[Elimination]  # by chunk
    kept_derivatives: dict[int, Floats]  # the family's, for the first few chunks
    w: Floats
    sums: Floats  # of `passes.gather`
    value: float  # of h, without its constants
    schur: Schur
    step: Floats
    decrement: float  # gᵀH⁻¹g
    concave: bool  # if not, the model uses |W|

    @property
    def coef(self) -> Floats:
        return self.w[: self.schur.coef_count]

    @property
    def v(self) -> Floats:
        return self.w[self.schur.coef_count :]

    @property
    def effects(self) -> Effects:
        data = self.h.data
        k, u = data.layout.widths[0], np.zeros(data.layout.groups * data.layout.widths[0])
        for chunk, groups in zip(self.h.chunks, self.groups, strict=True):
            u[chunk.groups.start * k : chunk.groups.stop * k] = groups.u
        return Effects(self.coef, u, self.v, self.h.covariance.axes)

    def derivatives(self, n: int, shift: float = 0.0) -> Floats:
        """The family's derivatives for chunk n, with `shift` added to η."""
        if n in self.kept_derivatives and not shift:
            return self.kept_derivatives[n]
        h, chunk = self.h, self.h.chunks[n]
        eta = passes.predict(chunk.block, h.base[chunk.rows], self.w, self.groups[n].u)
        return h.data.family.derivatives(*chunk.response, eta + shift if shift else eta, h.family)


def zero_effects(data: Data, coef: Floats) -> Effects:
    return Effects(coef, np.zeros(data.layout.groups * data.layout.widths[0]), np.zeros(data.layout.column_count), None)


def rotation_between(old: Floats | None, new: Floats | None) -> Floats:
    """The matrix that takes effects from the old axes to the new; empty if they are the same."""
    if old is new:
        return NO_MATRIX
    return old if new is None else np.linalg.inv(new) if old is None else np.linalg.solve(new, old)  # type: ignore[return-value]


def h_likelihood(data: Data, base: Floats, at: Parameters, tolerance: float, like: Any = None) -> HLikelihood:
    """`like` may be a `Mode` whose rotated chunks can serve again."""
    covariance = at.covariance
    same = isinstance(like, Mode) and like.h.data is data and like.h.covariance.axes is covariance.axes
    chunks, tau = like.h.chunks if same else rotate_chunks(data.chunks, covariance.axes), 1.0 / covariance.variances
    return HLikelihood(
        data=data,
        chunks=chunks,
        base=base,
        covariance=covariance,
        family=data.with_variances(at.family, covariance),
        tau=tau,
        prior=tau[data.layout.effect_of_column],
        penalty=data.penalty.precisions(at.smoothing) if data.penalty and data.coef_count else NOTHING,
        tolerance=tolerance,
    )


def find_mode(h: HLikelihood, start: Mode | Effects) -> Mode:
    """Newton's method, until the decrement is below `h.tolerance`."""
    mode, previous = expand_at(h, start) if isinstance(start, Effects) else _predict_mode(h, start), np.inf
    for count in range(heuristics.MAX_NEWTON_STEPS):
        stalled = previous / 2 < mode.decrement < tolerances.STALLED_BELOW
        if mode.concave and (mode.decrement < h.tolerance or stalled):
            return mode
        is_slow = not mode.concave and count >= heuristics.PATIENT_STEPS
        previous, mode = mode.decrement, _long_step(mode) if is_slow else _newton_step(mode)
    raise NumericalFailure("the random effects did not reach their mode")


def expand_at(h: HLikelihood, effects: Effects) -> Mode:
    """The quadratic model at the given effects, which need not be the mode."""
    coef, u, v, _ = effects.along(h.covariance.axes, h.data)
    w, k = np.concatenate((coef, v)) if h.data.coef_count else v, h.data.layout.widths[0]

    def place(n: int, chunk: Chunk) -> tuple[Floats, Floats]:
        own = u[chunk.groups.start * k : chunk.groups.stop * k]
        return own, passes.predict(chunk.block, h.base[chunk.rows], w, own)

    return _expand(h, w, place)


def _newton_step(mode: Mode) -> Mode:
    """Halve the step until h does not fall."""
    h, max_step = mode.h, mode.h.data.max_step
    floor = mode.value - tolerances.ROUNDING * (abs(mode.value) + h.data.layout.rows) - tolerances.STALLED_BELOW
    length = step_fraction(mode.step, max_step)
    for halvings in range(heuristics.MAX_HALVINGS):
        try:
            ahead = _move(h, mode, mode.step, length * 0.5**halvings, max_step / 2 if halvings else max_step)
        except NumericalFailure:
            continue
        if ahead.value >= floor:
            return ahead
    raise NumericalFailure("no step raises the h-likelihood")


def _long_step(mode: Mode) -> Mode:
    """Double the step while h rises. Where h is nearly straight, |W| overstates its curvature and the steps crawl."""
    best, max_step = _newton_step(mode), mode.h.data.max_step
    with suppress(NumericalFailure):
        for doublings in range(1, heuristics.MAX_HALVINGS):
            if not (ahead := _move(mode.h, mode, mode.step, 2.0**doublings, max_step)).value > best.value:
                break
            best = ahead
    return best


def _predict_mode(h: HLikelihood, old: Mode) -> Mode:
    """From the mode of another h: take the Newton step that was still due, and the mode's predicted move."""
    data, before = h.data, old.h

    def task(n: int, rhs: Floats) -> None:
        chunk, groups = before.chunks[n], old.groups[n]
        passes.predict_mode_for_base(
            chunk.block, groups.W, groups.T, groups.D, before.base[chunk.rows], h.base[chunk.rows], rhs
        )

    size, rotation, change = len(old.w), rotation_between(before.covariance.axes, h.covariance.axes), NO_MATRIX
    rhs = np.zeros(size) if h.base is before.base else data.workers.sweep(task, range(len(h.chunks)), size)[0]
    if h.covariance is not before.covariance:
        layout, prior = data.layout, passes.NewPrior(before.covariance.variances, h.covariance.variances, rotation)
        change = passes.predict_mode_for_prior(
            old.sums, layout.widths[0], old.schur.columns.diagonal, old.w, layout.effect_of_column, prior, rhs
        )
    if len(h.penalty):  # as in `predict_mode_for_prior`
        added = h.penalty - before.penalty
        rhs[: len(added)] -= old.coef * added / np.maximum(1 + added * old.schur.coef_covariance.diagonal(), 1e-3)
    step = old.step + old.schur.solve(rhs)
    return _move(h, old, step, step_fraction(step, data.max_step), data.max_step, change, rotation)


def step_fraction(step: Floats, max_step: float) -> float:
    """The fraction of the step that moves no entry further than `max_step`."""
    return 1.0 if step.dot(step) <= max_step**2 else min(1.0, max_step / np.abs(step).max())


def _move(
    h: HLikelihood, old: Mode, step: Floats, length: float, max_step: float,
    prior_change: Floats = NO_MATRIX, rotation: Floats = NO_MATRIX,
) -> Mode:  # fmt: skip
    step, old_base = step if length == 1 else length * step, old.h.base
    w, p = old.w + step, old.schur.coef_count
    old.kept_derivatives.clear()  # they are seldom wanted again, and the new ones can have their memory
    if len(rotation):
        step = step.copy()
        for effects in (w, step):
            effects[p:] = passes.times_by_level(rotation, h.data.layout.effect_of_column, effects[p:])
    shared = passes.Step(w=w, of_w=step, length=length, max_step=max_step, prior_change=prior_change, rotation=rotation)

    def place(n: int, chunk: Chunk) -> tuple[Floats, Floats]:
        return passes.move(chunk.block, old.groups[n], old_base[chunk.rows], h.base[chunk.rows], shared)

    return _expand(h, w, place)


def _expand(h: HLikelihood, w: Floats, place: Callable[[int, Chunk], tuple[Floats, Floats]]) -> Mode:
    """`place` gives a chunk's u and η."""
    try:
        return _sweep(h, w, place, concave=True)
    except NumericalFailure:
        return _sweep(h, w, place, concave=False)


def _sweep(h: HLikelihood, w: Floats, place: Callable[[int, Chunk], tuple[Floats, Floats]], *, concave: bool) -> Mode:
    """One pass, which gathers h, S and the next step."""
    data, size, k = h.data, len(w), h.data.layout.widths[0]
    eliminations: list[Any] = [None] * len(h.chunks)
    couplings, kept_derivatives = eliminations.copy(), {}

    def task(n: int, sums: Floats, S: Floats) -> None:
        chunk = h.chunks[n]
        u, eta = place(n, chunk)
        derivatives = data.family.derivatives(*chunk.response, eta, h.family)
        eliminations[n] = groups = passes.gather(chunk.block, u, derivatives, h.tau, not concave, size, sums)
        couplings[n] = Coupling(chunk.block, groups.C, groups.D)
        if n * len(derivatives) < heuristics.KEPT_DERIVATIVES:
            kept_derivatives[n] = derivatives
        data.solver.add(chunk.block, chunk.positions, groups.W, groups.C, groups.D, S)

    packed = passes.packed_size(size - len(h.prior), size, k)
    sums, S = data.workers.sweep(task, range(len(h.chunks)), packed, data.solver.size)
    value, of_groups, rhs, S_coef, S_mixed = passes.assemble(sums, k, h.prior, w)
    if p := len(h.penalty):
        value -= 0.5 * h.penalty.dot(w[:p] ** 2)
        rhs[:p] -= h.penalty * w[:p]
        S_coef[range(p), range(p)] += h.penalty
    if not abs(value + of_groups) < np.inf:
        raise NumericalFailure("the likelihood is not finite")
    schur = Schur(data.solver.factorize(S, h.prior, couplings, h.tolerance), S_coef, S_mixed)
    step = schur.solve(rhs)
    return Mode(
        h=h,
        groups=eliminations,
        kept_derivatives=kept_derivatives,
        w=w,
        sums=sums,
        value=value,
        schur=schur,
        step=step,
        decrement=of_groups + float(rhs.dot(step)),
        concave=concave,
    )
