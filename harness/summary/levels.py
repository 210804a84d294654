"""Random effects: each measure level by level across replicates, then its mean and quantiles over the levels."""

from collections import defaultdict

import numpy as np

from harness.summary.measures import Measure, performance, wald_hits
from hlik.model import Floats

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
BLOCK = 32_768  # entries worked on at a time, so that the temporaries stay in the processor's cache


def over_levels(error: Floats, se: Floats) -> list[tuple[str, float, float, int]]:
    """Rows (measure, value, mcse, n) from arrays of replicates × levels.

    The levels of one replicate share a fit, so the error of a mean over levels comes from each replicate's summed
    influence, and not from the spread between levels. A quantile has no Monte Carlo error.
    """
    replicates, levels = error.shape
    values: dict[str, list[Floats]] = defaultdict(list)
    influence: dict[str, Floats] = defaultdict(lambda: np.zeros(replicates))
    counts: dict[str, int] = defaultdict(int)
    width = max(BLOCK // replicates, 16)
    for start in range(0, levels, width):
        e, s = (np.ascontiguousarray(array[:, start : start + width], dtype=float) for array in (error, se))
        for name, measure in performance(e, s, wald_hits(e, s)).items():
            known = np.isfinite(measure.value)
            values[name].append(measure.value[known])
            influence[name] += np.einsum("ij->i", measure.influence if known.all() else measure.influence[:, known])
            counts[name] = max(counts[name], int(measure.n.max()))
    rows = []
    for name, blocks in values.items():
        by_level, n = np.concatenate(blocks), counts[name]
        if by_level.size:
            whole = Measure.from_influence(by_level.mean(), np.array(n), influence[name] / by_level.size)
            quantiles = np.quantile(by_level, list(QUANTILES.values()))
            rows.append((name, float(whole.value), float(whole.mcse), n))
            rows += [(f"{name}_{label}", q, np.nan, n) for label, q in zip(QUANTILES, quantiles, strict=True)]
    return rows
