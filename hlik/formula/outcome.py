"""The left side of a formula: numbers, an event among two labels, cbind(successes, failures) or proportions."""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.checks import refuse
from hlik.errors import BadValueError, InputError, NotEstimableError
from hlik.families import Family
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.labels import listing
from hlik.formula.columns.screening import screen_text
from hlik.formula.evaluate import Evaluator
from hlik.formula.notation.syntax import Node, Scalar

NOISE = 1e-7  # relative; what single precision does to a proportion or a weight


class Outcome(NamedTuple):
    y: Floats
    trials: Floats | None = None
    event: Scalar | None = None
    weights: Floats | None = None
    notes: tuple[str, ...] = ()


def read_outcome(node: Node, evaluator: Evaluator, family: Family, weights: Floats | None) -> Outcome:
    if node.calls("cbind"):
        return _successes_and_failures(node, evaluator, family)._replace(weights=weights)
    outcome = _one_column(node, evaluator, family)
    if weights is None or not family.takes_trials:
        return outcome._replace(weights=weights)
    with evaluator.blaming(node):
        return _proportions(node, outcome, weights)


def restate(error: BadValueError, node: Node, evaluator: Evaluator, family: Family) -> InputError:
    """A value that the family does not allow."""
    problem = error.problem
    if family.takes_trials and not node.calls("cbind") and "cbind" not in problem:
        problem += (
            ". A binomial outcome is 0 or 1, or cbind(successes, failures), or a proportion with its numbers of trials "
            "in `weights`"
        )
    return evaluator.bad_row(node, error.row, problem)


def _one_column(node: Node, evaluator: Evaluator, family: Family) -> Outcome:
    value = evaluator.value(node)
    if isinstance(value, Factor):
        two_declared = family.takes_trials and value.origin == "declared" and len(value.levels) == 2
        if two_declared or np.isnan(value.level_numbers()).any():
            with evaluator.blaming(node):
                return _two_labels(node, value, family)
    is_logical = isinstance(value, np.ndarray) and value.dtype == bool
    return Outcome(evaluator.numbers(node, value), event=True if is_logical else None)


def _successes_and_failures(node: Node, evaluator: Evaluator, family: Family) -> Outcome:
    if not family.takes_trials or len(node.arguments) != 2 or "deparse.level" in node.keywords:
        raise InputError(f"Cannot use {node.text}: it must be cbind(successes, failures), with a binomial family.")
    successes, failures = (evaluator.numbers(part) for part in node.arguments)
    return Outcome(successes, successes + failures)


def _proportions(node: Node, outcome: Outcome, weights: Floats) -> Outcome:
    """Whole weights are numbers of trials, as in glmer. Any others can only multiply the log-density of a 0 or 1."""
    share, trials = outcome.y, np.rint(weights)
    advice = "Divide counts by their trials, or write cbind(successes, failures) without `weights`"
    refuse(np.abs(share - 0.5) > 0.5 + NOISE, share, "y", f"is not a proportion from 0 to 1. {advice}")
    fractional = np.abs(weights - trials) > NOISE * weights
    if fractional.any():
        if (np.abs(share - np.rint(share)) <= NOISE).all():
            return outcome._replace(y=np.rint(share), weights=weights)
        row = int(fractional.argmax())
        raise BadValueError("y", row, f"a proportion's weight is its number of trials, and {weights[row]:.12g} is not")
    successes = np.rint(share * trials)
    error = np.abs(successes / trials - share)
    if error.max() <= NOISE:
        return outcome._replace(y=successes, trials=trials)
    decimals = next((d for d in range(1, 7) if (np.abs(share.round(d) - share) <= NOISE).all()), 7)
    unexplained = error > 0.5 * 10.0**-decimals + NOISE
    if unexplained.any():
        row = int(unexplained.argmax())
        problem = f"{share[row]:.12g} of {trials[row]:.0f} trials (its weight) is not a whole number of successes"
        raise BadValueError("y", row, problem)
    note = f"{node.text} looks rounded to {decimals} decimals. The nearest whole numbers of successes were used."
    return outcome._replace(y=successes, trials=trials, notes=(note,))


def _two_labels(node: Node, factor: Factor, family: Family) -> Outcome:
    if factor.origin != "declared":
        screen_text(node, factor, outcome=True)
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
    if not (family.is_discrete or family.is_custom):
        raise InputError(
            f"The outcome {node.text} has labels ({listing(factor.levels)}), and {family.name} needs numbers."
        )
    return Outcome(factor.codes.astype(np.float64), event=factor.levels.tolist()[1])
