"""Methods in order of their mean squared error, on the same data sets and parameters.

A method's score is its log MSE, averaged over parameters and then over scenarios, so that no parameter's scale decides
the order. Leaving a method's failures out would reward it for failing on hard data. So a failure is charged the worst
squared error that the method made in that scenario or, if it is larger, the worst on that data set among the methods
that are at least as accurate where both fitted. Failing then never lifts a method above one that equals it otherwise,
and another method's runaway fits are not held against it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from harness.summary.measures import mean
from harness.summary.study import GROUP_TITLES, Study
from harness.summary.tables import ALL_PARAMETERS, COUNTED, RANKING
from hlik.arrays import Floats

TIE = 1e-3  # a difference in log MSE that an optimizer's tolerance could cause
SMALLEST = 1e-12  # times the largest MSE: stands for an MSE of zero


@dataclass(frozen=True, eq=False)
class Scores:
    """One scenario's score and failures by method, and each replicate's influence on the scores."""

    value: Floats
    influence: Floats
    failures: np.ndarray


def rank(study: Study, group: str, parameter: str = ALL_PARAMETERS, reference: str | None = None) -> pd.DataFrame:
    """Methods from best to worst, or an empty table. `ratio` is a method's MSE over the reference's.

    `is_clear` says whether a paired t test at the 5% level tells the two apart. `failures` counts the data sets, among
    the `n` that are compared, on which the method gave no estimate. Methods tie if their ratios and failures are equal.
    One without any estimate comes last, and has no ratio.
    """
    rows = study.tables.summary
    rows = rows[(rows.group == group) & (rows.measure == "mse")]
    rows = rows if parameter == ALL_PARAMETERS else rows[rows.parameter == parameter]
    methods = study.in_order(rows.method)
    scenarios = [found for name in study.design.index if (found := _scores(study, name, methods, group, parameter))]
    if not scenarios:
        return pd.DataFrame()
    reference = next(name for name in (reference, study.reference, methods[0]) if name in methods)
    base = methods.index(reference)
    score = np.mean([found.value - found.value[base] for found in scenarios], axis=0)
    sizes = np.array([[len(found.influence)] for found in scenarios])
    with np.errstate(all="ignore"):
        variances = np.array([np.square(f.influence - f.influence[:, [base]]).sum(axis=0) for f in scenarios])
        error = np.sqrt(variances.sum(axis=0)) / len(scenarios)
        df = variances.sum(axis=0) ** 2 / (variances**2 / (sizes - 1)).sum(axis=0)  # Welch and Satterthwaite's
    error[base] = 0
    table = pd.DataFrame(
        {
            "method": methods,
            "ratio": np.exp(score),
            "ratio_mcse": np.exp(score) * error,
            "is_clear": np.abs(score) > np.maximum(_critical(df) * error, TIE),
            "failures": np.sum([found.failures for found in scenarios], axis=0),
        }
    )
    table = pd.concat([table, _never_fitted(study, sizes.sum())], ignore_index=True)
    table = table.assign(rank=_ranks(table), n=sizes.sum(), reference=reference)
    return table.sort_values("rank", kind="stable", ignore_index=True)


def rankings(study: Study) -> pd.DataFrame:
    """ranking.csv: each block's ranking for each group of parameters."""
    tables = [
        ranking.assign(scenarios=title, group=group, mse_ratio=ranking.ratio, mse_ratio_mcse=ranking.ratio_mcse)
        for title, block in study.blocks()
        for group in GROUP_TITLES
        if len(ranking := rank(block, group))
    ]
    return pd.concat(tables) if tables else RANKING.join([])


def _scores(study: Study, scenario: str, methods: list[str], group: str, parameter: str) -> Scores | None:
    """None unless all methods were run here, and those with estimates have a parameter in common."""
    given, losses = study.given(scenario), study.source.losses(scenario).get(group)
    if losses is None or not methods or not given.keys() >= set(methods):
        return None
    statuses = study.source.statuses(scenario)
    # Where half of the methods find that the data hold no estimate, none has failed.
    replicates = [
        replicate
        for replicate in sorted(frozenset.intersection(*(given[method] for method in methods)))
        if 2 * sum(statuses[method].get(replicate) == "not_estimable" for method in methods) < len(methods)
    ]
    loss = losses.of(replicates, methods)
    loss = loss if parameter == ALL_PARAMETERS else loss[:, :, losses.parameters == parameter]
    estimates = np.isfinite(loss).sum(axis=0) > 0
    loss = loss[:, :, estimates[estimates.any(axis=1)].all(axis=0)]
    if not (loss := loss[np.isfinite(loss).any(axis=(1, 2))]).size:
        return None
    failed = np.isnan(loss) & np.isfinite(loss).any(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        mse = mean(np.where(failed, _charges(loss), loss))
        value = np.maximum(mse.value, SMALLEST * mse.value.max(axis=0) + np.finfo(float).tiny)
        return Scores(np.log(value).mean(axis=1), (mse.influence / value).mean(axis=2), failed.any(axis=2).sum(axis=0))


def _charges(loss: Floats) -> Floats:
    """What each fit would be charged if it failed. `loss` is replicates × methods × parameters."""
    # totals[m, k]: method m's summed loss on the data sets that both m and k fitted.
    totals = np.einsum("rmp,rkp->mkp", np.nan_to_num(loss), np.isfinite(loss))
    as_accurate = totals.swapaxes(0, 1) <= (1 + TIE) * totals
    peers_worst = np.stack([np.fmax.reduce(np.where(peers, loss, np.nan), axis=1) for peers in as_accurate], axis=1)
    return np.fmax(peers_worst, np.fmax.reduce(loss, axis=0))


def _critical(df: Floats) -> Floats:
    from scipy.special import stdtrit

    return stdtrit(np.nan_to_num(df, nan=1.0), 0.975)


def _never_fitted(study: Study, data_sets: int) -> pd.DataFrame:
    status = study.tables.status
    methods = [name for name in study.methods if name not in set(status.method[status.status.isin(COUNTED)])]
    columns = {"ratio": np.nan, "ratio_mcse": np.nan, "is_clear": True, "failures": data_sets}
    return pd.DataFrame({"method": pd.Series(methods, dtype="str")}).assign(**columns)


def _ranks(table: pd.DataFrame) -> pd.Series:
    """Neighbours within `TIE` are level, wherever their ratios would be rounded. Then failures decide."""
    score = np.log(table.ratio).fillna(np.finfo(float).max).sort_values()
    level = (score.diff() > TIE).cumsum()
    return (level * (table.failures.max() + 1) + table.failures).rank(method="min").astype(int)
