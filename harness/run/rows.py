"""Turns data sets and methods' answers into the store's rows, and refuses an answer of the wrong form."""

import json
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from harness.run.messages import Row
from hlik import Model
from hlik.model import Floats
from methods import Estimates
from scenarios import Dataset

STATUSES = ("converged", "boundary", "separated", "not_converged", "not_estimable")
MOST_WARNINGS = 10
LONGEST_TEXT = 2000


class BadEstimatesError(TypeError):
    """A method returned something other than what `Estimates` describes."""


def dataset_row(dataset: Dataset, replicate: int) -> Row:
    return {
        "replicate": replicate,
        "structure": json.dumps(dataset.structure(), separators=(",", ":")),
        "levels": json.dumps(dataset.model.levels),
        "ranef": _packed([dataset.truth.ranef[factor] for factor in dataset.model.groups]),
    }


def blank_row(dataset: Dataset | None, replicate: int) -> Row:
    """A fit's row with the truth, if the data set could be made, but with no estimate yet."""
    coef = {name: dataset.truth.coef[name] for name in dataset.model.names} if dataset else {}
    sd = {factor: dataset.truth.sd[factor] for factor in dataset.model.groups} if dataset else {}
    return {
        "replicate": replicate,
        "seconds": 0.0,
        "warnings": "",
        "message": "",
        "diagnostics": "{}",
        "group": ["fixed"] * len(coef) + ["variance"] * len(sd),
        "parameter": [*coef, *sd],
        "truth": [*coef.values(), *sd.values()],
    } | dict.fromkeys(("estimate", "se", "lower", "upper"), [np.nan] * (len(coef) + len(sd)))


def estimates_row(answer: object, model: Model, raised_warnings: Sequence[str] = ()) -> Row:
    """The columns that a method's answer fills."""
    if not isinstance(answer, Estimates):
        raise BadEstimatesError(f"Expected the method to return Estimates(coef=..., ...), but got {_kind(answer)}.")
    if not isinstance(answer.status, str) or answer.status not in STATUSES:
        raise BadEstimatesError(f"Expected status to be one of {', '.join(STATUSES)}, but got {answer.status!r}.")

    def parameters(coef_field: str, sd_field: str, shape: tuple[int, ...] = ()) -> Floats:
        by_factor = _by_name(getattr(answer, sd_field), sd_field, dict.fromkeys(model.groups, shape))
        return np.concatenate([_by_column(getattr(answer, coef_field), coef_field, model.names, shape), by_factor])

    lower, upper = parameters("coef_interval", "sd_interval", (2,)).T
    if np.any(lower > upper):
        raise BadEstimatesError("Expected each interval to be (lower, upper), but a lower end is above its upper end.")
    row = {
        "status": str(answer.status),
        "estimate": parameters("coef", "sd").tolist(),
        "se": parameters("se", "sd_se").tolist(),
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "warnings": joined([*_sentences(answer.warnings), *raised_warnings]),
        "diagnostics": _diagnostics(answer.diagnostics),
    }
    shapes = {factor: (levels,) for factor, levels in model.levels.items()}
    for field in ("ranef", "ranef_se"):
        if getattr(answer, field) is not None:
            row[field] = _packed(_by_name(getattr(answer, field), field, shapes))
    return row


def joined(warnings: Sequence[str]) -> str:
    """The first few different warnings, one a line."""
    different = dict.fromkeys(storable(" ".join(warning.split())) for warning in warnings)
    return "\n".join(list(different)[:MOST_WARNINGS])


def storable(text: str) -> str:
    """Valid UTF-8 of a bounded length."""
    return text[:LONGEST_TEXT].encode(errors="replace").decode()


def _by_column(value: Any, field: str, names: Sequence[str], shape: tuple[int, ...]) -> Floats:
    is_series = hasattr(value, "keys") and getattr(value, "ndim", None) == 1
    if value is None or isinstance(value, Mapping) or (is_series and any(isinstance(key, str) for key in value.index)):
        return np.array(_by_name(value, field, dict.fromkeys(names, shape))).reshape(len(names), *shape)
    return _numbers(value, field, (len(names), *shape), ", one for each of model.names")


def _by_name(value: Any, field: str, shapes: Mapping[str, tuple[int, ...]]) -> list[Floats]:
    known = ", ".join(map(repr, shapes))
    if value is not None and not hasattr(value, "keys"):
        raise BadEstimatesError(f"Expected {field} to be a dict with keys among {known}, but got {_kind(value)}.")
    given = {} if value is None else dict(value)
    if unknown := [key for key in given if key not in shapes]:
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
    if what.partition("[")[0] in ("se", "sd", "sd_se", "ranef_se") and np.any(array < 0):
        raise BadEstimatesError(f"Expected {what} to be zero or more, but got {np.nanmin(array):g}.")
    return array.astype(np.float64)


def _sentences(warnings: Any) -> Sequence[str]:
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
        return np.concatenate(by_factor).astype("<f4").tobytes()


def _kind(value: object) -> str:
    return "None" if value is None else f"a value of type {type(value).__name__}"
