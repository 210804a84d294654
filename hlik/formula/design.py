"""All that a formula learnt from the fitted rows, which turns new data into the same columns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import InputError, did_you_mean
from hlik.formula.evaluate import Evaluator, Learnt
from hlik.formula.factor import Codes, Factor, as_levels
from hlik.formula.grouping import Grouping
from hlik.formula.matrix import Predictor, fill, lay_out
from hlik.formula.rows import Rows, as_frame
from hlik.formula.syntax import Node, Scalar
from hlik.formula.terms import Formula, columns_of, parse, term_label
from hlik.formula.values import Basis
from hlik.model import Floats

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    formula: str
    names: tuple[str, ...]  # of the fixed-effect columns
    terms: dict[str, list[int]]  # term label -> column positions; the intercept is not a term
    event: Scalar | None  # the outcome's label that counts as 1, if it has labels
    typical: dict[str, Scalar]  # column of a fixed term or offset -> its lower median or first level
    ranges: dict[str, tuple[float, float]]  # of those among them that are numeric
    factor_levels: dict[str, pd.Index]  # of each predictor that is a factor, reference first
    groupings: dict[str, Grouping]
    learnt: Learnt

    @property
    def term_variables(self) -> dict[str, tuple[str, ...]]:
        """The data columns in each term."""
        return {term_label(term): columns_of(term) for term in parse(self.formula).terms}

    @property
    def group_levels(self) -> dict[str, pd.Index]:
        """The user's labels of each grouping factor, by code."""
        return {name: grouping.labels for name, grouping in self.groupings.items()}

    def fixed_matrix(self, data: Any) -> Floats:
        """The fixed-effect columns for new data. A row with a missing value is NaN."""
        formula = parse(self.formula)
        evaluator = Evaluator(Rows(data, columns_of(formula.predictors)), self.learnt)
        if evaluator.rows.count == 0:
            return np.full((len(evaluator.rows.used), len(self.names)), np.nan)
        try:
            predictors = {node: self._predictor(evaluator, node) for node in formula.predictors}
            X = fill(formula, lay_out(formula, predictors), predictors, evaluator.rows.count)
        except InputError:
            raise
        except (IndexError, ValueError) as error:  # only a design that was edited can learn the wrong number of values
            raise _damaged("its knots or coefficients do not fit its formula") from error
        if X.shape[1] != len(self.names):
            raise _damaged("its columns do not fit its formula")
        return _spread(X, evaluator.rows, np.nan)

    def offset(self, data: Any) -> Floats:
        """The sum of the offsets for new data: zero if there are none, and NaN where a value is missing."""
        formula = parse(self.formula)
        evaluator = Evaluator(Rows(data, columns_of(formula.offsets)), self.learnt)
        return _spread(total_offset(formula, evaluator), evaluator.rows, np.nan)

    def group_codes(self, data: Any, factors: Iterable[str] | None = None) -> dict[str, Codes]:
        """The level of each row in each of the grouping `factors` (by default all). A new or missing label is −1."""
        frame = as_frame(data)
        codes = {}
        groups = parse(self.formula).groups
        for name in groups if factors is None else factors:
            if name not in groups:
                raise InputError(f"The model has no grouping factor {name!r}. {did_you_mean(str(name), groups)}")
            parts = groups[name]
            evaluator = Evaluator(Rows(frame, columns_of(parts)), self.learnt)
            known = self.groupings[name].codes([evaluator.factor(part) for part in parts])
            codes[name] = _spread(known, evaluator.rows, -1)
        return codes

    def to_json(self) -> dict[str, Any]:
        """Plain lists, text and numbers, ready for `json.dumps`."""
        return {
            "format_version": FORMAT_VERSION,
            "formula": self.formula,
            "names": list(self.names),
            "terms": self.terms,
            "event": self.event,
            "typical": self.typical,
            "ranges": {name: list(ends) for name, ends in self.ranges.items()},
            "factor_levels": {name: levels.tolist() for name, levels in self.factor_levels.items()},
            "groupings": {
                name: {"parts": [p.tolist() for p in g.parts], "members": [m.tolist() for m in g.members]}
                for name, g in self.groupings.items()
            },
            "learnt": self.learnt,
        }

    @classmethod
    def from_json(cls, stored: Any) -> "Design":
        """The inverse of `to_json`. It evaluates nothing, and refuses what does not fit its own formula."""
        try:
            version = stored["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"The saved design has format version {version}, and this hlik reads up to {FORMAT_VERSION}. "
                    "Upgrade hlik."
                )
            design = cls(
                stored["formula"],
                tuple(_items(stored["names"], str)),
                {label: _items(positions, int) for label, positions in stored["terms"].items()},
                _items([stored["event"]], Scalar | None)[0],
                {name: _items([value], Scalar)[0] for name, value in stored["typical"].items()},
                {name: (float(low), float(high)) for name, (low, high) in stored["ranges"].items()},
                {name: _levels(levels) for name, levels in stored["factor_levels"].items()},
                {name: _grouping(grouping) for name, grouping in stored["groupings"].items()},
                {call: _items(values, Scalar) for call, values in stored["learnt"].items()},
            )
        except InputError:
            raise
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise _damaged(f"{type(error).__name__}: {error}") from error
        design._check_against_formula()
        return design

    def __repr__(self) -> str:
        return f"Design({self.formula!r}, columns={len(self.names)})"

    def _predictor(self, evaluator: Evaluator, node: Node) -> Predictor:
        value = evaluator.value(node)
        if node.text not in self.factor_levels:
            return value if isinstance(value, Basis) else evaluator.numbers(node, value)
        levels = self.factor_levels[node.text]
        with evaluator.blaming(node):
            return Factor(evaluator.factor(node, value).known_codes(levels, "the levels that were fitted"), levels)

    def _check_against_formula(self) -> None:
        formula = parse(self.formula)
        positions = [position for term in self.terms.values() for position in term]
        if (
            list(self.terms) != [term_label(term) for term in formula.terms]
            or positions != list(range(formula.intercept, len(self.names)))
            or {n: len(g.parts) for n, g in self.groupings.items()} != {n: len(p) for n, p in formula.groups.items()}
        ):
            raise _damaged("its terms do not fit its formula")


def total_offset(formula: Formula, evaluator: Evaluator) -> Floats:
    offsets = [evaluator.numbers(node) for node in formula.offsets]
    return sum(offsets[1:], offsets[0]) if offsets else np.zeros(evaluator.rows.count)


def _spread(values: Any, rows: Rows, filler: float) -> Any:
    """From the complete rows to all rows. The result never shares memory with the user's table."""
    if not rows.missing and values.flags.owndata:
        return values
    spread = np.full((len(rows.used), *values.shape[1:]), filler, dtype=values.dtype, order="F")
    spread[rows.used] = values
    return spread


def _items(values: Any, kind: Any) -> list[Any]:
    if not isinstance(values, list) or not all(issubclass(found, kind) for found in set(map(type, values))):
        raise TypeError("a list holds the wrong kind of value")
    return values


def _levels(labels: Any) -> pd.Index:
    levels = as_levels(_items(labels, Scalar))
    if levels.empty or not levels.is_unique:
        raise ValueError("levels are absent or repeated")
    return levels


def _grouping(stored: Any) -> Grouping:
    parts = tuple(map(_levels, stored["parts"]))
    members = tuple(np.array(_items(codes, int), dtype=np.int32) for codes in stored["members"])
    if len(parts) > 1 or members:
        for levels, codes in zip(parts, members, strict=True):
            if len(codes) != len(members[0]) or codes.min() < 0 or codes.max() >= len(levels):
                raise ValueError("a combination of levels does not exist")
    return Grouping(parts, members)


def _damaged(reason: str) -> InputError:
    return InputError(f"The saved design is damaged: {reason}.")
