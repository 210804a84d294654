"""A named family as one model has it: with its categories, its cuts or its extra zeros."""

from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np

from hlik.errors import InputError, listed
from hlik.families import FAMILIES
from hlik.families.base import Family
from hlik.families.builtin.ordinal import Ordinal
from hlik.families.builtin.piecewise import Piecewise
from hlik.families.zeros import WithZeros
from hlik.parameters import DISPERSION, ZERO

MOST_CATEGORIES, MOST_CUTS = 100, 100  # each is a parameter of the search, and three numbers in every row


def variant(family: Family, parts: Collection[str], categories: tuple[Any, ...], cuts: tuple[float, ...]) -> Family:
    """Refuses what the family cannot have."""
    check_parts(family, parts)
    check_cuts(family, cuts)
    if len(categories) > MOST_CATEGORIES:
        raise InputError(
            f"The outcome has {len(categories):,} different values, and an ordinal one can have {MOST_CATEGORIES}. "
            "Group them, or use a family for numbers."
        )
    if categories and not family.is_ordinal:
        raise InputError(f"Only the ordinal family has categories, and not {family.name}.")
    if not (categories or cuts or ZERO in parts):
        return family
    typed: tuple[Any, ...] = tuple((type(label), label) for label in categories)
    return _variant(family, ZERO in parts, typed, cuts)


@lru_cache(maxsize=64)
def _variant(
    family: Family, has_zeros: bool, categories: tuple[tuple[type, Any], ...], cuts: tuple[float, ...]
) -> Family:
    """The labels come with their types, since True and 1 are equal."""
    if isinstance(family, Ordinal):
        return family.with_categories([label for _, label in categories])
    return family.with_cuts(cuts) if isinstance(family, Piecewise) else WithZeros(family)


def check_parts(family: Family, parts: Collection[str]) -> None:
    if ZERO in parts and family.zero_model is None:
        kinds = {kind: _named(lambda one, kind=kind: one.zero_model == kind) for kind in ("inflation", "hurdle")}
        raise InputError(
            f"The {family.name} family takes no `zero`. It inflates the zeros of {kinds['inflation']}, and is a hurdle "
            f"for {kinds['hurdle']}."
        )
    if DISPERSION in parts and not family.has_dispersion:
        raise InputError(
            f"The {family.name} family has no dispersion, so it takes no `dispersion`. Those that have one are "
            f"{_named(lambda one: one.has_dispersion)}."
        )
    if parts and not family.takes_parameters_by_row:
        raise InputError(f"The {family.name} family cannot have parameters that differ by row.")


def check_cuts(family: Family, cuts: tuple[float, ...]) -> None:
    if cuts and not isinstance(family, Piecewise):
        raise InputError(f"`cuts` are for the piecewise family, and not for {family.name}.")
    if isinstance(family, Piecewise) and not cuts:
        raise InputError(
            "The piecewise family needs `cuts`, the times at which the hazard changes, as in cuts=[30, 90]. With none, "
            "it is the exponential."
        )


def read_cuts(given: Any) -> tuple[float, ...]:
    if given is None or (isinstance(given, tuple) and not given):
        return ()
    try:
        cuts = np.array(given, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        cuts = np.array([np.nan])
    if cuts.ndim != 1 or not (np.diff(cuts, prepend=0.0, append=np.inf) > 0).all():
        raise InputError(
            f"`cuts` must be positive, finite times in rising order, such as [30, 90], and not {given!r:.80}. The "
            "first interval starts at 0, and the last has no end."
        )
    if len(cuts) > MOST_CUTS:
        raise InputError(f"There are {len(cuts):,} cuts, and the limit is {MOST_CUTS}.")
    return tuple(cuts.tolist())


def _named(is_wanted: Any) -> str:
    return listed(name for name, links in FAMILIES.items() if any(map(is_wanted, links.values())))
