"""Turns data sets and methods' answers into the store's rows, and refuses an answer of the wrong form."""

import json
from collections.abc import Mapping, Sequence
from itertools import chain
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from harness.run.messages import Row
from hlik import Model
from hlik.arrays import Floats
from hlik.features import PLAIN_SLOPES, SLOPES, WEIGHTS, Feature, feature_named
from methods import Estimates
from methods._registry import CUSTOM
from scenarios import Dataset, Truth
from scenarios.dataset import correlation_labels

if TYPE_CHECKING:
    from hlik import Fit

SUFFIXES = ("", "_se", "_interval", "_p_value")  # of the fields `sd` and `other`
STATUSES = ("converged", "boundary", "separated", "not_converged", "not_estimable")
FIRST_FITS = 10  # replicates that show what a scenario's model is, and whether a method works on it
NO_PARAMETERS: Row = {"group": [], "parameter": [], "truth": []}
MOST_WARNINGS = 10
LONGEST_TEXT = 2000


class BadEstimatesError(TypeError):
    """A method returned something other than what `Estimates` describes."""


def dataset_row(dataset: Dataset, replicate: int) -> Row:
    levels = _levels(dataset.model, dataset.truth)
    return {
        "replicate": replicate,
        "structure": json.dumps(dataset.structure(), separators=(",", ":")),
        "levels": json.dumps(levels),
        "ranef": _packed(by_name(dataset.truth.ranef, "the true ranef", {e: (n,) for e, n in levels.items()})),
    }


def model_row(dataset: Dataset, replicate: int) -> Row | None:
    """What kind of model a data set has, if it is among the first. The checksum tells it from other draws."""
    if replicate > FIRST_FITS:
        return None
    model = dataset.model
    more = [feature.name for feature in model.features if feature not in {*PLAIN_SLOPES, WEIGHTS}]
    return {
        "replicate": replicate,
        "formula": dataset.formula,
        "family": model.family if isinstance(model.family, str) else CUSTOM,
        "link": model.link,
        "slopes": model.has_slopes,
        "weights": model.weights is not None,
        **({"features": more} if more else {}),
        "rows": len(model.y),
        "checksum": float(np.sqrt(np.arange(1, len(model.y) + 1)) @ (np.abs(model.y) + np.abs(model.X).sum(axis=1))),
    }


def features_of(model: Row) -> list[Feature]:
    """Those that a `model_row` holds, which are all that decide whether a method may be given the model."""
    plain = [feature for feature in (SLOPES, WEIGHTS) if model[feature.name]]
    return plain + list(map(feature_named, model.get("features", ())))


def blank_row(dataset: Dataset | None, replicate: int) -> Row:
    """A fit's row with the truth, if the data set could be made, but with no estimate yet."""
    labels = NO_PARAMETERS
    if dataset:
        labels = _labels(
            dataset.truth, dataset.model.coefficients, list(dataset.model.effects), list(dataset.truth.other)
        )
    row = {"replicate": replicate, "seconds": 0.0, "warnings": "", "message": "", "diagnostics": "{}", **labels}
    return row | dict.fromkeys(("estimate", "se", "lower", "upper", "p_value"), [np.nan] * len(labels["truth"]))


def estimates_row(answer: object, model: Model, raised_warnings: Sequence[str] = (), truth: Truth | None = None) -> Row:
    """The columns that a method's answer fills. With a `truth`, only the random effects that it has are kept."""
    if not isinstance(answer, Estimates):
        raise BadEstimatesError(f"Expected the method to return Estimates(...) or a Fit, but got {_kind(answer)}.")
    if not isinstance(answer.status, str) or answer.status not in STATUSES:
        raise BadEstimatesError(f"Expected status to be one of {', '.join(STATUSES)}, but got {answer.status!r}.")
    columns, effects = list(model.names), list(model.effects)
    if answer.fitted is not None:  # another model may have more
        columns = _extended(columns, answer.coef)
        effects = _extended(effects, answer.sd)
    others = {suffix: other_values(answer, suffix, model) for suffix in SUFFIXES}
    names = list(dict.fromkeys(chain(truth.other if truth else (), *others.values())))

    first = len(model.names) - len(model.coefficients)

    def parameters(coef_field: str, suffix: str, shape: tuple[int, ...] = ()) -> Floats:
        if getattr(answer, coef_field) is None and getattr(answer, f"sd{suffix}") is None and not others[suffix]:
            return np.full((len(columns) - first + len(effects) + len(names), *shape), np.nan)
        coef = by_column(getattr(answer, coef_field), coef_field, columns, shape)
        sd = by_name(getattr(answer, f"sd{suffix}"), f"sd{suffix}", dict.fromkeys(effects, shape))
        other = by_name(others[suffix], f"other{suffix}", dict.fromkeys(names, shape))
        return np.array([*coef[first:], *sd, *other]).reshape(-1, *shape)

    lower, upper = parameters("coef_interval", "_interval", (2,)).T
    if np.any(lower > upper):
        raise BadEstimatesError("Expected each interval to be (lower, upper), but a lower end is above its upper end.")
    if np.any(np.isnan(lower) != np.isnan(upper)):
        raise BadEstimatesError("Expected each interval to have two limits, but one is NaN. Use inf for an open end.")
    p_value = parameters("p_value", "_p_value")
    if np.any((p_value < 0) | (p_value > 1)):
        raise BadEstimatesError("Expected each p-value to be from 0 to 1.")
    said = sentences(answer.warnings)
    repeated = [] if answer.fitted is None else [f"FitWarning: {text}" for text in said]  # `hlik.fit` also raises them
    row = {
        "status": str(answer.status),
        "estimate": parameters("coef", "").tolist(),
        "se": parameters("se", "_se").tolist(),
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "p_value": p_value.tolist(),
        "warnings": joined([*said, *(text for text in raised_warnings if text not in repeated)]),
        "diagnostics": _diagnostics(answer.diagnostics),
    } | _labels(truth or Truth({}, {}, {}), columns[first:], effects, names)
    shapes = {effect: (levels,) for effect, levels in _levels(model, None).items()}
    for field in ("ranef", "ranef_se"):
        if getattr(answer, field) is not None:
            given = zip(shapes, by_name(getattr(answer, field), field, shapes), strict=True)
            if kept := [values for effect, values in given if truth is None or effect in truth.ranef]:
                row[field] = _packed(kept)
    return row


def joined(warnings: Sequence[str]) -> str:
    """The first few different warnings, one a line."""
    different = dict.fromkeys(storable(" ".join(warning.split())) for warning in warnings)
    return "\n".join(list(different)[:MOST_WARNINGS])


def storable(text: str) -> str:
    """Valid UTF-8 of a bounded length."""
    return text[:LONGEST_TEXT].encode(errors="replace").decode()


def _levels(model: Model, truth: Truth | None) -> dict[str, int]:
    """The number of levels of each random effect, or of those with true values."""
    levels = model.levels
    return {
        effect: levels[factor] for effect, factor in model.effects.items() if truth is None or effect in truth.ranef
    }


def _extended(names: list[str], values: Any) -> list[str]:
    keys = dict(values) if hasattr(values, "keys") else {}
    return list(dict.fromkeys([*names, *(key for key in keys if isinstance(key, str))]))


def _labels(truth: Truth, columns: Sequence[str], effects: Sequence[str], others: Sequence[str]) -> Row:
    groups = {"fixed": (columns, truth.coef), "variance": (effects, truth.sd), "other": (others, truth.other)}
    return {
        "group": [group for group, (names, _) in groups.items() for _ in names],
        "parameter": [name for names, _ in groups.values() for name in names],
        "truth": [known.get(name, np.nan) for names, known in groups.values() for name in names],
    }


def other_values(answer: Estimates, suffix: str, model: "Model | Fit") -> dict[str, Any]:
    """One of the fields `other`, `other_se` and so on, with the correlations and the dispersion under their labels."""
    own, corr = getattr(answer, f"other{suffix}"), getattr(answer, f"corr{suffix}", None)
    for field, value in (("other", own), ("corr", corr)):
        if value is not None and not hasattr(value, "keys"):
            raise BadEstimatesError(f"Expected {field}{suffix} to be a dict by name, but got {_kind(value)}.")
    found = {}
    if corr is not None and len(corr):
        labels = correlation_labels(model)
        for pair, value in dict(corr).items():
            if labels.get(pair, pair) not in labels.values():
                raise BadEstimatesError(
                    f"Expected the keys of corr{suffix} to be two effects of one factor, but got {pair!r}."
                )
            found[labels.get(pair, pair)] = value
    if (dispersion := getattr(answer, f"dispersion{suffix}", None)) is not None:
        found["dispersion"] = dispersion
    return found | ({} if own is None else {storable(str(name)): value for name, value in dict(own).items()})


def by_column(value: Any, field: str, names: Sequence[str], shape: tuple[int, ...]) -> Floats:
    is_series = hasattr(value, "keys") and getattr(value, "ndim", None) == 1
    if value is None or isinstance(value, Mapping) or (is_series and any(isinstance(key, str) for key in value.index)):
        return np.array(by_name(value, field, dict.fromkeys(names, shape))).reshape(len(names), *shape)
    return _numbers(value, field, (len(names), *shape), ", one for each of model.names")


def by_name(value: Any, field: str, shapes: Mapping[str, tuple[int, ...]]) -> list[Floats]:
    if value is not None and not hasattr(value, "keys"):
        known = ", ".join(map(repr, shapes))
        raise BadEstimatesError(f"Expected {field} to be a dict with keys among {known}, but got {_kind(value)}.")
    given = {} if value is None else dict(value)
    if unknown := [key for key in given if key not in shapes]:
        known = ", ".join(map(repr, shapes))
        raise BadEstimatesError(f"Expected the keys of {field} to be among {known}, but got {unknown[0]!r}.")
    return [
        np.full(shape, np.nan) if given.get(name) is None else _numbers(given[name], f"{field}[{name!r}]", shape)
        for name, shape in shapes.items()
    ]


def _numbers(value: Any, what: str, shape: tuple[int, ...], hint: str = "") -> Floats:
    expected = f"Expected {what} to be {f'real numbers of shape {shape}' if shape else 'one real number'}{hint}"
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise BadEstimatesError(f"{expected}, but got {_kind(value)} that is no array: {error}") from None
    if array.dtype.kind not in "iuf":
        raise BadEstimatesError(f"{expected}, but got {_kind(value)} holding {array.dtype.name}.")
    if array.shape != shape:
        raise BadEstimatesError(f"{expected}, but got shape {array.shape}.")
    if what.partition("[")[0] in ("se", "sd", "sd_se", "ranef_se", "other_se") and np.any(array < 0):
        raise BadEstimatesError(f"Expected {what} to be zero or more, but got {np.nanmin(array):g}.")
    return array.astype(np.float64)


def sentences(warnings: Any) -> Sequence[str]:
    warnings = [warnings] if isinstance(warnings, str) else warnings
    if not isinstance(warnings, Sequence) or not all(isinstance(warning, str) for warning in warnings):
        raise BadEstimatesError(f"Expected warnings to be a list of strings, but got {warnings!r:.80}.")
    return warnings


def _diagnostics(diagnostics: Any) -> str:
    if not isinstance(diagnostics, Mapping) or not all(isinstance(x, Real | np.bool_) for x in diagnostics.values()):
        raise BadEstimatesError(f"Expected diagnostics to be a dict of numbers, but got {diagnostics!r:.80}.")
    return json.dumps({str(name): float(value) for name, value in diagnostics.items()}, separators=(",", ":"))


def _packed(by_factor: Sequence[Floats]) -> bytes:
    with np.errstate(over="ignore"):
        return b"".join(values.astype("<f4").tobytes() for values in by_factor)


def _kind(value: object) -> str:
    return "None" if value is None else f"a value of type {type(value).__name__}"
