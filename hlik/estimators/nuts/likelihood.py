"""The log-likelihood and its gradient in one pass over the rows, a cache-sized block at a time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.core.compiler import summing_kernel
from hlik.core.simd import exp, log1p
from hlik.estimators.nuts.target import Target
from hlik.model import Floats

BLOCK = 128
MARGIN = 64  # doubles: more than one unrolled step of a vector loop
Y, TRIALS, OFFSET, FIRST_COLUMN = range(4)


class Rows(NamedTuple):
    """The data as (block, column, row in block). Padding rows have no trials, so they add nothing."""

    values: Floats  # y, trials, offset, then the columns of X
    codes: NDArray[np.uint32]  # positions in u, a column per factor

    @classmethod
    def of(cls, target: Target) -> "Rows":
        """Lay out the rows of `target`."""
        model = target.model
        values = np.vstack([model.y, model.trials, model.offset, target.X.T])
        return cls(_in_blocks(values), _in_blocks(target.codes.astype(np.uint32)))


def _in_blocks(columns: NDArray[Any]) -> NDArray[Any]:
    # Rows are dealt out like cards. Neighbours often share a level, and adding to it twice in a row stalls the CPU.
    padded = np.pad(columns, ((0, 0), (0, -columns.shape[1] % BLOCK)))
    return np.ascontiguousarray(padded.reshape(len(columns), BLOCK, -1).transpose(2, 0, 1))


@summing_kernel
def zeros_apart(size: int) -> Floats:
    """Zeros with a margin on both sides, for every array that a loop writes.

    A compiled loop falls back on scalar code, which rounds sums differently, when two of its arrays happen to lie
    close together. A chain would amplify that, and the same seed would give other draws.
    """
    return np.zeros(size + 2 * MARGIN)[MARGIN : MARGIN + size]


@summing_kernel
def log_likelihood(rows: Rows, binomial: bool, coef: Floats, effects: Floats) -> tuple[float, Floats, Floats]:
    """Σ ℓ(yᵢ, ηᵢ) without its constant, and its gradients Xᵀr and Zᵀr."""
    values, codes = rows
    d_coef, d_effects = zeros_apart(len(coef)), zeros_apart(len(effects))
    eta, score = zeros_apart(BLOCK), zeros_apart(BLOCK)
    total = 0.0
    for b in range(len(values)):
        x = values[b, FIRST_COLUMN:]
        for i in range(BLOCK):
            eta[i] = values[b, OFFSET, i]
        for c in range(len(coef)):
            slope = coef[c]
            for i in range(BLOCK):
                eta[i] += slope * x[c, i]
        for k in range(codes.shape[1]):
            for i in range(BLOCK):
                eta[i] += effects[codes[b, k, i]]

        if binomial:
            for i in range(BLOCK):
                odds = exp(-abs(eta[i]))
                probability = (1.0 if eta[i] > 0 else odds) / (1.0 + odds)
                total += values[b, Y, i] * eta[i] - values[b, TRIALS, i] * (max(eta[i], 0.0) + log1p(odds))
                score[i] = values[b, Y, i] - values[b, TRIALS, i] * probability
        else:
            for i in range(BLOCK):
                mean = values[b, TRIALS, i] * exp(eta[i])
                total += values[b, Y, i] * eta[i] - mean
                score[i] = values[b, Y, i] - mean

        for c in range(len(coef)):
            product = 0.0
            for i in range(BLOCK):
                product += score[i] * x[c, i]
            d_coef[c] += product
        for k in range(codes.shape[1]):
            for i in range(BLOCK):
                d_effects[codes[b, k, i]] += score[i]
    return total, d_coef, d_effects
