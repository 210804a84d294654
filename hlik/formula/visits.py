"""The order of the visits in a term such as ar1(0 + visit|id), whose correlations depend on it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hlik.errors import InputError
from hlik.formula.columns.contrasts import ORDERED
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.labels import is_text, level_texts, listing
from hlik.formula.evaluate import Evaluator
from hlik.formula.notation.syntax import Node

# The numbers in a label. A hyphen is first taken for a separator, as in visit-2, and then for a sign, as in day -7.
NUMBERS = re.compile(r"(\d+(?:\.\d+)?)"), re.compile(r"([-+]?\d+(?:\.\d+)?)")
ISO_DATE = re.compile(r"\d{4}-\d\d(?:-\d\d.*)?")


def in_order(node: Node, visits: Factor, evaluator: Evaluator) -> pd.Index:
    """The visits that have rows. A doubt about their order, or a visit between them that has none, gets a note."""
    levels = _ordered(node, visits, evaluator.notes)
    if node.kind == "column" and visits.column and len(known := evaluator.rows.all_levels(node.name)) > len(levels):
        known = _ordered(node, replace(visits, levels=known), [])
        first, *_, last = np.flatnonzero(known.isin(levels))
        if len(empty := known[first:last].difference(levels, sort=False)):
            evaluator.notes.append(
                f"No row that is used has {node.text} = {listing(empty)}, so that does not count in a lag. To keep the "
                "distances between the other visits, use ou()."
            )
    return levels


def _ordered(node: Node, visits: Factor, notes: list[str]) -> pd.Index:
    """In the order that the user gave, or else in that of the number in each label."""
    labels = level_texts(visits.levels)
    is_given = visits.contrasts is ORDERED or len(node.arguments) > 1 or labels != sorted(labels)
    if not is_text(visits.levels) or (visits.origin == "declared" and is_given) or all(map(ISO_DATE.fullmatch, labels)):
        return visits.levels
    for pattern in NUMBERS:
        pieces = [pattern.split(label.strip().lower()) for label in labels]
        if len({tuple(word.strip() for word in own[::2]) for own in pieces}) == 1:  # they differ only in their numbers
            numbers = np.array([own[1::2] for own in pieces], dtype=np.float64)
            varying = numbers[:, np.ptp(numbers, axis=0) > 0]
            if varying.shape[1] == 1 and len(np.unique(varying)) == len(labels):
                return visits.levels[np.argsort(varying[:, 0])]
    keys = [[float(one) if n % 2 else one for n, one in enumerate(NUMBERS[0].split(label.lower()))] for label in labels]
    levels = visits.levels[sorted(range(len(labels)), key=keys.__getitem__)]
    notes.append(
        f"The labels of {node.text} do not show the order of the visits, which is taken to be {listing(levels)}. "
        f"State it with an ordered Categorical, or with factor({node.text}, levels = c(...))."
    )
    return levels


def times_of(node: Node, visits: Factor) -> tuple[pd.Index, tuple[float, ...]]:
    """The levels in the order of the numbers that they spell, and those."""
    times = visits.level_numbers()
    if len(np.unique(times[np.isfinite(times)])) < len(times):
        raise InputError(
            f"ou() needs a number for each time, and {node.text} has {listing(visits.levels)}. For visits that are "
            "evenly spaced, use ar1()."
        )
    return visits.levels[np.argsort(times)], tuple(np.sort(times).tolist())
