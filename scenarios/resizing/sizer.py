"""A pilot's table with another number of rows in each group."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from hlik.errors import FitWarning, InputError, did_you_mean
from hlik.estimators.prepare.preparation import prepare
from hlik.families.base import Family
from hlik.jit.workers import start_workers
from hlik.model import Model
from hlik.result.new_rows import covariates
from scenarios.resizing.allocation import Columns
from scenarios.resizing.copies import by_code, codes_of, is_inside, joined
from scenarios.resizing.remainder import remainders
from scenarios.resizing.resizer import Resizer


@dataclass(frozen=True, eq=False)
class Sizer:
    """`sizes` gives numbers of rows by a grouping factor, or by the column that is its own."""

    resizer: Resizer

    def check_sizes(self, sizes: Mapping[str, int], counts: Mapping[str, int]) -> None:
        """`counts` are the numbers of groups that go with them."""
        keys: dict[str, str] = {}
        for key, size in sizes.items():
            factor = self._factor(key)
            if keys.setdefault(factor, key) != key:
                raise InputError(f"`size` names both {keys[factor]!r} and {key!r}, which are the same groups.")
            if isinstance(size, bool) or not isinstance(size, Integral) or size < 1:
                raise InputError(f"The size of {key!r} must be a whole number of rows from 1, but is {size!r}.")
            for inner in counts:
                if self.resizer.column(inner) in self._renewed(factor).values():
                    raise InputError(
                        f"The size of {key!r} decides the number of groups of {inner!r} inside it, so `groups` cannot. "
                        f"Leave one out. For the rows in each inner group, name {inner!r} in `size`."
                    )

    def resize(self, table: pd.DataFrame, sizes: Mapping[str, int]) -> pd.DataFrame:
        """Inner factors go first, since an outer group is filled with whole inner ones."""
        parts = {key: self.resizer.factors[self._factor(key)] for key in sizes}
        keys = sorted(sizes, key=lambda key: (-codes_of(self.resizer.table, parts[key]).max(), parts[key]))
        for key in keys:
            table = self._filled(table, self._factor(key), sizes[key])
        for key in keys[:-1]:
            if (np.bincount(codes_of(table, parts[key])) != sizes[key]).any():
                raise InputError(
                    f"There cannot be {described(sizes)}. Two sizes need one factor nested in the other, and an outer "
                    "size that is a multiple of the inner. For crossed factors, give their numbers in `groups`."
                )
        return table

    def checked(self, table: pd.DataFrame, sizes: Mapping[str, int], family: Family) -> pd.DataFrame:
        """The new table. Refuses sizes that lose a parameter, and warns of those that change the design."""
        new = self.resize(table, sizes)
        if loss := self.resizer.lost_parameter(new):
            raise InputError(f"With {described(sizes)}, {loss}. Choose a larger size.")
        try:
            self._check_variances(new, family)
        except InputError as error:
            raise InputError(
                f"With {described(sizes)}, no data set could be fitted. Choose a larger size. {error}"
            ) from None
        for sentence in self._doubts(table, new, sizes):
            warnings.warn(f"With {described(sizes)}, {sentence}", FitWarning, stacklevel=3)
        return new

    def _factor(self, key: str) -> str:
        factors = self.resizer.factors
        owners = [name for name in factors if name == key or self.resizer.own_columns(name) == (key,)]
        if not owners:
            raise InputError(f"`size` names {key!r}, which is not a grouping factor. {did_you_mean(str(key), factors)}")
        return key if key in owners else owners[0]

    def _renewed(self, factor: str) -> dict[str, str]:
        """The factors inside this one of which a copy is a new group, the outermost first, with their own columns.

        Others, such as the cells of a covariate or of a crossed factor in a group, get more rows.
        """
        resizer = self.resizer
        codes = {name: codes_of(resizer.table, parts) for name, parts in resizer.factors.items()}
        found = {}
        for name in sorted(codes, key=lambda name: codes[name].max()):
            if not is_inside(codes[name], codes[factor]):
                continue
            if own := [column for column in resizer.own_columns(name) if column not in resizer.covariates]:
                found[name] = own[0]
            elif len(resizer.factors[name]) == 1:
                raise InputError(
                    f"Another size of {factor!r} needs new groups of {name!r}, which is also in a covariate. "
                    "Make that covariate a column of the pilot data, and fit again."
                )
        return found

    def _filled(self, table: pd.DataFrame, factor: str, size: int) -> pd.DataFrame:
        """Whole copies of each group's rows, and then a part of one."""
        resizer, renewed = self.resizer, self._renewed(factor)
        units = resizer.units(table)
        order = np.lexsort([units, codes_of(table, [*resizer.factors[factor], *resizer.grouping, *resizer.covariates])])
        table = table.iloc[order]
        codes = {name: codes_of(table, parts) for name, parts in resizer.factors.items()}
        group = codes.pop(factor)
        inner = [codes.pop(name) for name in renewed]
        whole, wanted = np.divmod(size, np.bincount(group))
        copies = whole[group]
        if wanted.any():
            traits = table[list(resizer.covariates)].assign(**{"(units)": units[order]})
            copies += remainders(Columns.of(group, traits, resizer.labels, codes), wanted, inner)
        rows = np.repeat(np.arange(len(table)), copies)
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(copies) - copies, copies)
        labels = {column: joined([old[rows], copy]) + 1 for column, old in zip(renewed.values(), inner, strict=True)}
        return table.iloc[rows].assign(**labels).iloc[np.lexsort([copy, group[rows]])].reset_index(drop=True)

    def _check_variances(self, table: pd.DataFrame, family: Family) -> None:
        """By the engine's own test. Of the outcome, that asks only whether it has a residual, so any will do."""
        design = self.resizer.design
        rows = covariates(design, table, np.ones(len(table), dtype=bool), new_groups=True)
        groups = {factor: rows.groups[factor] for factor in design.groupings}
        terms = [term for term in rows.terms if not term.part]
        units = self.resizer.units(table)
        has_residual = family.is_linear or (family.takes_trials and units.max() == 1)
        y = np.arange(len(table)) ** 2 % 101 + 1.0
        stand_in = "gaussian" if has_residual else "poisson"
        weights = units if family.weights_are_precisions else None
        model = Model(
            y, rows.X, groups, stand_in, names=design.names, terms=terms, weights=weights, smooths=rows.smooths
        )
        with start_workers(1, lambda: None) as workers:
            prepare(model, workers)

    def _doubts(self, old: pd.DataFrame, new: pd.DataFrame, sizes: Mapping[str, int]) -> Iterator[str]:
        """Of the factors that keep their labels."""
        sized = [self._factor(key) for key in sizes]
        renewed = {name for factor in sized for name in self._renewed(factor)}
        for name, parts in self.resizer.factors.items():
            if name in renewed:
                continue
            codes = codes_of(old, parts)
            if (left := codes_of(new, parts).max()) < codes.max():
                yield f"only {left + 1:,} of the {codes.max() + 1:,} groups of {name} are left. Choose a larger size."
            for factor in sized:
                pairs = joined([codes, codes_of(old, self.resizer.factors[factor])])
                is_in_one = np.bincount(by_code(pairs, codes)) == 1
                if len(new) > len(old) and 0.5 < is_in_one.mean() < 1:
                    yield (
                        f"the groups of {name} get more rows, and none is new, since {np.sum(~is_in_one):,} of them "
                        f"are in several groups of {factor}. For more of them, name {name!r} in `groups` instead."
                    )


def described(sizes: Mapping[str, int]) -> str:
    return " and ".join(f"{size:,} row{'s' * (size != 1)} in each group of {key}" for key, size in sizes.items())
