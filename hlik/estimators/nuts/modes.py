"""The mode of each marginal, from a binned kernel density estimate."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from hlik.arrays import Floats

BINS = 128
HALF_SPAN = 4.0  # the bins span the median ± this many robust SDs
COLUMNS_AT_ONCE = 256


def marginal_modes(draws: Floats, lowest: float = -np.inf, highest: float = np.inf) -> Floats:
    """The peak of the density of each column of `draws`: a normal kernel with Silverman's bandwidth.

    Draws are reflected at `lowest` and `highest`, so that a density that peaks there is found to.
    """
    modes = np.empty(draws.shape[1])
    for first in range(0, len(modes), COLUMNS_AT_ONCE):
        columns = slice(first, first + COLUMNS_AT_ONCE)
        modes[columns] = _modes(np.sort(np.ascontiguousarray(draws[:, columns].T)), lowest, highest)
    return modes


def _modes(ordered: Floats, lowest: float, highest: float) -> Floats:
    count, size = ordered.shape
    lower, median, upper = (ordered[:, size * quarter // 4] for quarter in (1, 2, 3))
    scale = np.minimum(ordered.std(axis=1), (upper - lower) / 1.34).clip(max=(highest - lowest) / (2 * HALF_SPAN))
    width = 2 * HALF_SPAN * scale / BINS
    left = np.clip(median - HALF_SPAN * scale, lowest, highest - BINS * width)

    # Bins 0 and BINS + 1 catch what falls outside.
    bins = (ordered - (left - width)[:, None]) / np.where(width > 0, width, 1.0)[:, None]
    cells = np.clip(bins, 0, BINS + 1).astype(np.intp) + (BINS + 2) * np.arange(count)[:, None]
    counts = np.bincount(cells.ravel(), minlength=count * (BINS + 2)).reshape(count, -1)[:, 1:-1]
    density = gaussian_filter1d(counts.astype(float), 0.9 * size**-0.2 * BINS / (2 * HALF_SPAN), mode="reflect")

    # The vertex of the parabola through the highest bin and its neighbours.
    peak = density.argmax(axis=1)
    before, top, after = (density[np.arange(count), np.clip(peak + step, 0, BINS - 1)] for step in (-1, 0, 1))
    bend = np.maximum(2 * top - before - after, np.finfo(float).tiny)
    return left + width * (peak + 0.5 + (after - before) / (2 * bend))
