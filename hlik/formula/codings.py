"""The argument `contrasts`: how factors are coded, said beside the formula so that their columns keep short names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import ArgumentError, InputError, did_you_mean
from hlik.formula.columns.contrasts import KINDS, ORDERED, Contrasts
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.labels import as_levels, level_texts, listing, match
from hlik.formula.columns.matrix import Predictor
from hlik.formula.notation.syntax import Node

Codings = dict[str, Contrasts]  # by the text of a predictor

FORMS = "a name such as 'sum', a number for each level, a matrix with a row for each level, or a dict of such vectors"


def read_codings(given: Any, predictors: Mapping[Node, Predictor]) -> Codings:
    """From one name for all factors that the formula does not code, or from a dict by factor."""
    factors = {node: value for node, value in predictors.items() if isinstance(value, Factor)}
    free = {node: factor for node, factor in factors.items() if factor.contrasts in (None, ORDERED)}
    if isinstance(given, str):
        if not free:
            raise InputError(
                f"contrasts={given!r} has no factor to code. A column of numbers becomes one as factor(column)."
            )
        given = {node.text: given for node in free}
    if not isinstance(given, Mapping):
        raise InputError("`contrasts` must be a name such as 'sum', or a dict by factor such as {'arm': [-0.5, 0.5]}.")
    codings = {}
    for name, value in given.items():
        node = _named(str(name), predictors)
        if node not in factors:
            raise InputError(f"`contrasts` names {name!r}, which is a number. In the formula, write factor({name}).")
        if node not in free or node.text in codings:
            raise InputError(f"{node.text} is given contrasts twice. Keep those of the formula, or of `contrasts`.")
        try:
            codings[node.text] = _contrasts(value, factors[node].levels)
            codings[node.text].columns(level_texts(factors[node].levels))
        except ArgumentError as error:
            raise InputError(f"Cannot use the contrasts of {name}: {error}.") from None
    return codings


def coded(node: Node, value: Predictor, codings: Codings) -> Predictor:
    return replace(value, contrasts=codings[node.text]) if isinstance(value, Factor) and node.text in codings else value


def coding_json(coding: Contrasts) -> dict[str, Any]:
    matrix = None if coding.matrix is None else coding.matrix.tolist()
    return {"kind": coding.kind, "matrix": matrix, "names": list(coding.names)}


def coding_from_json(stored: Any) -> Contrasts:
    if stored["matrix"] is None:
        return _of_kind(stored["kind"])
    return Contrasts.of(np.array(stored["matrix"], dtype=np.float64, ndmin=2), list(map(str, stored["names"])))


def _named(name: str, predictors: Mapping[Node, Predictor]) -> Node:
    """A predictor's text, or the column of the one factor that is made from it, as `period` is for factor(period)."""
    found = [node for node in predictors if name.replace(" ", "") == node.text.replace(" ", "")]
    found = found or [node for node in predictors if node.columns == (name,) and isinstance(predictors[node], Factor)]
    if len(found) != 1:
        known = [node.text for node, value in predictors.items() if isinstance(value, Factor)]
        hint = did_you_mean(name, known) if known else "It has none."
        raise InputError(f"`contrasts` names {name!r}, which is not one of the formula's factors. {hint}")
    return found[0]


def _contrasts(value: Any, levels: pd.Index) -> Contrasts:
    if isinstance(value, Contrasts):
        return value
    if isinstance(value, str):
        return _of_kind(value)
    try:
        table = pd.DataFrame(value).astype(np.float64)
    except (TypeError, ValueError):
        raise ArgumentError(f"they must be {FORMS}") from None
    if not isinstance(table.index, pd.RangeIndex):  # the rows are labelled
        positions = match(levels, as_levels(table.index)) if table.index.is_unique else np.array([-1])
        if len(table) != len(levels) or positions.min() < 0:
            raise ArgumentError(f"their rows must be labelled by the levels {listing(levels)}")
        table = table.iloc[positions]
    return Contrasts.of(table.to_numpy(), () if isinstance(table.columns, pd.RangeIndex) else list(map(str, table)))


def _of_kind(name: str) -> Contrasts:
    if (kind := name.removeprefix("contr.")) not in KINDS:
        raise ArgumentError(f"there are none called {name!r}. {did_you_mean(kind, KINDS).rstrip('.?')}")
    return Contrasts(kind)
