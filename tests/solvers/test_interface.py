"""The three solvers on one matrix S, against NumPy's dense algebra."""

import numpy as np
import pytest

from hlik.core.design.layout import arrange
from hlik.core.solvers.base import Coupling
from hlik.core.solvers.choice import choose_solver
from hlik.jit.cholesky import NumericalFailure
from hlik.jit.workers import Workers

ROWS = 3000


def crossed(rng):
    return [rng.integers(0, size, ROWS) for size in (300, 150, 100)], [1, 1, 1]


def two_with_slopes(rng):
    return [rng.integers(0, size, ROWS) for size in (300, 100)], [2, 3]


def nested(rng):
    patient = rng.integers(0, 900, ROWS)
    facility = patient // 100
    return [patient, 20 * facility + rng.integers(0, 20, ROWS), facility], [1, 1, 2]


class Case:
    """S for random weights, some of them negative. Each factor has one label with no rows."""

    def __init__(self, design, name, probes=None, threads=1, tiny_variance=False):
        rng = np.random.default_rng(0)
        codes, widths = design(rng)
        designs = [None if k == 1 else np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, k - 1))]) for k in widths]
        self.layout = layout = arrange(ROWS, codes, [int(c.max()) + 2 for c in codes], designs)[0]
        solver = choose_solver(layout, "abc", 0, name, Workers(threads, lambda: None))
        solver.probes = probes
        size, k = layout.column_count, widths[0]
        self.prior = rng.uniform(2, 8, sum(widths))[layout.effect_of_column]
        if tiny_variance:
            self.prior[layout.column_spans[0][0]] = 1e8
        self.S, self.blocks, sums, couplings = np.diag(self.prior), [], np.zeros(solver.size), []
        for block, _, _ in layout.split(layout.cuts(1000)):
            rows, groups = len(block.columns), len(block.starts) - 1
            W, A = rng.uniform(-0.05, 1, rows), np.zeros((rows, size))
            np.put_along_axis(A, block.columns.astype(int), 1.0 if block.Z_other is None else block.Z_other, axis=1)
            Z = np.zeros((rows, groups, k))
            Z[np.arange(rows), np.arange(groups).repeat(np.diff(block.starts))] = 1.0 if k == 1 else block.Z_group
            Z = Z.reshape(rows, -1)
            full, D = A.T @ (W[:, None] * Z), 3.0 + k * np.abs(W) @ Z**2
            self.S += A.T @ (W[:, None] * A) - (full / D) @ full.T
            touches = block.touched, np.arange(groups).repeat(np.diff(block.touch_starts))
            C, positions = full.reshape(size, groups, k)[touches].ravel(), solver.locate(block)
            solver.add(block, positions, W, C, D, sums)
            couplings.append(Coupling(block, C, D))
            self.blocks.append((block, positions, C, A, full, touches))
        self.P, self._rest = np.linalg.inv(self.S), (solver, sums, couplings)
        self.factor = self.factorize(self.prior)

    def factorize(self, prior):
        solver, sums, couplings = self._rest
        return solver.factorize(sums.copy(), prior, couplings, 0.0)

    def read(self, inverse):
        """What a gradient reads, and the right values."""
        pairs = self.layout.column_pairs
        found, right = [inverse.entries(*pairs)], [self.P[pairs]]
        for block, positions, C, A, full, touches in self.blocks:
            found += inverse.contract(block, positions, C)
            PC = (self.P @ full).reshape(len(self.P), len(block.starts) - 1, -1)
            right += [((A @ self.P) * A).sum(axis=1), PC[touches].ravel()]
        return np.concatenate(found), np.concatenate(right)


DESIGNS = pytest.mark.parametrize("design", [crossed, two_with_slopes, nested])


@DESIGNS
@pytest.mark.parametrize("name", ["dense", "sparse", "iterative"])
def test_solves_are_exact(design, name):
    case = Case(design, name, threads=2)
    B = np.random.default_rng(1).normal(size=(len(case.S), 11))
    B[:, 3] = 0
    np.testing.assert_allclose(case.factor.diagonal, case.S.diagonal(), rtol=1e-12)
    np.testing.assert_allclose(case.factor.solve(B), case.P @ B, atol=1e-5 if name == "iterative" else 1e-12)
    np.testing.assert_allclose(
        case.factor.solve(B[:, 0].copy()), case.P @ B[:, 0], atol=1e-5 if name == "iterative" else 1e-12
    )
    with pytest.raises(NumericalFailure):
        case.factorize(case.prior - 1.05 * np.linalg.eigvalsh(case.S)[0]).solve(B)


@DESIGNS
@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_exact_determinant_and_inverse(design, name):
    case = Case(design, name)
    assert case.factor.log_determinant == pytest.approx(np.linalg.slogdet(case.S)[1], rel=1e-12)
    np.testing.assert_allclose(*case.read(case.factor.inverse), atol=1e-12)


@DESIGNS
def test_estimates_are_as_close_as_their_batches_say(design):
    case = Case(design, "iterative", probes=256)
    probes = case.factor.probes
    error = probes.log_determinants.std(ddof=1) / np.sqrt(8)
    assert abs(case.factor.log_determinant - np.linalg.slogdet(case.S)[1]) < 4 * error < 1
    found, right = case.read(case.factor.inverse)
    batches = np.array([case.read(probes.inverse(batch))[0] for batch in range(8)])
    np.testing.assert_allclose(batches.mean(axis=0), found, atol=1e-12)
    assert np.sum((found - right) ** 2) == pytest.approx(batches.var(axis=0, ddof=1).sum() / 8, rel=0.3)
    # One probe gives an entry off the diagonal to about the size of the diagonal, and a row reads up to six.
    assert np.linalg.norm(found - right) < np.sqrt(6 / 256) * np.linalg.norm(right)


@DESIGNS
def test_a_variance_near_zero_keeps_its_gradient(design):
    """That is τ(τP − 1), in which all but the last digits of P cancel."""
    case = Case(design, "iterative", probes=16, tiny_variance=True)
    levels = np.arange(case.layout.column_count)[case.layout.column_spans[0][0]]
    found, right = (np.sum(1e8 * P - 1) for P in (case.factor.inverse.entries(levels, levels), case.P[levels, levels]))
    assert found == pytest.approx(right, rel=0.02)
