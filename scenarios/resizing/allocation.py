"""How a pilot's groups were allocated: the traits in which a study of another size must resemble it.

A formula does not say which column is the treatment, so all are read alike. A *stratum* is a set of groups with one
value of a covariate, one outer group, or one sequence of a covariate over periods or items. That covers the arms of
a trial, the sequences of a crossover or a stepped wedge, and the lists of a Latin square.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.arrays import Floats, Integers
from scenarios.resizing.copies import by_code, determines, joined

FEW = 6  # values of a number that may be labels, and sequences that may be a plan however uneven they are
MOST_STRATA = 12  # told apart by nothing but the make-up of their groups
MOST_SEQUENCES = 100
SUM_DECIMALS = 8  # the rest of a sum depends on the order of the rows
UNKNOWN = -1  # the stratum of a dropout whose rows fit several sequences
SHARE_TOLERANCE = 0.1  # of the groups
ATTENDANCE_TOLERANCE = 0.25  # of the groups with a row for a visit or an item, which dropouts decide and not the plan
MEAN_TOLERANCE = 0.25  # in SDs of a covariate, or as a share of the mean size of a group
# What a miss of one group costs. Each is large enough that no gain in the next outweighs it.
STRATUM, COMBINATION, DETAIL = 100.0, 10.0, 0.1


@dataclass(frozen=True, eq=False)
class Trait:
    """`values` has a row for each group. Its columns say which strata or cells the group is in, or are measurements."""

    name: str  # plural, for messages
    values: sparse.csr_array
    weight: float
    tolerance: float | Floats = np.inf  # of a column's mean, beyond the rounding to whole groups
    is_needed: bool = False  # no column may vanish, even at a cost to the shares of the strata
    is_reported: bool = False  # the user hears of a column that vanishes, or whose share is far off

    @property
    def is_stratum(self) -> bool:
        return self.weight == STRATUM


@dataclass(frozen=True, eq=False)
class Allocation:
    traits: list[Trait]
    order: Integers  # of the groups, with each stratum together

    @classmethod
    def of(
        cls,
        group: Integers,
        units: Floats,
        covariates: pd.DataFrame,
        labels: Collection[str],
        terms: Iterable[Sequence[str]],
        factors: Mapping[str, Integers],
    ) -> Self:
        """`group` and `factors` hold each row's codes, and `units` its trials times its weight.

        `labels` names the covariates that are not read as numbers.
        """
        nested = [name for name, codes in factors.items() if determines(codes, group)]
        others = {name: codes for name, codes in factors.items() if name not in nested}
        columns = Columns.of(group, covariates, labels, others)
        strata = strata_of(columns)
        outer = {f"groups of {name}" for name in others}  # a loss of these shows in the finished table
        traits = [
            Trait(name, _members(codes), STRATUM, 0.0, is_needed=True, is_reported=name not in outer)
            for name, codes in strata.items()
        ]
        measures = _measures(columns, units, [factors[name] for name in nested])
        traits += [*_combined(strata), *_cells(columns, terms), *_balanced_on(measures, strata.values())]
        keys = sorted(strata.values(), key=np.max)
        return cls(traits, np.lexsort([*measures.T, *keys[::-1]]))


@dataclass(frozen=True, eq=False)
class Columns:
    """A table's columns by their possible roles, with a value for each row."""

    group: Integers
    categories: dict[str, Integers]  # covariates with few values
    nominal: dict[str, Integers]  # those of them that need each value, to be estimable
    slots: dict[str, Integers]  # periods or items: most groups have most of their values
    numbers: dict[str, Floats]
    factors: Mapping[str, Integers]  # outer and crossed ones

    @classmethod
    def of(
        cls, group: Integers, covariates: pd.DataFrame, labels: Collection[str], factors: Mapping[str, Integers]
    ) -> Self:
        found = cls(group, {}, {}, {}, {}, factors)
        codes = {str(name): pd.factorize(values, sort=True)[0] for name, values in covariates.items()}
        for name, values in codes.items():
            count = values.max() + 1
            if name in labels or count <= 2:
                found.categories[name] = found.nominal[name] = values
                continue
            found.numbers[name] = pd.to_numeric(covariates[name]).to_numpy(dtype=np.float64)
            rows = np.bincount(values)
            if count <= FEW and _presence(group, values).nnz >= 2 * count:
                found.categories[name] = values
            elif count > FEW and rows.max() > len(values) / 4:  # as a dose is 0 in the control arm
                found.categories[f"{name} or none"] = (values != rows.argmax()).astype(np.intp)
        for name, values in (codes | dict(factors)).items():
            seen = _presence(group, values)
            if 2 * seen.nnz >= np.prod(seen.shape) and not determines(group, values):
                found.slots[name] = values
        return found

    def varying(self, columns: Mapping[str, Integers]) -> dict[str, Integers]:
        return {name: codes for name, codes in columns.items() if not determines(self.group, codes)}

    def schedules(self) -> Iterator[tuple[str, str, Integers, Integers]]:
        """Pairs of a slot and a covariate which has one value for each group in each slot, but not the same in all."""
        rotated = {name: codes for name, codes in self.slots.items() if name in self.numbers}  # as in a large square
        varying = self.varying(self.categories | rotated)
        for slot, places in self.slots.items():
            visits = joined([self.group, places])
            for name, values in varying.items():
                if determines(visits, values) and not determines(places, values):
                    yield slot, name, places, values


def strata_of(columns: Columns) -> dict[str, Integers]:
    """Ways to part the groups, each with a code for each group. None parts nothing, or repeats an earlier one."""
    found: dict[bytes, tuple[str, Integers]] = {}
    for name, codes in _partitions(columns):
        if codes.max() > 0:
            found.setdefault(pd.factorize(codes)[0].tobytes(), (name, codes))
    return dict(found.values())


def _partitions(columns: Columns) -> Iterator[tuple[str, Integers]]:
    group = columns.group
    for kind, found in (("groups", columns.factors), ("values", columns.categories)):
        for name, codes in found.items():
            if determines(group, codes):
                yield f"{kind} of {name}", by_code(group, codes)
    for slot, name, places, values in columns.schedules():
        if (sequence := _sequences(group, places, values)) is not None:
            yield f"sequences of {name} over {slot}", sequence
    # With no periods or items to go by, groups may still be of a few kinds in what they hold.
    sizes = np.bincount(group)
    summaries: dict[str, Floats] = {"sizes of groups": sizes.astype(np.float64)}
    for name, codes in columns.varying(columns.categories | dict(columns.factors)).items():
        marks = np.sqrt(np.arange(codes.max() + 1) + np.pi)  # no two sets of these have one sum
        summaries[f"sets of {name}"] = _presence(group, codes) @ marks
        summaries[f"mixes of {name}"] = np.bincount(group, marks[codes]) / sizes
    for name, numbers in columns.numbers.items():
        kind = "values" if np.array_equal(by_code(group, numbers)[group], numbers) else "means"
        summaries[f"{kind} of {name}"] = np.bincount(group, _standardized(numbers)) / sizes
    for name, summary in summaries.items():
        codes = np.unique(summary.round(SUM_DECIMALS), return_inverse=True)[1]
        if codes.max() < MOST_STRATA and _looks_planned(codes):
            yield name, codes


def _sequences(group: Integers, places: Integers, values: Integers) -> Integers | None:
    """Each group's sequence, where a group with gaps has the one that agrees with it. None if they look random."""
    grid = np.full((group.max() + 1, places.max() + 1), UNKNOWN)
    grid[group, places] = values
    patterns, pattern_of = np.unique(grid, axis=0, return_inverse=True)

    def agreeing(pattern: Integers) -> Integers:
        return np.flatnonzero(((sequences == pattern) | (sequences == UNKNOWN) | (pattern == UNKNOWN)).all(axis=1))

    sequences = patterns[:0]
    for pattern in patterns[np.argsort((patterns == UNKNOWN).sum(axis=1), kind="stable")]:
        matches = agreeing(pattern)
        if len(matches) == 1:
            sequences[matches[0]] = np.maximum(sequences[matches[0]], pattern)
        elif not len(matches):
            sequences = np.vstack([sequences, pattern])
        if len(sequences) > MOST_SEQUENCES:
            return None
    sequences = np.unique(sequences, axis=0)  # sorted, which puts a wedge's steps in order
    by_pattern = np.array([found[0] if len(found) == 1 else UNKNOWN for found in map(agreeing, patterns)])
    codes = by_pattern[pattern_of.ravel()]
    switch_once = all(np.count_nonzero(np.diff(sequence[sequence != UNKNOWN])) <= 1 for sequence in sequences)
    return codes if len(sequences) <= FEW or switch_once or _looks_planned(codes) else None


def _looks_planned(codes: Integers) -> bool:
    """Whether each stratum is replicated, and about as often as the others. Chance leaves rare ones."""
    counts = np.unique(codes[codes != UNKNOWN], return_counts=True)[1]
    return bool(len(counts) > 1 and counts.min() >= max(2, counts.max() / 3))


def _combined(strata: Mapping[str, Integers]) -> Iterator[Trait]:
    """The cells of a factorial or of complete blocks: each pair of ways to part the groups, and all together."""
    for names in [*combinations(strata, 2), *[tuple(strata)] * (len(strata) > 2)]:
        parts = [strata[name] for name in names]
        codes = np.where(np.min(parts, axis=0) == UNKNOWN, UNKNOWN, joined([part - UNKNOWN for part in parts]))
        name = f"combinations of the {' and the '.join(names)}"
        has_each_once = np.prod([part.max() + 1.0 for part in parts]) == len(np.unique(codes)) == len(codes)
        if has_each_once or _looks_planned(codes):
            yield Trait(name, _members(codes), COMBINATION, SHARE_TOLERANCE, is_reported=True)
        else:
            yield Trait(name, _members(codes), COMBINATION)


def _cells(columns: Columns, terms: Iterable[Sequence[str]]) -> Iterator[Trait]:
    """Which groups have a row in each cell of a table."""
    group, nominal = columns.group, columns.nominal

    def trait(
        cells: Mapping[str, Integers], weight: float, *, needed: bool = False, tolerance: float | Floats = np.inf
    ) -> Trait:
        seen = _presence(group, joined(list(cells.values())))
        name = f"{'combinations' if len(cells) > 1 else 'values'} of {' and '.join(cells)}"
        return Trait(name, seen, weight * seen.shape[0] / seen.nnz, tolerance, is_needed=needed, is_reported=needed)

    for name, codes in columns.varying(columns.categories).items():
        is_usual = _presence(group, codes).mean(axis=0) > 1 - ATTENDANCE_TOLERANCE + 1e-9
        tolerance = np.where(is_usual, ATTENDANCE_TOLERANCE, SHARE_TOLERANCE)
        yield trait({name: codes}, COMBINATION, needed=name in nominal, tolerance=tolerance)
    for names in dict.fromkeys(tuple(name for name in term if name in nominal) for term in terms):
        if len(names) > 1:
            yield trait({name: nominal[name] for name in names}, COMBINATION, needed=True)
    for slot, name, places, values in columns.schedules():
        yield trait({slot: places, name: values}, DETAIL)
    for factor, labels in columns.varying(columns.factors).items():
        yield trait({factor: labels}, DETAIL, tolerance=ATTENDANCE_TOLERANCE)
        for name, values in nominal.items():
            if _presence(labels, values).nnz == (labels.max() + 1) * (values.max() + 1):  # each item has each condition
                yield trait({factor: labels, name: values}, DETAIL, needed=True)


def _measures(columns: Columns, units: Floats, nested: Iterable[Integers]) -> Floats:
    """Each group's relative size, in rows, units and inner groups, and its mean of each covariate in SDs."""
    group = columns.group
    sizes = [np.bincount(group), *(np.bincount(by_code(codes, group)) for codes in nested)]
    if np.ptp(units):
        sizes.append(np.bincount(group, units))
    shares = [codes == 0 for codes in columns.varying(columns.categories).values()]
    means = [np.bincount(group, _standardized(values)) / sizes[0] for values in (*shares, *columns.numbers.values())]
    return np.column_stack([*(size / size.mean() - 1 for size in sizes), *means]).round(SUM_DECIMALS)


def _balanced_on(measures: Floats, strata: Iterable[Integers]) -> Iterator[Trait]:
    """Their means, their spread, and their means in each stratum, so that no covariate comes to stand for an arm."""
    yield Trait("means", sparse.csr_array(measures), DETAIL, MEAN_TOLERANCE)
    within = [measures * (codes == 0)[:, None] for codes in strata]
    details = np.column_stack([np.minimum(measures**2, 9), *within])
    yield Trait("spreads", sparse.csr_array(details), DETAIL / (1 + len(within)))


def _standardized(values: Floats) -> Floats:
    return (values - values.mean()) / (values.std() or 1)


def _presence(rows: Integers, columns: Integers) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns))).sign()


def _members(codes: Integers) -> sparse.csr_array:
    occurring, columns = np.unique(codes, return_inverse=True)
    return _presence(np.arange(len(codes)), columns)[:, np.flatnonzero(occurring != UNKNOWN)]
