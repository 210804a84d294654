"""What a method may ask for beside the model: the table, the formula, the weights and the options."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hlik import InputError
from hlik.arrays import Floats, Mask
from hlik.parameters import PARTS
from hlik.terms import INTERCEPT
from methods._registry import Method
from scenarios import Dataset
from scenarios.dataset import outcome_of

if TYPE_CHECKING:
    import pandas as pd

OFFSET = "(offset)"  # a column for one that no formula names


class UnsuitedModelError(InputError):
    """A method is not registered for this kind of model."""


def requested(method: Method, dataset: Dataset) -> dict[str, Any]:
    """By the names of the function's arguments. The table is the method's own copy."""
    if not method.requests:
        return {}
    table, formula = whole_table(dataset), dataset.formula
    weights = _weights(dataset, table) if "weights" in method.requests else None
    if method.recipe is not None and method.recipe.formula is not None:
        formula, trials = _with_outcome(method.recipe.formula, dataset, table)
        formula = _with_offset(formula, dataset, table)
        weights = weights if trials is None else trials
    if formula is None and "formula" in method.requests:
        raise UnsuitedModelError(f"The method {method.name} needs the data set's formula, but there is no formula.")
    if "contrasts" in dataset.options and "formula" in method.requests and "options" not in method.requests:
        raise UnsuitedModelError(
            f"The method {method.name} takes the formula without the `options`, so it would not see the data set's "
            "contrasts. Put them in the formula, as in C(arm, contr.sum)."
        )
    inputs = {"table": table, "formula": formula, "weights": weights, "options": dict(dataset.options)}
    return {name: inputs[name] for name in method.requests}


def whole_table(dataset: Dataset) -> "pd.DataFrame":
    """That of a data set which is made of arrays alone also has the columns of X."""
    table, model = dataset.table(), dataset.model
    if dataset.formula is not None or dataset.make_table is not None:
        return table
    columns = zip(model.names, model.X.T, strict=True)
    return table.assign(**{name: column for name, column in columns if name not in (INTERCEPT, *table.columns)})


def used_rows(dataset: Dataset, table: "pd.DataFrame") -> Mask:
    """Those of the table that the data set's model has."""
    from hlik.formula import variables
    from hlik.formula.columns.rows import Rows
    from hlik.formula.notation.parts import part_formulas

    if len(table) == len(dataset.model.y):
        return np.ones(len(table), dtype=bool)
    formula = dataset.formula
    parts = part_formulas(formula, *map(dataset.options.get, PARTS)).values() if formula else ()
    used = Rows(table, variables(formula, *parts).columns if formula else ()).used
    if used.sum() != len(dataset.model.y):
        raise InputError(
            f"The data set's table has {used.sum():,} complete rows, and its model {len(dataset.model.y):,}."
        )
    return used


def _by_row(values: Floats, dataset: Dataset, table: "pd.DataFrame") -> Floats:
    """From the model's rows to the table's, with NaN in the others."""
    spread = np.full(len(table), np.nan)
    spread[used_rows(dataset, table)] = values
    return spread


def _weights(dataset: Dataset, table: "pd.DataFrame") -> Floats | None:
    if dataset.model.weights is None:
        return None
    if dataset.table_weights is not None:
        return dataset.table_weights.copy()
    return _by_row(dataset.model.weights, dataset, table)


def _with_outcome(formula: str, dataset: Dataset, table: "pd.DataFrame") -> tuple[str, Floats | None]:
    """The user's formula, and the trials if its outcome is a proportion. It may add columns to the table.

    A data set may hold its outcome under another name than the user knows, beside a pilot's outcome under that name.
    """
    from hlik.formula.notation.algebra import parse

    model, outcome = dataset.model, parse(formula).outcome
    has_trials = bool(np.any(model.trials != 1))
    if dataset.formula is None:
        if not has_trials or outcome.text != "y":
            return formula, None
        own, columns = outcome_of(formula, model, ())
        for name, values in columns.items():
            table[name] = _by_row(values, dataset, table)
    else:
        own, written = dataset.formula, parse(dataset.written_formula or dataset.formula).outcome
        held = parse(own).outcome
        if held.text == written.text or set(held.columns) & set(outcome.columns) - set(written.columns):
            return formula, None
        if outcome.text != written.text:
            if set(outcome.columns).isdisjoint(written.columns):
                return formula, None
            raise UnsuitedModelError(
                f"The data set holds its outcome {written.text} as {held.text}. Write {outcome.text} in terms of that."
            )
    left, right = own.partition("~")[0], formula.partition("~")[2]
    if has_trials and model.weights is None and not outcome.calls("cbind"):
        return f"I(successes / (successes + failures)) ~{right}", _by_row(model.trials, dataset, table)
    return f"{left}~{right}", None


def _with_offset(formula: str, dataset: Dataset, table: "pd.DataFrame") -> str:
    """With the data set's offset, unless it has one of its own. It may add a column to the table."""
    from hlik.formula.notation.algebra import parse

    if parse(formula).offsets:
        return formula
    offsets = [node.text for node in parse(dataset.formula).offsets] if dataset.formula else []
    if not offsets and dataset.model.offset.any():
        table[OFFSET] = _by_row(dataset.model.offset, dataset, table)
        offsets = [f"`{OFFSET}`"]
    return " + ".join([formula, *(f"offset({text})" for text in offsets)])
