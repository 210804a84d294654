"""The parametric bootstrap of a fit's estimates."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.result.fitted import FittedModel
from hlik.result.inference.intervals import check_refittable, chosen_labels, limits_table, normal_quantile
from hlik.result.parameters import estimates
from hlik.result.rebuild import rebuild
from hlik.result.resampling.replicates import Refitter, Resampling
from hlik.result.resampling.simulation import Simulator


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """`estimates` has a row for each refit that succeeded. `failures` counts the others by reason."""

    estimates: pd.DataFrame
    failures: dict[str, int]
    notes: tuple[str, ...]

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals. Its `attrs` hold the `failures` and the number of `replicates` that were used."""
        normal_quantile(level)
        limits = {label: _percentiles(values.dropna().to_numpy(), level) for label, values in self.estimates.items()}
        table = limits_table(limits, self.estimates.columns)
        table.attrs = {"replicates": len(self.estimates), "failures": self.failures}
        return table

    def __repr__(self) -> str:
        return "\n".join(["Parametric bootstrap, 95% percentile intervals", self.confint().to_string(), *self.notes])


def bootstrap(fit: FittedModel, data: Any, resampling: Resampling) -> Bootstrap:
    check_refittable(fit, "bootstrap")
    simulator = Simulator.of_model(fit.solution, rebuild(fit, data).model)
    return resample(simulator, Refitter(fit.method, fit.source.options), chosen_labels(fit), resampling)


def resample(simulator: Simulator, refit: Refitter, labels: list[str], resampling: Resampling) -> Bootstrap:
    """The parameters with these labels, in refits of what `simulator` draws."""
    done = resampling.run(partial(_refit, simulator, refit, labels), "Bootstrap")
    table = pd.DataFrame(done.values, columns=labels)
    notes = [done.account]
    for label, count in table.isna().sum().items():
        if count:
            notes.append(f"{label} has no value in {count:,} of them, as a correlation has none if an SD is zero.")
    return Bootstrap(table, done.failures, tuple(notes))


def _refit(simulator: Simulator, refit: Refitter, labels: list[str], rng: np.random.Generator) -> Floats:
    model = simulator.model(rng)
    solution = refit(model)
    found = {one.parameter.label: one.value for one in estimates(solution, model.names, model.variance_parameters)}
    found |= {name: np.copysign(np.inf, found[name]) for name in solution.separated}
    return np.array([found.get(label, np.nan) for label in labels])


def _percentiles(values: Floats, level: float) -> tuple[float, float]:
    """The kth from each end, with k = (B + 1)α/2 rounded down. Interpolation would fail between infinite values."""
    if not len(values):
        return np.nan, np.nan
    ordered, k = np.sort(values), max(int((len(values) + 1) * (1 - level) / 2 + 1e-9), 1)
    return ordered[k - 1], ordered[-k]
