"""Random effects: each measure level by level across replicates, then its mean and quantiles over the levels."""

from collections import defaultdict

import numpy as np

from harness.summary.measures import Measure, performance, wald_hits
from hlik.arrays import Floats

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}


class LevelTotals:
    """Takes one factor's levels a block at a time, so that no temporary is as large as all of them.

    The levels of one replicate share a fit, so the error of a mean over levels comes from each replicate's summed
    influence, and not from the spread between levels. A quantile has no Monte Carlo error.
    """

    def __init__(self, replicates: int) -> None:
        self._values: dict[str, list[Floats]] = defaultdict(list)
        self._influence: dict[str, Floats] = defaultdict(lambda: np.zeros(replicates))
        self._n: dict[str, int] = defaultdict(int)
        self._sums_and_counts: dict[str, Floats] = defaultdict(lambda: np.zeros((2, replicates)))

    def add(self, error: Floats, se: Floats, apart: Floats) -> None:
        """Arrays of replicates × levels. `apart` is the estimate minus the reference method's."""
        hits = wald_hits(error, se)
        for name, measure in performance(error, se, hits).items():
            known = np.isfinite(measure.value)
            self._values[name].append(measure.value[known])
            self._influence[name] += _row_sums(measure.influence if known.all() else measure.influence[:, known])
            self._n[name] = max(self._n[name], int(measure.n.max()))
        for name, block in {"error": error, "loss": error**2, "hits": hits, "distance": apart**2}.items():
            sums, counts = self._sums_and_counts[name]
            known = np.isfinite(block)
            sums += _row_sums(block if known.all() else np.where(known, block, 0))
            counts += block.shape[1] if known.all() else np.count_nonzero(known, axis=1)

    def measures(self) -> list[tuple[str, float, float, int]]:
        """Rows of (measure, value, mcse, n)."""
        rows = []
        for name, blocks in self._values.items():
            by_level, n = np.concatenate(blocks), self._n[name]
            if by_level.size:
                whole = Measure.from_influence(by_level.mean(), np.array(n), self._influence[name] / by_level.size)
                quantiles = np.quantile(by_level, list(QUANTILES.values()))
                rows.append((name, float(whole.value), float(whole.mcse), n))
                rows += [(f"{name}_{label}", q, np.nan, n) for label, q in zip(QUANTILES, quantiles, strict=True)]
        return rows

    def by_replicate(self) -> dict[str, np.ndarray]:
        """Means over levels, rounded as they are stored so that stored and fresh rows give the same comparisons."""
        return {name: (sums / counts).astype(np.float32) for name, (sums, counts) in self._sums_and_counts.items()}


def _row_sums(block: Floats) -> Floats:
    return np.einsum("ij->i", block)
