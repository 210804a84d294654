"""The fitted rows, divided by a grouping factor or by any column of their table."""

import pandas as pd

from hlik.arrays import Integers
from hlik.errors import InputError
from hlik.formula import Built
from hlik.formula.columns.factor import Factor, factorize
from hlik.formula.columns.rows import Rows
from hlik.result.fitted import FittedModel
from hlik.result.rebuild import table_of


def row_labels(fit: FittedModel, built: Built, name: str) -> tuple[Integers, pd.Index]:
    """The code of each row of the model, and the label of each code."""
    if name in fit.levels:
        return built.model.groups[name], fit.design.group_levels[name]
    rows = Rows(table_of(fit), [name])
    if missing := int((built.used & ~rows.used).sum()):
        raise InputError(f"{name} is missing in {missing:,} of the fitted rows. Fill it in, or fit without those rows.")
    rows.leave_out(~built.used[rows.used])
    factor = column if isinstance(column := rows[name], Factor) else factorize(column)
    return factor.codes, factor.levels
