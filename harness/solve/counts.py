"""How often a method's first fits of a scenario reject."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from harness.run.rows import FIRST_FITS
from harness.store import Results
from harness.store.tables import ERRORS, Series
from harness.summary.hypothesis import Hypothesis
from harness.summary.intervals import scored
from harness.summary.study import Parameter


@dataclass(frozen=True)
class Count:
    """A fit that failed, or gave no test, is among the `trials` and does not reject."""

    trials: int
    rejections: int = 0
    counted: int = 0  # fits whose estimates enter the measures
    tested: int = 0  # of those, with a test
    is_null: bool = False  # the null hypothesis is true
    has_truth: bool = True
    is_broken: bool = False  # its first fits all ended in an error


class Counter:
    """Reads each scenario once, until it is told that this has new fits."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self._read: dict[str, tuple[pd.DataFrame, pd.DataFrame]] = {}

    @cached_property
    def hypothesis(self) -> Hypothesis:
        return Hypothesis.of(self.results.manifest)

    def forget(self, scenarios: Iterable[str]) -> None:
        for scenario in scenarios:
            self._read.pop(scenario, None)

    def count(self, series: Series, parameter: str, trials: int) -> Count | None:
        """None if some of these fits are not stored. Any later ones make no difference."""
        if series.scenario not in self.results.scenarios:
            return None
        fits, estimates = (
            table[(table.method == series.method) & (table.replicate <= trials)]
            for table in self._tables(series.scenario)
        )
        first = min(trials, FIRST_FITS)
        if fits.status[fits.replicate <= first].isin(ERRORS).sum() == first:
            return Count(trials, is_broken=True)
        if len(fits) < trials:
            return None
        estimates = estimates[estimates.shown == parameter]
        if estimates.empty:
            return Count(trials, has_truth=False)
        rows = scored(estimates, self.hypothesis)
        test = self.hypothesis.about(estimates.group.iloc[0], estimates.parameter.iloc[0])
        is_null = test.holds(estimates.truth.mean())
        return Count(trials, int(rows.reject.sum()), len(rows), int(rows.reject.count()), is_null)

    def _tables(self, scenario: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        if scenario not in self._read:
            estimates = self.results.estimates(scenario).dropna(subset="truth")
            shown = [str(Parameter(*key)) for key in zip(estimates.group, estimates.parameter, strict=True)]
            self._read[scenario] = self.results.gather(["status"], scenario).to_pandas(), estimates.assign(shown=shown)
        return self._read[scenario]
