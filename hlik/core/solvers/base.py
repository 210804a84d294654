"""What the passes ask of a solver. It sees only Z's columns: the groups are eliminated, and β comes after.

With aᵢ the design of row i for the columns, and C and D as in `block.Elimination`, its matrix is

    S = Σᵢ Wᵢaᵢaᵢᵀ − Σⱼ Σ_c Cⱼ_c Cⱼ_cᵀ / Dⱼ_c + diag(prior).

The prior is diagonal because Z is rotated to axes along which the effects are independent. W may be negative.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Block


class Coupling(NamedTuple):
    """One block's part of the second sum."""

    block: Block
    C: Floats
    D: Floats


class Inverse(ABC):
    """The entries of P = S⁻¹ that a gradient reads: those between two columns that some group touches."""

    values: Floats  # of an exact solver, at the positions of `Solver.locate`

    @abstractmethod
    def contract(self, block: Block, positions: Any, C: Floats) -> tuple[Floats, Floats]:
        """aᵢᵀPaᵢ for each row, and PCⱼ_c by touch. Threads call this together."""

    @abstractmethod
    def entries(self, high: Integers, low: Integers) -> Floats:
        """P[high, low], for `Layout.column_pairs`. A level need not have any rows."""


class Factorization(ABC):
    """S, ready to be solved. It never changes."""

    diagonal: Floats  # of S

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """A Newton step does not ask for it."""

    @abstractmethod
    def solve(self, b: Floats) -> Floats:
        """S⁻¹b, for a vector or a C-ordered matrix of columns."""

    @property
    @abstractmethod
    def inverse(self) -> Inverse:
        """Computed when first asked for."""

    def batches(self) -> Iterator["Factorization"]:
        """If the determinant and the inverse are random estimates: the independent ones that they are the mean of."""
        return iter(())


class Solver(ABC):
    """Made once for a model, from its `Layout`."""

    name: str
    is_exact = True
    finest = 0.0  # the smallest Newton decrement that its solves can resolve
    size: int  # of the array in which `add` sums

    @abstractmethod
    def locate(self, block: Block) -> Any:
        """Where the block's pairs of columns are stored: for an exact solver, a `solvers.entries.Positions`.

        It is asked once for each block. A block may have rows and no groups, or groups and no rows.
        """

    @abstractmethod
    def add(self, block: Block, positions: Any, W: Floats, C: Floats, D: Floats, sums: Floats) -> None:
        """Add the block's share of S. Threads call this together, each with its own `sums`."""

    @abstractmethod
    def factorize(self, sums: Floats, prior: Floats, couplings: Sequence[Coupling], tolerance: float) -> Factorization:
        """From the total of the `sums`, which it may overwrite. An indefinite S raises `NumericalFailure`.

        `couplings` repeats what `add` was given, for a solver that never forms the second sum. `tolerance` is the
        Newton decrement that the caller is after, so that an iterative solver can be loose while that is large.
        """

    def refine(self, times: float) -> bool:
        """Make the Monte Carlo error of later factorizations so many times smaller. False if it cannot be lowered."""
        return False
