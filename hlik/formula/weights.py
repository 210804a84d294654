"""A weight for each row, from a column or an array."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.arrays import Floats
from hlik.checks import refuse
from hlik.errors import InputError
from hlik.formula.evaluate import Evaluator
from hlik.formula.notation.syntax import column_node

ARRAY_COLUMN = "(weights)"


def with_weights(frame: pd.DataFrame, weights: str | ArrayLike | None) -> tuple[pd.DataFrame, str | None]:
    """A table that holds the weights, and the name of their column. The user's table is left as it is."""
    if weights is None or isinstance(weights, str):
        return frame, weights
    if isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        if not (weights.index.is_unique and frame.index.isin(weights.index).all()):
            raise InputError(
                "`weights` is a Series whose index does not match the table's. If its values are in the order of the "
                "rows, pass weights.to_numpy()."
            )
        weights = weights.reindex(frame.index)
    try:
        values = pd.Series(weights).array if np.ndim(weights) == 1 else None
    except (TypeError, ValueError):
        values = None
    if values is None or len(values) != len(frame):
        found = "" if values is None else f", and it has {len(values):,}"
        raise InputError(f"`weights` must name a column, or have a number for each of the {len(frame):,} rows{found}.")
    extended = frame.copy(deep=False)
    extended[ARRAY_COLUMN] = values
    return extended, ARRAY_COLUMN


def positive_weights(evaluator: Evaluator, column: str) -> tuple[Floats, list[str]]:
    """Leave out the rows whose weight is zero, which add nothing to a likelihood. Returns the others', and notes."""
    node = column_node(column)
    weights = evaluator.numbers(node)
    with evaluator.blaming(node):
        refuse(weights < 0, weights, "weights", "is negative, and a weight cannot be")
    zero = weights == 0
    count = int(np.count_nonzero(zero))
    if count == 0:
        return weights, []
    if count == len(weights):
        raise InputError("No rows are left: every weight is zero.")
    evaluator.rows.leave_out(zero)
    subject = "1 row has a weight of zero and is" if count == 1 else f"{count:,} rows have a weight of zero and are"
    return weights[~zero], [f"{subject} left out."]
