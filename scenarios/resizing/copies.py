"""Tables whose groups are copies of another's, and the codes that tell groups apart."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hlik.arrays import Integers

if TYPE_CHECKING:
    import pandas as pd


def resized(
    table: "pd.DataFrame", column: str, count: int, grouping: Sequence[str], covariates: Sequence[str]
) -> "pd.DataFrame":
    """A systematic sample of `count` of the groups in `column`."""
    order = sorted_groups(table, column, grouping, covariates)
    return copied(table, column, np.repeat(order, evenly(order, count)[order]), grouping, covariates)


def sorted_groups(table: "pd.DataFrame", column: str, grouping: Sequence[str], covariates: Sequence[str]) -> Integers:
    """Their codes, sorted by what is constant within groups, with the coarsest first: the arm, say."""
    group = codes_of(table, [column])
    others = [name for name in dict.fromkeys([*covariates, *grouping]) if name != column]
    constant = [name for name in others if determines(group, codes_of(table, [name]))]
    keys = sorted(constant, key=lambda name: table[name].nunique())
    return table.set_axis(group).drop_duplicates(column).sort_values([*keys, column]).index.to_numpy()


def evenly(order: Integers, count: int) -> Integers:
    """The copies of each group in a sample that takes even steps along `order`."""
    return np.bincount(order[(2 * np.arange(count) + 1) * len(order) // (2 * count)], minlength=len(order))


def copied(
    table: "pd.DataFrame", column: str, picks: Integers, grouping: Sequence[str], covariates: Sequence[str]
) -> "pd.DataFrame":
    """The rows of the groups with these codes, with new labels for them and for the groups nested in them."""
    group = codes_of(table, [column])
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group)))
    rows = [members[pick] for pick in picks]
    new = table.iloc[np.concatenate(rows)].reset_index(drop=True)
    new[column] = np.repeat(np.arange(1, len(picks) + 1), [len(part) for part in rows])
    for name in grouping:
        if name not in (column, *covariates) and determines(codes_of(table, [name]), group):
            new[name] = new.groupby([column, name], observed=True).ngroup() + 1
    return new


def codes_of(table: "pd.DataFrame", columns: Sequence[str]) -> Integers:
    """A code for each combination of these columns. They follow the labels' order, and never the rows'."""
    return joined([table[name].factorize(sort=True)[0] for name in columns])


def joined(columns: Sequence[Integers]) -> Integers:
    """A code for each combination that occurs of these codes."""
    codes = columns[0]
    for more in columns[1:]:
        codes = np.unique(codes * (more.max() + 1) + more, return_inverse=True)[1]
    return codes


def determines(first: Integers, second: Integers) -> bool:
    """Whether rows with one code in `first` have one code in `second`."""
    return bool(np.all(by_code(first, second)[first] == second))


def is_inside(inner: Integers, outer: Integers) -> bool:
    return inner.max() > outer.max() and determines(inner, outer)


def by_code(codes: Integers, values: Integers) -> Integers:
    """One of the values that each code has."""
    found = np.zeros(codes.max() + 1, dtype=values.dtype)
    found[codes] = values
    return found
