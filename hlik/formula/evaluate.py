"""Evaluate an expression of a formula on the rows of a table."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.errors import ArgumentError, BadValueError, InputError, did_you_mean
from hlik.formula.arguments import check_call, match_arguments
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.rows import Rows
from hlik.formula.columns.values import Value, as_factor, row_numbers
from hlik.formula.comparisons import EQUALITIES, ORDERINGS, check_comparison
from hlik.formula.functions import FUNCTIONS
from hlik.formula.grouping import GroupValues
from hlik.formula.notation.syntax import Node, Scalar

Learnt = dict[str, list[Scalar] | GroupValues]  # the text of a call -> what it took from the fitted rows

# What to write in place of the functions of other packages, where the nearest spelling would mislead.
_INSTEAD = {
    ("te", "ti", "rcs", "cr", "pspline", "lspline", "nsk", "spline"): "For a curve, write s(x) or ns(x, df = 4).",
    ("is.na", "isna", "isnan"): "Rows with a missing value are left out first, so fill in the column beforehand.",
    ("center", "standardize", "zscore"): "Write scale(x), or scale(x, scale = FALSE) to centre only.",
    ("Treatment", "Sum", "Poly", "Helmert"): 'Write relevel(f, ref = "a") or C(f, contr.sum), as in R.',
    ("Q",): "Put an unusual column name in backticks.",
    ("logit",): "Write qlogis().",
    ("ln",): "Write log().",
    ("power", "pow", "square"): "Write I(x^2).",
    ("Surv",): "It can only be the whole left side, as in Surv(time, status) ~ age.",
    ("strata",): "Under family='weibull', a factor gets baselines of its own as a term and in dispersion='~ factor'.",
    ("cluster", "frailty", "Error"): "A random intercept is written (1|patient).",
    ("weights", "trials"): "Give `weights` beside the formula, or write cbind(successes, failures).",
}


class Evaluator:
    """Without `learnt` the rows are the ones to be fitted, and calls such as ns(x, df = 3) learn from them.

    With it, only the calls in `afresh` do, and add to `learnt`.
    """

    def __init__(self, rows: Rows, learnt: Learnt | None = None, afresh: Collection[str] = ()) -> None:
        self.afresh = afresh
        self.rows = rows
        self.fitting = learnt is None
        self.learnt: Learnt = {} if learnt is None else learnt
        self.notes: list[str] = []

    def value(self, node: Node) -> Value:
        if node.kind == "column":
            return self.rows[node.name]
        if node.kind == "constant":
            return (node.value,)
        if node.name not in FUNCTIONS:
            raise InputError(_unknown_function(node))
        function = FUNCTIONS[node.name]
        arguments = [self.value(argument) for argument in node.arguments]
        with self.blaming(node):
            matched = match_arguments(function, node.keywords)
            if self.fitting and node.calls(*EQUALITIES, *ORDERINGS):
                self.notes += check_comparison(node, arguments, self.rows)
            elif self.fitting and node.name[0].isalpha():
                check_call(node, matched, arguments)
            supplies = {"learn": partial(self.learn, node.text), "names": node.keywords}
            supplied = [supplies[matched.supplied]] if matched.supplied else []
            pairs = list(zip(matched.parameters, arguments, strict=True))
            named = {name: value for name, value in pairs if name}
            positional = [named.pop(name) for name in matched.leading] + [value for name, value in pairs if not name]
            with np.errstate(all="ignore"):  # what is not finite is reported by row, where it is used
                return function(*supplied, *positional, **named)

    def numbers(self, node: Node, value: Value | None = None) -> Floats:
        """A finite number for each row, safe from later edits to the table. `value` saves evaluating `node` again."""
        with self.blaming(node):
            numbers = row_numbers(self.value(node) if value is None else value)
        return numbers if numbers.flags.owndata else numbers.copy()

    def factor(self, node: Node, value: Value | None = None) -> Factor:
        with self.blaming(node):
            return as_factor(self.value(node) if value is None else value)

    @contextmanager
    def blaming(self, node: Node) -> Iterator[None]:
        """Restate what goes wrong with `node` in terms of the user's formula, columns and rows."""
        try:
            yield
        except ArgumentError as error:
            raise _misused(node, error) from None
        except BadValueError as error:
            raise self.bad_row(node, error.row, error.problem, error.column) from None

    def bad_row(self, node: Node, row: int, problem: str, column: str | None = None) -> InputError:
        if not node.columns:
            return InputError(f"Cannot use {node.text}: {problem}.")
        if column is not None or node.kind == "column":
            return self.rows.error(row, [column or node.name], problem)
        return self.rows.error(row, node.columns, f"in {node.text}, {problem}", values=True)

    def learn(self, call: str, compute: Callable[[], Any]) -> list[Scalar] | GroupValues:
        if call not in self.learnt:
            if not self.fitting and call not in self.afresh:
                raise InputError(f"The saved design is damaged: it has nothing on {call}.")
            found = compute()
            self.learnt[call] = found if isinstance(found, GroupValues) else np.asarray(found).tolist()
        return self.learnt[call]


def check_calls(node: Node) -> None:
    """Refuse what no table could put right: a function that does not exist, or arguments that it does not take."""
    if node.kind != "call":
        return
    if node.name not in FUNCTIONS:
        raise InputError(_unknown_function(node))
    try:
        match_arguments(FUNCTIONS[node.name], node.keywords)
    except ArgumentError as error:
        raise _misused(node, error) from None
    for argument in node.arguments:
        check_calls(argument)


def _misused(node: Node, error: ArgumentError) -> InputError:
    return InputError(f"Cannot use {node.text}: {error}{'' if str(error).endswith('?') else '.'}")


def _unknown_function(node: Node) -> str:
    if node.calls("offset", "~", "||"):
        return f"{node.text} cannot stand there. A formula has the form: cbind(s, f) ~ x + offset(z) + (1|g)"
    name = node.name.removeprefix("np.")
    known = [name for name in FUNCTIONS if name[0].isalpha()]
    advice = next((advice for names, advice in _INSTEAD.items() if name in names), None)
    return f"A formula cannot call {node.name}(). {advice or did_you_mean(name, [*known, 'offset'])}"
