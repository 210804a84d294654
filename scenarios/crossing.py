"""Which facility each visit takes place at."""

import numpy as np

from hlik.model import Floats, Integers


def assign_facilities(rng: np.random.Generator, patient: Integers, choices: Integers, weights: Floats) -> Integers:
    """A facility for each visit.

    Patient j picks `choices[j]` facilities uniformly without replacement. Each of their visits then goes to one of
    those, with probability proportional to its weight, so some may get no visit.
    """
    picked = _pick_without_replacement(rng, choices, len(weights))
    # Lay every picked facility's weight end to end. A visit is a uniform point in its patient's stretch.
    edges = np.concatenate([[0.0], np.cumsum(weights[picked])])
    stop = np.cumsum(choices)[patient]
    start = stop - choices[patient]
    point = rng.uniform(edges[start], edges[stop])
    return picked[np.minimum(np.searchsorted(edges, point, side="right"), stop) - 1]


def _pick_without_replacement(rng: np.random.Generator, choices: Integers, facilities: int) -> Integers:
    """Each patient's picks, end to end, by Floyd's algorithm: one round per pick, for all patients at once."""
    picks = np.empty((int(choices.max()), len(choices)), dtype=np.int16)
    for turn in range(len(picks)):
        newest = facilities - choices + turn  # no earlier turn can have picked this one
        candidate = (rng.random(len(choices)) * (newest + 1)).astype(np.int16)
        picks[turn] = np.where((picks[:turn] == candidate).any(axis=0), newest, candidate)
    return picks.T[np.arange(len(picks)) < choices[:, None]]
