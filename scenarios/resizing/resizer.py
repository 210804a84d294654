"""A pilot's table with other numbers of groups, each a copy of one of its own, and what that does to the design."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations, islice
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.errors import FitWarning, InputError, did_you_mean
from hlik.formula import Design, variables
from hlik.formula.notation.algebra import columns_of, parse
from hlik.result.new_rows import covariates, trials_of, weights_of
from hlik.result.spans import SPAN_TOLERANCE, row_blocks, triangle
from hlik.terms import INTERCEPT
from scenarios.resizing.allocation import Allocation
from scenarios.resizing.balance import balanced, departures, is_even
from scenarios.resizing.copies import codes_of, copied, determines, evenly, is_inside, sorted_groups

NEARBY = 12  # numbers of groups that are tried after one that fails, before the multiples of the pilot's


class Resized(NamedTuple):
    table: pd.DataFrame
    doubts: list[str]  # phrases on how its design departs from the pilot's
    is_even: bool  # whether all that is equally replicated in the pilot still is


@dataclass(frozen=True, eq=False)
class Resizer:
    """`counts` gives numbers of groups by a grouping column, or by a factor such as `room:school`."""

    design: Design
    table: pd.DataFrame  # of complete rows

    def check_counts(self, counts: Mapping[str, int]) -> None:
        for first, second in combinations(counts, 2):
            if self.column(first) == self.column(second):
                raise InputError(f"`groups` names both {first!r} and {second!r}, which are the same groups. Keep one.")
        for key, count in counts.items():
            self.column(key)
            if isinstance(count, bool) or not isinstance(count, Integral) or count < 2:
                raise InputError(f"The number of groups of {key!r} must be a whole number from 2, but is {count!r}.")

    def resize(self, counts: Mapping[str, int]) -> Resized:
        """Outer factors go first, since copying a group copies those inside it."""
        table = self.table
        doubts: list[str] = []
        even = True
        keys = list(self._outer_first(counts))
        for key in keys:
            if len(self._parts(key)) > 1:  # give each inner group a label of its own
                table = table.assign(**{self.column(key): codes_of(table, self._parts(key))})
        for key in keys:
            column = self.column(key)
            order = sorted_groups(table, column, self.grouping, self.covariates)
            copies = evenly(order, counts[key])
            if counts[key] % len(order):
                allocation = self._allocation(table, column)
                copies = balanced(allocation, copies)
                doubts += departures(allocation, copies)
                even &= is_even(allocation, copies)
            table = copied(table, column, np.repeat(order, copies[order]), self.grouping, self.covariates)
        return Resized(table, [*self._miscounts(table, counts), *doubts], even)

    def checked(self, counts: Mapping[str, int]) -> pd.DataFrame:
        """The table. Refuses counts that lose a parameter, and warns of those that change the design."""
        table, doubts, _ = self.resize(counts)
        size = " and ".join(f"{counts[key]:,} groups of {key}" for key in self._outer_first(counts))
        if counts and (loss := self.lost_parameter(table)):
            raise InputError(f"With {size}, {loss}. {self._advice(counts)}")
        if doubts:
            warnings.warn(f"With {size}, {doubts[0]}. {self._advice(counts)}", FitWarning, stacklevel=3)
        for sentence in self._shared_labels(table, counts):
            warnings.warn(sentence, FitWarning, stacklevel=3)
        return table

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for formula in self.design.formulas for name in parse(formula).covariates))

    @cached_property
    def grouping(self) -> list[str]:
        return list(dict.fromkeys(chain(*self.factors.values())))

    @cached_property
    def factors(self) -> dict[str, tuple[str, ...]]:
        """The columns of each grouping factor."""
        return {name: columns_of(parts) for name, parts in self.design.group_terms.items()}

    @cached_property
    def labels(self) -> set[str]:
        """The columns that are not read as numbers."""
        return {*variables(*self.design.formulas).labels, *self.covariates - self.design.ranges.keys()}

    def units(self, table: pd.DataFrame) -> Floats:
        """Each row's trials times its weight."""
        weights = 1.0 if self.design.weights is None else weights_of(table, self.design.weights)
        return weights * trials_of(self.design, table)

    def own_columns(self, key: str) -> tuple[str, ...]:
        """Of a factor with several columns, those that no outer or crossed factor has."""
        parts = self._parts(key)
        shared = {name for others in self.factors.values() if not set(parts) <= set(others) for name in others}
        return tuple(name for name in parts if len(parts) == 1 or name not in shared)

    def _parts(self, key: str) -> tuple[str, ...]:
        return (key,) if key in self.grouping else self.factors[key]

    def column(self, key: str) -> str:
        """The column that takes the new labels."""
        if key not in self.grouping and key not in self.factors:
            known = dict.fromkeys([*self.grouping, *self.factors])
            raise InputError(f"`groups` names {key!r}, which is not a grouping column. {did_you_mean(str(key), known)}")
        own, parts = self.own_columns(key), self._parts(key)
        if len(own) != 1:
            raise InputError(f"The groups of {key!r} follow from those of {' and '.join(parts)}. Give their numbers.")
        if own[0] in self.covariates:
            raise InputError(f"{own[0]!r} is also a covariate, so the fit cannot simulate new groups of it.")
        return own[0]

    def _outer_first(self, keys: Iterable[str]) -> Iterator[str]:
        """Otherwise in the formula's order."""
        in_order = sorted(keys, key=lambda key: self.grouping.index(self.column(key)))
        waiting = {key: codes_of(self.table, self._parts(key)) for key in in_order}
        while waiting:
            key = next(k for k, codes in waiting.items() if not any(is_inside(codes, c) for c in waiting.values()))
            del waiting[key]
            yield key

    def _allocation(self, table: pd.DataFrame, column: str) -> Allocation:
        designs = self.design.predictors.values()
        terms = [used for one in designs for used in (*one.term_variables.values(), *one.effect_variables.values())]
        factors = {name: codes_of(table, parts) for name, parts in self.factors.items()}
        group = codes_of(table, [column])
        return Allocation.of(group, self.units(table), table[list(self.covariates)], self.labels, terms, factors)

    def _miscounts(self, table: pd.DataFrame, counts: Mapping[str, int]) -> Iterator[str]:
        """Outer and crossed groups go when all their rows do."""
        resized = [codes_of(self.table, self._parts(key)) for key in counts]
        wanted = dict(counts)
        for name, parts in self.factors.items():
            codes = codes_of(self.table, parts)
            if not any(determines(codes, outer) for outer in resized):
                wanted[name] = codes.max() + 1
        for key, count in wanted.items():
            if (found := codes_of(table, self._parts(key)).max() + 1) < count:
                yield f"only {found:,} of the {count:,} groups of {key} are left"

    def _shared_labels(self, table: pd.DataFrame, counts: Mapping[str, int]) -> Iterator[str]:
        """A count of labels that the outer groups share, which is nearer to a total than to the number in each."""
        for key, count in counts.items():
            factors = [name for name, parts in self.factors.items() if key in parts]
            if not factors:
                continue
            total, factor = min((codes_of(table, self.factors[name]).max() + 1, name) for name in factors)
            outer = total / count
            if outer > 1 and count >= 2 * outer and count > self.table[key].nunique() * np.sqrt(outer):
                yield (
                    f"The labels of {key} recur in each outer group, so {count:,} of them make {total:,} groups of "
                    f"{factor}. For {count:,} in all, name {factor!r} in `groups`."
                )

    def lost_parameter(self, table: pd.DataFrame) -> str | None:
        return next((loss for loss in _inestimable(self.design, table) if loss not in self._pilots_losses), None)

    @cached_property
    def _pilots_losses(self) -> list[str]:
        return list(_inestimable(self.design, self.table))

    def _advice(self, counts: Mapping[str, int]) -> str:
        """Numbers that keep the design, of one factor if that is enough."""
        pilots = {key: int(codes_of(self.table, self._parts(key)).max()) + 1 for key in self._outer_first(counts)}
        for key in reversed(pilots):
            count, step = counts[key], pilots[key]
            multiples = [step * (count // step + more) for more in (1, 2)]
            tried = sorted({*range(count + 1, count + 1 + NEARBY), *multiples})
            if good := list(islice((n for n in tried if self._keeps_design({**counts, key: n})), 2)):
                return f"The design is kept with {' or '.join(f'{n:,}' for n in good)} groups of {key}."
        size = " and ".join(f"{count:,} of {key}" for key, count in pilots.items())
        return f"The design is kept with the pilot's numbers of groups, {size}, times any whole number."

    def _keeps_design(self, counts: Mapping[str, int]) -> bool:
        table, doubts, even = self.resize(counts)
        return even and not doubts and not self.lost_parameter(table)


def _inestimable(design: Design, table: pd.DataFrame) -> Iterator[str]:
    """Phrases on the coefficients and variances of which a table holds no estimate."""
    rows = covariates(design, table, np.ones(len(table), dtype=bool), new_groups=True)
    blocks, width = list(row_blocks(len(rows.X))), len(design.names)
    R = triangle((rows.X[block] for block in blocks), width)
    rank = _rank(R)
    if rank < width:
        gains = np.diff([_rank(R[:, :columns]) for columns in range(width + 1)])
        yield from (f"the coefficient {design.names[j]} cannot be estimated" for j in np.flatnonzero(gains == 0))
    groups = {term.factor: rows.groups[term.factor] for term in rows.terms if INTERCEPT in term.columns}
    for name, codes in groups.items():
        if (levels := codes.max() + 1) <= rank:
            both = (np.hstack([rows.X[block], np.eye(levels)[codes[block]]]) for block in blocks)
            if _rank(triangle(both, width + levels)) == rank:
                yield f"the fixed terms fit each group of {name}, which leaves nothing for its variance"
    for first, second in combinations(groups, 2):
        if determines(groups[first], groups[second]) and determines(groups[second], groups[first]):
            yield f"{first} and {second} are the same groups, so their variances cannot be told apart"


def _rank(R: Floats) -> int:
    lengths = np.linalg.norm(R, axis=0)
    return int(np.linalg.matrix_rank(R[:, lengths > 0] / lengths[lengths > 0], SPAN_TOLERANCE)) if lengths.any() else 0
