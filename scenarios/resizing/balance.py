"""How many copies of each of a pilot's groups make a study of another size with the same allocation.

With G groups in the pilot and n wanted, each is copied ⌊n/G⌋ times or once more. The extra ones are chosen to minimize
‖Fᵀc − t‖², where c holds the copies, F the weighted traits of the groups, and t is n/G times the pilot's totals.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from hlik.arrays import Floats, Integers
from scenarios.resizing.allocation import SHARE_TOLERANCE, Allocation, Trait
from scenarios.resizing.copies import evenly

RARE = 100.0  # multiplies the weight of a needed column that is due one group at most
CANDIDATES = 128  # on each side of an exchange
MOST_EXCHANGES = 500
DECIMALS = 7  # costs that agree to these are ties, so that every machine chooses the same groups


def balanced(allocation: Allocation, copies: Integers) -> Integers:
    """These copies if they keep the allocation as well as any that are found. Stored studies then stay valid."""
    misfit = _misfit(allocation.traits, copies)
    if not any(misfit):
        return copies
    found = _exchanged(allocation.traits, evenly(allocation.order, copies.sum()))
    return found if _misfit(allocation.traits, found) < misfit else copies


def departures(allocation: Allocation, copies: Integers) -> Iterator[str]:
    """Phrases that say where the copies are unlike the pilot, the gravest first."""
    reported = [(trait, *_shares(trait, copies)) for trait in allocation.traits if trait.is_reported]
    for trait, shares, _ in reported:
        if not shares.all():
            yield f"only {np.count_nonzero(shares):,} of the pilot's {len(shares):,} {trait.name} are left"
    for trait, shares, wanted in reported:
        excess = (np.abs(shares - wanted) - np.maximum(trait.tolerance, SHARE_TOLERANCE)).round(DECIMALS)
        if excess.max() > 0:
            found, due = shares[excess.argmax()], wanted[excess.argmax()]
            yield f"one of the {trait.name} is in {found:.0%} of the groups, against {due:.0%} in the pilot"
    for trait, counts in _once_equal(allocation, copies):
        if trait.is_stratum and counts.max() >= 2 * counts.min():
            spread = f"from {counts.min():,.0f} to {counts.max():,.0f} groups each"
            yield f"the {trait.name} have {spread}, against equal numbers in the pilot"


def is_even(allocation: Allocation, copies: Integers) -> bool:
    """Whether the arms and sequences that have equal numbers of groups in the pilot still do."""
    return not any(np.ptp(counts) for _, counts in _once_equal(allocation, copies))


def _once_equal(allocation: Allocation, copies: Integers) -> Iterator[tuple[Trait, Floats]]:
    """The reported traits whose columns have equal totals in the pilot, with their totals in the copies."""
    for trait in allocation.traits:
        if trait.is_reported and not np.ptp(trait.values.sum(axis=0)):
            yield trait, trait.values.T @ copies


def _shares(trait: Trait, copies: Integers) -> tuple[Floats, Floats]:
    """The means of the trait's columns in the copies, and in the pilot."""
    return trait.values.T @ copies / copies.sum(), trait.values.sum(axis=0) / len(copies)


def _misfit(traits: list[Trait], copies: Integers) -> tuple[float, ...]:
    """Weighted, the gravest first: needed columns lost, misses in the strata, reported columns lost, and other misses.

    A miss is one that neither rounding nor the trait's tolerance allows.
    """
    totals = np.zeros(4)
    for trait in traits:
        shares, wanted = _shares(trait, copies)
        miss = np.abs(shares - wanted)
        off = miss[(miss - np.maximum(trait.tolerance, 1 / copies.sum())).round(DECIMALS) >= 0].sum()
        lost = np.count_nonzero(shares == 0)
        parts = [lost * trait.is_needed, off * trait.is_stratum, lost * trait.is_reported, off]
        totals += trait.weight * np.array(parts)
    return tuple(totals.round(DECIMALS))


def _exchanged(traits: list[Trait], start: Integers) -> Integers:
    """Move an extra copy from one group to another, for as long as that lowers the cost."""
    copies, fraction = start.copy(), start.sum() / len(start)
    columns, targets = [], []
    for trait in traits:
        due = fraction * trait.values.sum(axis=0)
        is_rare = trait.is_needed & (due <= 1)
        scale = np.sqrt(trait.weight * np.where(is_rare, RARE, 1))
        columns.append(trait.values * scale)
        targets.append(np.where(is_rare, 1, due) * scale)
    F, target = sparse.hstack(columns, format="csr"), np.concatenate(targets)
    lengths = (F * F).sum(axis=1)
    for _ in range(MOST_EXCHANGES):
        slopes = 2 * (F @ (F.T @ copies - target))
        removal, addition = lengths - slopes, lengths + slopes  # what each would cost alone
        leaving = _candidates(np.flatnonzero(copies > fraction), removal)
        entering = _candidates(np.flatnonzero(copies < fraction), addition)
        costs = removal[leaving, None] + addition[entering] - 2 * (F[leaving] @ F[entering].T).toarray()
        i, j = np.unravel_index(costs.round(DECIMALS).argmin(), costs.shape)
        if round(costs[i, j], DECIMALS) >= 0:
            break
        copies[leaving[i]] -= 1
        copies[entering[j]] += 1
    return copies


def _candidates(groups: Integers, costs: Floats) -> Integers:
    """The cheapest, and others from the whole range: an exchange within a stratum is cheap when neither half is."""
    ranked = groups[np.argsort(costs[groups].round(DECIMALS), kind="stable")]
    return ranked[:: 1 + len(ranked) // CANDIDATES]
