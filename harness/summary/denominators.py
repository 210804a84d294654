"""What a rate is counted over: the fits that count or all data sets, and the scenarios that methods share."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from harness.summary.study import Parameter, Study
from harness.summary.text import counted

OF_ALL = " of all"  # ends a measure's name. Those of the user's measures have no space
OF_ALL_NOTE = "“Of all” is the share of all data sets, where a fit that is left out has not rejected."
TESTS = ("rejection", "power", "type_1_error")


def with_all_data_sets(study: Study, parameter: Parameter) -> pd.DataFrame:
    """`Study.measures`, with each of `TESTS` again as a share of all the data sets that a method was given.

    A fit that is left out has not rejected. So a method that tests in some scenarios gets a zero where no fit counts.
    """
    rows = study.measures(parameter)
    tests = rows[(rows.measure == "rejection") & rows.value.notna()].set_index(["scenario", "method"])
    if tests.empty:
        return rows
    truth = parameter.rows(study.tables.truth).set_index("scenario").truth
    cells = study.counts.fits.rename("n").reset_index()
    cells = cells[cells.method.isin(tests.index.unique("method"))]
    cells = cells[cells.scenario.isin([*truth.index, *tests.index.unique("scenario")])]
    rejections = (tests.value * tests.n).round().reindex(pd.MultiIndex.from_frame(cells[["scenario", "method"]]))
    share = rejections.fillna(0).to_numpy() / cells.n
    cells = cells.assign(
        group=parameter.group,
        parameter=parameter.name,
        measure="rejection" + OF_ALL,
        value=share,
        mcse=np.sqrt(share * (1 - share) / cells.n),
        truth=truth.reindex(cells.scenario).to_numpy(),
    )
    known, holds = cells.dropna(subset="truth"), study.hypothesis(parameter).holds
    named = known.assign(measure=[("type_1_error" if holds(value) else "power") + OF_ALL for value in known.truth])
    return pd.concat([rows, cells, *([named] if len(named) else [])], ignore_index=True)


def leaves_out(rows: pd.DataFrame, measure: str) -> bool:
    """Whether the two denominators of one of `TESTS` differ anywhere in these rows."""
    return bool(rows.n[rows.measure == measure + OF_ALL].sum() > rows.n[rows.measure == measure].sum())


def where_all_ran(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of the scenarios on which all of their methods were run."""
    cells = study.counts.index.to_frame(index=False)
    ran = cells[cells.method.isin(rows.method)].groupby("scenario").size()
    return rows[rows.scenario.isin(ran.index[ran == rows.method.nunique()])]


def unshared(study: Study) -> Iterator[str]:
    """A sentence if some methods were not run on some scenarios."""
    common = int((study.counts.groupby("scenario").size() == len(study.methods)).sum())
    if not common:
        yield "No scenario was given to all methods, so they cannot all be compared."
    elif common < len(study.design):
        yield (
            f"Not every method was run everywhere: comparisons of all use {common} of the "
            f"{counted(len(study.design), 'scenario')}."
        )
