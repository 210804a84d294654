"""The parametric bootstrap of a fit's estimates, or of the user's statistic."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.errors import FitWarning, InputError
from hlik.formula import Built
from hlik.result.inference.intervals import check_refittable, chosen_labels, limits_table, normal_quantile
from hlik.result.parameters import estimates
from hlik.result.rebuild import Fitted, rebuild, with_table
from hlik.result.resampling.replicates import Refitter, Replicates, Resampling
from hlik.result.resampling.simulation import Simulator
from hlik.result.source import Source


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


def bootstrap(fit: Fitted, statistic: Callable[[Fitted], Any] | None, data: Any, resampling: Resampling) -> Bootstrap:
    check_refittable(fit, "bootstrap")
    built = rebuild(fit, data)
    simulator, refit = Simulator.of_model(fit.solution, built.model), Refitter(fit.method, fit.source.options)
    if statistic is None:
        return resample(simulator, refit, chosen_labels(fit), resampling)
    if not callable(statistic):
        raise InputError("`statistic` must be a function of a fit, such as lambda fit: fit.icc().")
    fit = with_table(fit, data)
    labels = _named_values(statistic(fit)).index
    # A pickled fit keeps only its model's columns, so the table goes to the workers beside it.
    task = partial(_of_statistic, simulator, refit, statistic, labels, replace(fit, source=Source()), fit.source, built)
    return _collected(resampling.run(task, "Bootstrap"), labels.tolist(), "")


def resample(simulator: Simulator, refit: Refitter, labels: list[str], resampling: Resampling) -> Bootstrap:
    """The parameters with these labels, in refits of what `simulator` draws."""
    done = resampling.run(partial(_of_parameters, simulator, refit, labels), "Bootstrap")
    return _collected(done, labels, ", as a correlation has none if an SD is zero")


def _collected(done: Replicates, labels: list[str], example: str) -> Bootstrap:
    table = pd.DataFrame(done.values, columns=labels)
    gaps = [
        f"{label} has no value in {count:,} of them{example}." for label, count in table.isna().sum().items() if count
    ]
    return Bootstrap(table, done.failures, (done.account, *gaps))


def _of_parameters(simulator: Simulator, refit: Refitter, labels: list[str], rng: np.random.Generator) -> Floats:
    model = simulator.model(rng)
    solution = refit(model)
    found = {one.parameter.label: one.value for one in estimates(solution, model.names, model.variance_parameters)}
    unbounded = (*solution.separated, *(label for label, se in solution.extra_se.items() if np.isinf(se)))
    found |= {name: np.copysign(np.inf, found[name]) if found[name] else np.nan for name in unbounded}
    return np.array([found.get(label, np.nan) for label in labels])


def _of_statistic(
    simulator: Simulator,
    refit: Refitter,
    statistic: Callable[[Fitted], Any],
    labels: pd.Index,
    fit: Fitted,
    source: Source,
    built: Built,
    rng: np.random.Generator,
) -> Floats:
    built = replace(built, model=simulator.model(rng))
    again = fit.of(built, refit(built.model), 0.0, replace(source, simulated=built, threads=1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the call on the fit itself has given them once
        return _named_values(statistic(again)).reindex(labels).to_numpy()


def _named_values(found: Any) -> pd.Series:
    try:
        is_named = isinstance(found, pd.Series | Mapping)
        values = pd.Series(found if is_named else np.array(found, dtype=np.float64, ndmin=1), dtype=np.float64)
    except (TypeError, ValueError):
        values = pd.Series()
    if found is None or values.empty or not values.index.is_unique:
        raise InputError(
            f"`statistic` must return a number, or a Series, dict or list of numbers with different names, and not "
            f"this {type(found).__name__}. Of a table, choose a column."
        )
    return values.set_axis(["statistic"] if not is_named and np.ndim(found) == 0 else list(map(str, values.index)))


def _percentiles(values: Floats, level: float) -> tuple[float, float]:
    """The kth from each end, with k = (B + 1)α/2 rounded down. Interpolation would fail between infinite values."""
    if not len(values):
        return np.nan, np.nan
    ordered, k = np.sort(values), max(int((len(values) + 1) * (1 - level) / 2 + 1e-9), 1)
    return ordered[k - 1], ordered[-k]
