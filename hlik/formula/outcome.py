"""The left side of a formula: numbers, an event among two labels, successes in trials, ordered categories or times."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Integers
from hlik.checks import refuse
from hlik.errors import BadValueError, InputError, NotEstimableError
from hlik.families import Family
from hlik.formula.columns.contrasts import ORDERED
from hlik.formula.columns.factor import Factor, factorize
from hlik.formula.columns.labels import listing
from hlik.formula.columns.screening import screen_text
from hlik.formula.evaluate import Evaluator
from hlik.formula.notation.syntax import Node, Scalar, quoted

NOISE = 1e-7  # relative; what single precision does to a proportion or a weight


class Outcome(NamedTuple):
    y: Floats
    trials: Floats | None = None
    event: Scalar | None = None
    weights: Floats | None = None
    notes: tuple[str, ...] = ()
    times: Floats | None = None
    categories: tuple[Scalar, ...] = ()


def read_outcome(node: Node, evaluator: Evaluator, family: Family, weights: Floats | None) -> Outcome:
    if node.calls("Surv") or family.takes_times:
        return _times_to_event(node, evaluator, family)._replace(weights=weights)
    if family.is_ordinal and not node.calls("cbind"):
        return _ordered_categories(node, evaluator)._replace(weights=weights)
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
    if family.takes_times:
        start, stop, status = survival_arguments(node)
        is_start = start is not None and "negative" in problem
        node = (status if error.part == "y" else start if is_start else stop) or node
    if family.takes_trials and not node.calls("cbind") and "cbind" not in problem:
        problem += (
            ". A binomial outcome is 0 or 1, or cbind(successes, failures), or a proportion with its numbers of trials "
            "in `weights`"
        )
    return evaluator.bad_row(node, error.row, problem)


def survival_arguments(node: Node) -> tuple[Node | None, Node, Node | None]:
    """The start, the stop and the status in Surv(time), Surv(time, status) or Surv(start, stop, status)."""
    given = {keyword: argument for keyword, argument in zip(node.keywords, node.arguments, strict=True) if keyword}
    kind = given.pop("type", None)
    unnamed = [argument for keyword, argument in zip(node.keywords, node.arguments, strict=True) if not keyword]
    found = [given.pop(name, None) or (unnamed.pop(0) if unnamed else None) for name in ("time", "time2", "event")]
    first, others = found[0], [argument for argument in found[1:] if argument is not None]
    if kind is not None and kind.value != ("counting" if len(others) == 2 else "right"):
        raise InputError(f"Cannot use {node.text}: times can be censored on the right only, and need no `type`.")
    if first is None or given or unnamed:
        raise InputError(f"Cannot use {node.text}: it must be Surv(time, status) or Surv(start, stop, status).")
    return (first, others[0], others[1]) if len(others) == 2 else (None, first, others[0] if others else None)


def _times_to_event(node: Node, evaluator: Evaluator, family: Family) -> Outcome:
    if not family.takes_times:
        raise InputError(f"{node.text} needs the family weibull, exponential or piecewise, and not {family.name}.")
    if not node.calls("Surv"):
        raise InputError(
            f"The {family.name} family needs Surv(time, status) on the left of the formula. If no time is censored, "
            f"write Surv({node.text})."
        )
    start, stop, status = survival_arguments(node)
    times = np.zeros((evaluator.rows.count, 2))
    times[:, 0], times[:, 1] = 0.0 if start is None else _row_values(start, evaluator), _row_values(stop, evaluator)
    if status is None:
        return Outcome(np.ones(len(times)), times=times)
    value = evaluator.value(status)
    if isinstance(value, Factor) and np.isnan(value.level_numbers()).any():
        raise InputError(
            f"The status {status.text} has labels ({listing(value.levels)}). Say which one is the event, as in "
            f"Surv({stop.text}, {status.text} == {quoted(str(value.levels[-1]))})."
        )
    y = _row_values(status, evaluator)
    if y.max() == 2 and np.isin(y, (1, 2)).all():
        note = f"The values of {status.text} are 1 and 2. As in R, 2 is an event and 1 is a censored time."
        return Outcome(y - 1, times=times, notes=(note,))
    with evaluator.blaming(status):
        problem = f"is not a status, which is 0 or 1. Say which code is the event, as in {status.text} == 1"
        refuse((y != 0) & (y != 1), y, "y", problem)
    return Outcome(y, times=times)


def _row_values(node: Node, evaluator: Evaluator) -> Floats:
    """A constant is the same in every row."""
    if node.kind == "constant" and not isinstance(node.value, str):
        return np.full(evaluator.rows.count, float(node.value))
    return evaluator.numbers(node)


def _ordered_categories(node: Node, evaluator: Evaluator) -> Outcome:
    """A category that no row has is left out, and named."""
    value = evaluator.value(node)
    if isinstance(value, Factor) and (declared := _declared_order(node, evaluator, value)) is not None:
        factor = value.without_unused_levels()
        empty = declared[~declared.isin(factor.levels)]
    elif isinstance(value, Factor) and np.isnan(value.level_numbers()).any():
        with evaluator.blaming(node):
            if value.origin != "declared":
                screen_text(node, value, outcome=True)
        raise InputError(
            f"The outcome {node.text} has labels with no order ({listing(value.levels)}). Give them one, from the "
            f'lowest: in the formula, as ordered({node.text}, levels = c("low", "high")), or in the table, with '
            "pd.Categorical(values, categories=[...], ordered=True)."
        )
    else:
        numbers = evaluator.numbers(node, value)
        with evaluator.blaming(node):
            advice = "An ordinal outcome is those, an ordered Categorical, or ordered(y)"
            refuse(numbers != np.rint(numbers), numbers, "y", f"is not a whole number. {advice}")
            factor = factorize(numbers)
        empty = _skipped(factor.levels.to_numpy())
    notes = []
    if len(empty):
        subject = "category {} of {} is empty, and is" if len(empty) == 1 else "categories {} of {} are empty, and are"
        notes.append(f"The {subject.format(listing(empty), node.text)} left out.")
    if node.calls("ordered", "as.ordered") and len(node.arguments) == 1 and np.isnan(factor.level_numbers()).any():
        notes.append(f"{node.text} has no `levels`, so the order is taken to be {listing(factor.levels)}.")
    return Outcome(factor.codes.astype(np.float64), notes=tuple(notes), categories=tuple(factor.levels.tolist()))


def _declared_order(node: Node, evaluator: Evaluator, factor: Factor) -> pd.Index | None:
    """All its categories, if the table or the formula puts them in an order."""
    if node.kind == "column":
        is_ordered = getattr(evaluator.rows.series(node.name).dtype, "ordered", False)
        return evaluator.rows.all_levels(node.name) if is_ordered else None
    has_levels = node.calls("cut") or (node.calls("factor") and "levels" in node.keywords)
    return factor.levels if has_levels or factor.contrasts is ORDERED else None


def _skipped(values: Integers) -> pd.Index:
    """The steps of a scale such as 1, 2, 4, 5 that it lacks. Codes such as 1, 2, 9 are no scale."""
    step = max(int(np.gcd.reduce(np.diff(values))), 1)
    is_scale = (values[-1] - values[0]) // step < 2 * len(values)
    return pd.Index(np.setdiff1d(np.arange(values[0], values[-1], step), values) if is_scale else [])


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
