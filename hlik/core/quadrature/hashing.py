"""Finding equal rows and groups by their hashes, and keeping one of each."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Integers


def hash_rows(columns: Iterable[NDArray[np.number]]) -> NDArray[np.uint64]:
    found = np.zeros(1, dtype=np.uint64)
    for column in columns:
        found = mix(found + (column + 0.0).view(np.uint64))
    return found


def mix(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64. Among a million different items, two share a hash with probability 3 in 10⁸."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def distinct(keys: NDArray[np.integer]) -> tuple[Integers, Integers]:
    """The first item with each key, and each item's place in that list. The list keeps the items' order."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[inverse]


def select(starts: Integers, items: Integers) -> tuple[Integers, Integers]:
    """The starts and the entries of a list that holds only these items."""
    sizes = np.diff(starts)[items].astype(np.intp)
    kept = np.concatenate(([0], sizes.cumsum()))
    return kept, np.arange(kept[-1]) + (starts[items] - kept[:-1]).repeat(sizes)
