"""Whole-number weights that may count the rows of each outcome, as those of a frequency table do.

Such a table's likelihood is that of its rows repeated. But its weights are part of the outcome, so its rows are not
draws from the family, and their residuals are unlike any simulated ones.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Integers
from hlik.model import Model
from hlik.result.spans import row_blocks


def counts_outcomes(model: Model) -> bool:
    """Whether the weights that multiply the log-density are whole, and differ between outcomes of one cell."""
    weights = model.weights
    if weights is None or model.distribution.weights_are_precisions or np.any(weights != np.rint(weights)):
        return False
    rows = pd.DataFrame({"y": model.y, "trials": model.trials, "weight": weights})
    distinct = rows.groupby(_cells(model)).nunique()
    return bool(((distinct["weight"] > 1) & (distinct[["y", "trials"]].max(axis=1) > 1)).any())


def is_all_or_none(model: Model) -> bool:
    """Whether some rows have several trials, and the trials of each row all agree."""
    return bool(model.trials.max() > 1 and np.all((model.y == 0) | (model.y == model.trials)))


def as_binomial_counts(model: Model, risk: Floats) -> Model | None:
    """A frequency table of a 0/1 outcome, with a row of successes and trials for each cell. None for another table.

    A frequency table has one row at most for each outcome of a cell, and has both about as often as the fitted `risk`
    of its rows implies. Survey weights repeat an outcome, or leave most rows alone in their cells.
    """
    cells = _cells(model)
    if np.bincount(2 * cells + (model.y > 0)).max() > 1:
        return None
    first = np.unique(cells, return_index=True)[1]
    trials = np.bincount(cells, model.trials)
    expected_with_both = np.sum(1 - risk[first] ** trials - (1 - risk[first]) ** trials)
    if len(cells) - len(first) < expected_with_both / 2:
        return None
    return replace(model.of_rows(first), y=np.bincount(cells, model.y), trials=trials)


def _cells(model: Model) -> Integers:
    """A code for each set of rows that agree in all their covariates, offsets and groups."""
    others = [model.offset, *model.groups.values(), *(term.Z for term in model.terms if term.Z is not None)]
    others += [values for part in model.parts.values() for values in (part.X, part.offset)]
    hashes = []
    for rows in row_blocks(len(model.y)):
        block = np.column_stack([model.fixed[rows], *(part[rows] for part in others)]) + 0.0  # −0 becomes 0
        hashes.append(pd.util.hash_pandas_object(pd.DataFrame(block), index=False).to_numpy())
    return pd.factorize(np.concatenate(hashes))[0]
