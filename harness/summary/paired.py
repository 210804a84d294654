"""Comparisons of methods within one scenario, on the replicates that both fitted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from harness.summary.measures import mean, median, standardized_bias
from harness.summary.tables import ALL_PARAMETERS, AVERAGES
from hlik.arrays import Floats

BATCH = 200_000  # entries compared at a time


@dataclass(frozen=True, eq=False)
class Errors:
    """One group's errors, squared errors and interval hits as replicates × methods × parameters; NaN if missing.

    For random effects a parameter is a grouping factor, and the entries are means over its levels.
    """

    group: str
    methods: pd.Index
    parameters: pd.Index
    error: Floats
    loss: Floats
    hits: Floats


def accuracy(errors: Errors) -> pd.DataFrame:
    """Each method's measures, averaged over the group's parameters."""
    with np.errstate(all="ignore"):
        found = {"mse": mean(errors.loss).average(), "coverage": mean(errors.hits).average()}
        if errors.group != "random":  # a mean over levels is no level's error
            found["median_abs_error"] = median(np.abs(errors.error)).average()
    columns = {"method": errors.methods, "group": errors.group, "n": found["mse"].n}
    for name in AVERAGES:
        columns[name], columns[f"{name}_mcse"] = (
            (found[name].value, found[name].mcse) if name in found else (np.nan,) * 2
        )
    return pd.DataFrame(columns)[found["mse"].n > 0]


def differences(errors: Errors) -> pd.DataFrame:
    """`method` minus `versus`, once for each pair, by parameter and averaged over the parameters."""
    pairs = np.transpose(np.triu_indices(len(errors.methods), 1))
    batches = 1 + len(pairs) * errors.error[:, 0].size // BATCH
    return pd.concat([_compare(errors, *batch.T) for batch in np.array_split(pairs, batches)])


def _compare(errors: Errors, ours: np.ndarray, theirs: np.ndarray) -> pd.DataFrame:
    both = np.isfinite(errors.loss[:, ours]) & np.isfinite(errors.loss[:, theirs])
    error_a, error_b, loss_a, loss_b = (
        np.where(both, array[:, side], np.nan) for array in (errors.error, errors.loss) for side in (ours, theirs)
    )
    with np.errstate(all="ignore"):
        bias_a, bias_b, mse_a, mse_b = mean(error_a), mean(error_b), mean(loss_a), mean(loss_b)
        found = {"bias": bias_a - bias_b, "mse": mse_a - mse_b, "log_mse": mse_a.log() - mse_b.log()}
        if errors.group != "random":  # a mean over levels does not have the spread of one level's error
            found["std_bias"] = standardized_bias(error_a, bias_a) - standardized_bias(error_b, bias_b)
        averaged = {name: measure.average() for name, measure in found.items()}
    parameters = [*errors.parameters, ALL_PARAMETERS]
    columns = {
        "method": errors.methods[ours].repeat(len(parameters)),
        "versus": errors.methods[theirs].repeat(len(parameters)),
        "group": errors.group,
        "parameter": parameters * len(ours),
        "n": np.column_stack([found["mse"].n, averaged["mse"].n]).ravel(),
        "std_bias": np.nan,
        "std_bias_mcse": np.nan,
    }
    for name, measure in found.items():
        columns[name] = np.column_stack([measure.value, averaged[name].value]).ravel()
        columns[f"{name}_mcse"] = np.column_stack([measure.mcse, averaged[name].mcse]).ravel()
    table = pd.DataFrame(columns)
    return table[table.n > 0]
