"""The left side of a formula: numbers, an event among two labels, or cbind(successes, failures)."""

from typing import NamedTuple

import numpy as np

from hlik.errors import BadValueError, InputError, NotEstimableError
from hlik.formula.evaluate import Evaluator
from hlik.formula.factor import Factor, listing
from hlik.formula.screening import refuse_accidental_factor
from hlik.formula.syntax import Node, Scalar
from hlik.model import Floats, LogDensity


class Outcome(NamedTuple):
    y: Floats
    trials: Floats | None = None
    event: Scalar | None = None


def read_outcome(node: Node, evaluator: Evaluator, family: str | LogDensity) -> Outcome:
    if node.calls("cbind"):
        return _successes_and_failures(node, evaluator, family)
    value = evaluator.value(node)
    if isinstance(value, Factor):
        two_declared = family == "binomial" and value.origin == "declared" and len(value.levels) == 2
        if two_declared or np.isnan(value.level_numbers()).any():
            with evaluator.blaming(node):
                return _two_labels(node, value, family)
    is_logical = isinstance(value, np.ndarray) and value.dtype == bool
    return Outcome(evaluator.numbers(node, value), event=True if is_logical else None)


def restate(error: BadValueError, node: Node, evaluator: Evaluator) -> InputError:
    """A value that the family does not allow."""
    problem = error.problem
    if not node.calls("cbind") and "trials" in problem:
        problem += ". A binomial outcome is 0 or 1, or else cbind(successes, failures)"
    return evaluator.bad_row(node, error.row, problem)


def _successes_and_failures(node: Node, evaluator: Evaluator, family: str | LogDensity) -> Outcome:
    if family != "binomial" or len(node.arguments) != 2:
        raise InputError(f"Cannot use {node.text}: it must be cbind(successes, failures), with the binomial family.")
    successes, failures = (evaluator.numbers(part) for part in node.arguments)
    return Outcome(successes, successes + failures)


def _two_labels(node: Node, factor: Factor, family: str | LogDensity) -> Outcome:
    if factor.origin != "declared":
        refuse_accidental_factor(node, factor)
    if len(factor.levels) == 1:
        raise NotEstimableError(
            f"The outcome {node.text} is {factor.label(0)!r} in every row: no events, or nothing but events."
        )
    if len(factor.levels) > 2:
        rarest = np.bincount(factor.codes).argmin()
        row = int((factor.codes == rarest).argmax())
        problem = (
            f"{factor.label(row)!r} is one of {len(factor.levels):,} labels ({listing(factor.levels)}), but an outcome "
            "must be numbers or have two labels"
        )
        raise BadValueError("y", row, problem, factor.column)
    if family == "gaussian":
        raise InputError(f"The outcome {node.text} has labels ({listing(factor.levels)}), and gaussian needs numbers.")
    return Outcome(factor.codes.astype(np.float64), event=factor.levels.tolist()[1])
