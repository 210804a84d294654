"""The Gaussian likelihood from cross-products, which are summed once because W is constant.

Let Y = (X, y), and count in units of the residual variance σ², so that W holds the weights and the prior precision is
τ = σ²/variances. Eliminating the groups and then the columns from the cross-products of (Z, Y) leaves R = YᵀV⁻¹Y, and
on the way U, the random effects that each column of Y would give. With e = (−β, 1),

    −2ℓ = n log 2πσ² − Σ log w + log det(H_uu / τ) + eᵀRe / σ²,

and integrating β out adds log det(R_XX / 2πσ²). The gradient by the covariance is as in `approximation`, with z = 0 and
with UΩUᵀ for uuᵀ, where Ω = eeᵀ/σ², plus R_XX⁻¹ if β is integrated out.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.design.block import Block
from hlik.core.design.layout import rotate
from hlik.core.laplace.data import Data
from hlik.core.laplace.kernels import cross_products as kernels
from hlik.core.laplace.mode import NO_MATRIX, NOTHING, Effects, zero_effects
from hlik.core.parameters import Covariance, Parameters
from hlik.core.solvers.base import Coupling
from hlik.core.solvers.schur import Schur


class LinearFit(NamedTuple):
    """One evaluation. Variances are in units of σ²."""

    data: Data
    covariance: Covariance
    question: kernels.Question
    value: float
    coef: Floats
    found: kernels.Conclusion
    of_groups: list[tuple[Floats, Floats]]  # by chunk: U, and the effects' covariance if β is known
    of_columns: tuple[Floats, Floats]  # the same, for `Layout.column_pairs`
    eliminated: list[tuple[Block, kernels.Reduced]]  # by chunk
    schur: Schur
    UU: Floats  # as from `kernels.back_substitute`
    batches: Callable[[], Iterable[Any]] = tuple  # the same evaluation for each of `Factorization.batches`

    @property
    def effects(self) -> Effects:
        """Newton's method needs no start when h is quadratic."""
        return zero_effects(self.data, self.coef)

    def is_at(self, at: Parameters) -> bool:
        """Whether these are its own parameters, to the last bit."""
        pairs: Any = zip((*self.covariance, self.coef), (*at.covariance, at.coef), strict=True)
        return self.question.sd == at.family.item() and all(
            own is its or np.array_equal(own, its) for own, its in pairs
        )


class CrossProducts:
    """y is taken as its residual from the coefficients `origin`, which keeps the sums small."""

    def __init__(self, data: Data, offset: Floats, origin: Floats) -> None:
        layout, weights, self.data, self._origin = data.layout, data.response.weights, data, origin
        self._groups: list[Any] = [None] * len(data.chunks)
        self._constant = 0.0 if weights is None else float(np.log(weights).sum())
        W = np.ones(layout.rows) if weights is None else weights

        def task(n: int, YY: Floats, mixed: Floats) -> None:
            block, _, response, rows, _ = data.chunks[n]
            products = kernels.sum_products(block, response.y, offset[rows], origin, W[rows], YY, mixed)
            block = _without_rows(block)
            self._groups[n] = block, data.solver.locate(block), products

        size = len(origin) + 1
        shapes = (size, size), (layout.column_count, size)
        self._YY, self._mixed = data.workers.sweep(task, range(len(data.chunks)), *shapes)
        columns, Z_other, self._column_W = kernels.pool_columns(
            layout.columns, layout.Z_other, W, *layout.column_keys()
        )
        none, X = np.zeros(1, dtype=np.uint32), np.empty((len(columns), 0))
        self._columns = Block(
            starts=none,
            touch_starts=none,
            touched=none[:0],
            columns=columns,
            slots=columns,
            Z_group=self._groups[0][0].Z_group,
            Z_other=Z_other,
            X=X,
        )
        self._column_positions = data.solver.locate(self._columns)

    def evaluate(
        self, covariance: Covariance, sd: float, coef: Floats | None, tolerance: float, *, over_coef: bool
    ) -> LinearFit:
        """At `coef`, or if that is None at the best coefficients."""
        layout, solver, sweep = self.data.layout, self.data.solver, self.data.workers.sweep
        tau, effect_of_column = sd**2 / covariance.variances, layout.effect_of_column
        axes, every = NO_MATRIX if covariance.axes is None else covariance.axes, range(len(self._groups))
        reduced: list[Any] = [None] * len(every)
        couplings = reduced.copy()

        def eliminate(n: int, log_determinant: Floats, YY: Floats, mixed: Floats, S: Floats) -> None:
            block, positions, products = self._groups[n]
            reduced[n] = own = kernels.eliminate(
                block, products, tau, axes, effect_of_column, log_determinant, YY, mixed
            )
            couplings[n] = Coupling(block, own.C, own.D)
            solver.add(block, positions, NOTHING, own.C, own.D, S)

        log_determinant, YY, mixed, S = sweep(eliminate, every, 1, self._YY.shape, self._mixed.shape, solver.size)
        if layout.column_count:
            columns = self._columns if covariance.axes is None else rotate(self._columns, covariance.axes)
            solver.add(columns, self._column_positions, self._column_W, NOTHING, NOTHING, S)
        factorization = solver.factorize(S, tau[effect_of_column], couplings, tolerance)
        schur = Schur(
            factorization, kernels.add_totals(self._YY, self._mixed, axes, effect_of_column, YY, mixed), mixed
        )
        shift = NOTHING if coef is None else coef - self._origin
        question = kernels.Question(tau=tau, sd=sd, shift=shift, over_coef=over_coef)
        conclude = partial(self._finish, covariance, reduced, log_determinant.item(), question)
        fit = conclude(schur)
        return fit if solver.is_exact else fit._replace(batches=lambda: map(conclude, schur.batches()))

    def _finish(
        self, covariance: Covariance, reduced: list[kernels.Reduced], log_determinant: float,
        question: kernels.Question, schur: Schur,
    ) -> LinearFit:  # fmt: skip
        """All that follows the factorization. `log_determinant` is the groups' share."""
        layout, inverse = self.data.layout, schur.columns.inverse
        k, pairs = layout.widths[0], layout.column_pairs
        of_groups: list[Any] = [None] * len(reduced)

        def back_substitute(n: int, UU: Floats, variances: Floats) -> None:
            block, positions, _ = self._groups[n]
            PC = inverse.contract(block, positions, reduced[n].C)[1]
            of_groups[n] = kernels.back_substitute(block, reduced[n], PC, schur.B, question.tau, UU, variances)

        UU, variances = self.data.workers.sweep(back_substitute, range(len(reduced)), (k * len(self._YY),) * 2, (k, k))
        sums = kernels.EffectSums(UU=UU, variances=variances, B=schur.B, P=inverse.entries(*pairs))
        found = kernels.conclude(schur.coef.lower, self._YY, layout.rows, question, sums, layout.column_index)
        return LinearFit(
            data=self.data,
            covariance=covariance,
            question=question,
            value=found.value + 0.5 * (self._constant - log_determinant - schur.columns.log_determinant),
            coef=self._origin - found.e[:-1],
            found=found,
            of_groups=of_groups,
            of_columns=(sums.B, sums.P),
            eliminated=[(chunk[0], own) for chunk, own in zip(self._groups, reduced, strict=True)],
            schur=schur,
            UU=UU,
        )


def _without_rows(block: Block) -> Block:
    Z_group, Z_other = (None if Z is None else Z[:0] for Z in (block.Z_group, block.Z_other))
    starts = np.zeros(len(block.starts), dtype=np.uint32)
    return block._replace(
        starts=starts, columns=block.columns[:0], slots=block.slots[:0], Z_group=Z_group, Z_other=Z_other, X=NO_MATRIX
    )
