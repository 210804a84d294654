"""ave(): a summary of each row's group."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.errors import ArgumentError, BadValueError
from hlik.formula.columns.factor import Codes, Factor, factorize
from hlik.formula.columns.values import Learn, Value, as_factor, one_text, row_numbers
from hlik.formula.grouping import Grouping, GroupValues

STATISTICS = {"sd": "std", "length": "size"} | {name: name for name in ("mean", "median", "var", "sum", "min", "max")}


def ave(learn: Learn, x: Value, *groups: Value, fun: Value = ("mean",)) -> Floats:
    """A group that was fitted keeps the summary of its fitted rows. A new one gets that of its own rows."""
    name = one_text(fun, "FUN")
    if name not in STATISTICS:
        raise ArgumentError(f"`FUN` must be one of {', '.join(sorted(STATISTICS))}")
    values = np.zeros(len(x.codes)) if name == "length" and isinstance(x, Factor) else row_numbers(x)
    factors = [as_factor(group) for group in groups] or [factorize(np.zeros(len(values), dtype=int))]
    fitted: GroupValues = learn(lambda: _summarize(name, values, factors)[0])
    codes = fitted.grouping.codes(factors)
    new = codes < 0
    result = np.empty(len(values))
    result[~new] = fitted.values[codes[~new]]
    if new.any():
        own, codes = _summarize(name, values, factors)
        result[new] = own.values[codes[new]]
    if not np.isfinite(result).all():
        row = int(np.isfinite(result).argmin())
        alone = name in ("sd", "var") and np.count_nonzero(codes == codes[row]) == 1
        problem = f"a group of one row has no {name}" if alone else f"the group's {name} is not a finite number"
        raise BadValueError("X", row, problem)
    return result


def _summarize(name: str, values: Floats, factors: Sequence[Factor]) -> tuple[GroupValues, Codes]:
    grouping, codes = Grouping.of(factors)

    def by_group(column: Floats) -> Floats:
        return pd.Series(column).groupby(codes).agg(STATISTICS[name]).to_numpy(dtype=np.float64)

    summaries = by_group(values)
    if name == "mean":  # a second pass, so that x - ave(x, g) is exactly zero where x is constant, and not noise
        summaries = summaries + by_group(values - summaries[codes])
    return GroupValues(grouping, summaries), codes
