"""What it takes to fit a model again."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from hlik.families import LogDensity
from hlik.families.means import GivenMean
from hlik.formula import Built, Design, as_frame, variables

COPIED_CELLS = 10**7


@dataclass(frozen=True, eq=False)
class Source:
    """A saved fit keeps the options alone."""

    options: dict[str, Any] = field(default_factory=dict)  # the method's, for `estimate`
    table: pd.DataFrame | None = None
    log_density: LogDensity | None = None
    threads: int | None = None
    table_is_foreign: bool = False  # it was passed later, so its rows and levels may be in another order
    mean: GivenMean | None = None  # of the log-density
    simulated: Built | None = None  # the model of a bootstrap's refit, whose outcome is not the table's

    def portable(self, design: Design) -> "Source":
        """For a pickle: without the table's other columns, and without a function that cannot be pickled."""
        table = None if self.table is None else used_columns(self.table, design)
        return replace(self, table=table, log_density=_if_picklable(self.log_density), mean=_if_picklable(self.mean))


def snapshot(data: Any) -> pd.DataFrame:
    """The table as it is now. It shares a DataFrame's memory, since pandas copies a column when either side writes."""
    frame = as_frame(data)
    # A mapping's arrays are outside pandas' control. Large ones are not worth a copy: `rebuild` notices a change.
    return frame.copy(deep=isinstance(data, Mapping) and frame.size <= COPIED_CELLS)


def used_columns(table: pd.DataFrame, design: Design) -> pd.DataFrame:
    wanted = {*variables(*design.formulas).columns, design.weights}
    return table.loc[:, [str(label) in wanted for label in table.columns]]


def _if_picklable(function: Any) -> Any:
    try:
        pickle.dumps(function)
    except (AttributeError, TypeError, pickle.PicklingError):
        return None
    return function
