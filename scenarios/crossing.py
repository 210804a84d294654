"""Which facility each visit takes place at, and how far that crosses patients with facilities."""

from typing import Any

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.model import Model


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


def describe_visits(model: Model) -> dict[str, Any]:
    """The numbers of rows and events, and histograms {value: count} of how visits fall into the two factors."""
    patient, facility = model.groups["patient"], model.groups["facility"]
    facilities = model.levels["facility"]
    pairs = np.sort(patient.astype(np.int64) * facilities + facility)
    pair_patient, pair_facility = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], facilities)
    rows, events = len(patient), int(model.y.sum())
    return {
        "rows": rows,
        "events": events,
        "event_rate": events / rows,
        "visits_per_patient": _size_histogram(patient),
        "facilities_per_patient": _size_histogram(pair_patient),
        "visits_per_facility": _size_histogram(facility),
        "patients_per_facility": _size_histogram(pair_facility),
    }


def _size_histogram(codes: Integers) -> dict[int, int]:
    sizes, counts = np.unique(np.bincount(codes), return_counts=True)
    return dict(zip(sizes.tolist(), counts.tolist(), strict=True))
