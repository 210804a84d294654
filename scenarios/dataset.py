"""One simulated data set, and the truth behind it."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hlik.arrays import Floats
from hlik.errors import InputError, did_you_mean
from hlik.keywords import keyword_advice
from hlik.model import LogDensity, Model
from hlik.parameters import DISPERSION, PARTS, Kind, correlation_name
from scenarios.crossing import describe_visits

if TYPE_CHECKING:
    import pandas as pd

    from hlik import Fit


@dataclass(frozen=True, eq=False)
class Truth:
    """The values that made the data, as far as they are known. `ranef` is indexed by code.

    `other` holds correlations under names such as "cor(g, x|g)", the "dispersion", and quantities of the user's.
    """

    coef: dict[str, float]
    sd: dict[str, float]
    ranef: dict[str, Floats]
    other: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Dataset:
    """What a scenario draws. A method sees `model`, and on request `table()` and `formula`, but never `truth`.

    `Dataset.of` makes one from a table. Without `make_table`, the table is the outcome, the groups' codes and
    `variables`, which holds the covariates as drawn, before splines and logarithms.
    """

    model: Model
    truth: Truth
    variables: dict[str, NDArray[Any]] = field(default_factory=dict)
    formula: str | None = None
    make_table: Callable[[], "pd.DataFrame"] | None = None
    written_formula: str | None = None  # as the user knows it, where `formula` may have another left side
    table_weights: Floats | None = None  # the model's, for every row of the table
    options: dict[str, Any] = field(default_factory=dict)  # what `hlik.fit` needs beside the formula, such as `zero`

    @classmethod
    def of(
        cls,
        table: Any,
        formula: str,
        family: str | LogDensity,
        *,
        link: str | None = None,
        weights: str | ArrayLike | None = None,
        options: Mapping[str, Any] | None = None,
        coef: Mapping[str, float] | Sequence[float] | None = None,
        sd: Mapping[str, float] | None = None,
        corr: Mapping[Any, float] | None = None,
        dispersion: float | None = None,
        other: Mapping[str, float] | None = None,
        ranef: Mapping[str, Any] | None = None,
    ) -> Self:
        """A table with the model to fit to it, given as for `hlik.fit`. A truth that is not given is not scored.

        Args:
            table: A DataFrame, or a dict of columns.
            options: Further keywords of `hlik.fit` that define the model: `zero`, `dispersion`, `cuts`, `contrasts`
                and `ranef_family`.
            coef: True coefficients by name, such as `{"treat": 0.4, "zero~age": 1.0}`, or one for each of the mean's.
            sd: True SDs by effect: `"clinic"` for an intercept, and `"time|clinic"` for a slope.
            corr: True correlations by pair of effects, such as `{("clinic", "time|clinic"): 0.3}`.
            dispersion: As `Fit.dispersion` defines it: the residual SD of a Gaussian model.
            other: Other parameters under the labels of `Fit.confint`, such as `"threshold(1|2)"` or `"power"`, and
                quantities of your own, which methods estimate in `Estimates.other`.
            ranef: The true random effects, by effect: a dict or Series by the groups' labels or, if the labels are
                whole numbers, an array.
        """
        from hlik.formula import as_frame, build
        from hlik.formula.weights import with_weights

        frame = as_frame(table)
        keywords = _model_keywords(options, link=link, weights=weights)
        built = build(formula, frame, family=family, **keywords)
        model, weights, options = built.model, keywords["weights"], built.design.keywords
        of_mean, of_parts = _coefficients(coef, model)
        others = of_parts | _named(other, "other") | _correlations(corr, model)
        if dispersion is not None and DISPERSION in model.parts:
            raise InputError("The dispersion has a formula, so its truth goes in `coef`, as 'dispersion~(Intercept)'.")
        if dispersion is not None:
            others["dispersion"] = _number(dispersion, "dispersion")
        effects = {}
        for effect, values in _checked_keys(ranef, "ranef", list(model.effects)).items():
            effects[effect] = _by_code(values, built.design.group_levels[model.effects[effect]], effect)
        truth = Truth(of_mean, _named(sd, "sd", list(model.effects)), effects, others)
        if negative := [effect for effect, value in truth.sd.items() if value < 0]:
            raise InputError(f"The true sd[{negative[0]!r}] is negative.")
        written, table_weights = formula, None
        if weights is not None and np.any(model.trials != 1):  # whoever gets only the formula must see the trials
            formula, outcome = outcome_of(formula, model, ())
            frame = frame[built.used].assign(**outcome)
        elif weights is not None:  # a row without a weight is no part of the data, and nothing else would mark it
            weighted, column = with_weights(frame, weights)
            given = weighted[column].astype(float).to_numpy()
            frame, table_weights = frame[given > 0], given[given > 0]
        return cls(model, truth, {}, formula, frame.copy, written, table_weights, options)

    def table(self) -> "pd.DataFrame":
        """A new copy of the data, with the columns that `formula` names."""
        import pandas as pd

        if self.make_table is not None:
            return self.make_table()
        y = self.model.y
        outcome = y.astype(np.int64) if np.array_equal(y, np.rint(y)) else y
        return pd.DataFrame({"y": outcome, **self.model.groups, **self.variables})

    def structure(self) -> dict[str, Any]:
        """The number of rows. For visits of patients to facilities, also events and histograms {value: count}."""
        if self.make_table is None and self.model.groups.keys() == {"patient", "facility"}:
            return describe_visits(self.model)
        return {"rows": len(self.model.y)}


def outcome_of(formula: str, model: Model, columns: Container[str]) -> tuple[str, dict[str, Any]]:
    """The formula with a left side that is `model`'s outcome as it stands, and the columns which that names."""
    import pandas as pd

    left, _, right = formula.partition("~")
    if np.any(model.trials != 1):
        return f"cbind(successes, failures) ~{right}", {"successes": model.y, "failures": model.trials - model.y}
    if model.times is not None:
        found = {"simulated_start": model.times[:, 0]} if model.times[:, 0].any() else {}
        found |= {"simulated_time": model.times[:, 1], "simulated_status": model.y}
        return f"Surv({', '.join(found)}) ~{right}", found
    y = pd.Categorical.from_codes(model.y.astype(int), model.categories, ordered=True) if model.categories else model.y
    if (column := left.strip().strip("`")) in columns:
        return formula, {column: y}
    return f"simulated ~{right}", {"simulated": y}  # in place of an expression, such as log(y)


def correlation_labels(model: "Model | Fit") -> dict[tuple[str, str], str]:
    """The label of each pair of effects of one factor, in either order."""
    labels, effects = {}, model.effects if isinstance(model, Model) else model.all_effects
    for (first, factor), (second, same) in combinations(effects.items(), 2):
        if factor == same:
            labels[first, second] = labels[second, first] = correlation_name(first, second)
    return labels


def _number(value: Any, what: str) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"The true {what} must be a finite number, but is {value!r:.60}.")
    return float(value)


def _checked_keys(values: Any, what: str, known: Sequence[str] | None = None) -> dict[Any, Any]:
    if values is not None and not hasattr(values, "keys"):
        raise InputError(f"The true {what} must be a dict by name, but is {values!r:.60}.")
    given = {} if values is None else dict(values)
    for name in given:
        if known is not None and name not in known:
            advice = did_you_mean(str(name), known) if known else "The model has none."
            raise InputError(f"The true {what} names {name!r}, which is not in the model. {advice}")
    return given


def _named(values: Any, what: str, known: Sequence[str] | None = None) -> dict[str, float]:
    given = _checked_keys(values, what, known)
    return {str(name): _number(value, f"{what}[{name!r}]") for name, value in given.items()}


def _model_keywords(options: Any, **arguments: Any) -> dict[str, Any]:
    """`link` and `weights` may be in either."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"`options` must be a dict of keywords, such as {{'zero': '~ x'}}, but is {options!r:.60}.")
    for name in (given := dict(options or {})):
        if name not in (known := (*PARTS, "cuts", "contrasts", "ranef_family", *arguments)):
            raise InputError(f"`options` defines the model, and has no {name!r}. {keyword_advice(str(name), known)}")
        if arguments.get(name) is not None:
            raise InputError(f"`{name}` is given twice: by itself, and in `options`.")
    return arguments | given


def _coefficients(coef: Any, model: Model) -> tuple[dict[str, float], dict[str, float]]:
    """The mean's, and those of the parts."""
    names = model.coefficients
    if coef is not None and not hasattr(coef, "keys"):
        if np.shape(coef) != (len(names),):
            raise InputError(f"The true coef must be a dict by name, or one number for each of {', '.join(names)}.")
        coef = dict(zip(names, coef, strict=True))
    found = _named(coef, "coef", [*names, *(one.label for one in model.variance_parameters if one.kind is Kind.PART)])
    return {name: found.pop(name) for name in list(found) if name in names}, found


def _correlations(corr: Any, model: Model) -> dict[str, float]:
    """A pair may come in either order, or by its label. One that the model holds at zero can be named too."""
    labels = correlation_labels(model)
    given = {labels.get(pair, pair): value for pair, value in _checked_keys(corr, "corr").items()}
    found = _named(given, "corr", list(dict.fromkeys(labels.values())))
    if outside := [name for name, value in found.items() if abs(value) > 1]:
        raise InputError(f"The true {outside[0]} is not between -1 and 1.")
    return found


def _by_code(values: Any, labels: "pd.Index", effect: str) -> Floats:
    import pandas as pd

    if not hasattr(values, "keys"):
        if labels.dtype.kind not in "iu":
            raise InputError(f"The true ranef[{effect!r}] must be a dict or Series by label: labels are not numbers.")
        # With one value for each group, they are in the order of the labels. With more, some groups have no row.
        values = pd.Series(values, index=labels if len(values) == len(labels) else None)
    found = pd.Series(values, dtype=float).reindex(labels)
    if found.hasnans:
        raise InputError(f"The true ranef[{effect!r}] has no value for the group {labels[found.isna()].tolist()[0]!r}.")
    return found.to_numpy()
