"""Stop what is a factor only by accident: numbers with a stray word among them, dates and identifiers."""

from unicodedata import normalize

import numpy as np

from hlik.errors import BadValueError, InputError
from hlik.formula.factor import Factor, is_text, label_value
from hlik.formula.syntax import Node

MAX_LEVELS = 1_000
FEW_LEVELS = 20  # up to here, whole numbers kept as text are taken for deliberate codes
MANY_LEVELS = 50  # from here, a factor with hardly two rows to a level is taken for an identifier
# 1,5 and 1,234.5 and 12% and $3 and (3.5), but not the ranges and bounds that name categories: 10-19, <40, 3+.
DRESSED_NUMBER = "[-+−(]?[$€£¥]? ?[-+−]?[.,]?[0-9][0-9.,' \u00a0\u202f]*(?:[eE][-+]?[0-9]+)?[%$€£¥)]?"
DATE = r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4})(?:[T ]\d{1,2}:\d\d.*)?"
# A spreadsheet saves a number of 12 digits or more as it shows it, with at most 6: 1.23457E+11.
ROUNDED_IDENTIFIER = r"[1-9](?:[.,][0-9]{1,5})?E\+(?:1[1-9]|[2-9][0-9])"


def may_be_accidental(node: Node, factor: Factor) -> bool:
    """A Categorical is taken at its word, unless it has the many levels that a file reader gives to spoilt numbers."""
    if factor.origin != "declared":
        return True
    many = node.kind == "column" and len(factor.levels) > FEW_LEVELS
    return many and 0 < np.isnan(factor.level_numbers()).mean() < 0.5


def refuse_accidental_factor(node: Node, factor: Factor) -> None:
    """For a column that is a factor only because it is not numeric."""
    remedy = f"Correct it or leave it empty, or write factor({node.text}) if the values are categories"
    labels = factor.levels.str.strip()
    if factor.origin == "time" or labels[:MAX_LEVELS].str.fullmatch(DATE).all():
        raise InputError(
            f"{node.text} holds dates or durations. Convert them to numbers of days, or write factor({node.text})."
        )
    numeric = np.asarray(labels.str.fullmatch(DRESSED_NUMBER))
    if not numeric.any():
        return
    values = factor.level_numbers()
    is_number = ~np.isnan(values)
    if is_number.all():
        if len(values) > FEW_LEVELS or (values != np.rint(values)).any():
            raise InputError(
                f"{node.text} holds numbers stored as text. Convert the column with pandas.to_numeric, or write "
                f"factor({node.text}) if the values are categories."
            )
    elif numeric.mean() > 0.5 or numeric[factor.codes].mean() >= 0.5 or labels[numeric].str.contains("[.,]").any():
        row = int(is_number[factor.codes].argmin())
        problem = f"{factor.label(row)!r} is not a number, though the column looks numeric. {remedy}"
        raise BadValueError("X", row, problem, factor.column)


def check_identifiers(node: Node, factor: Factor) -> list[str]:
    """A note on labels of a grouping factor that have lost their last digits."""
    if not is_text(factor.levels):
        return []
    rounded = factor.levels[factor.levels.str.fullmatch(ROUNDED_IDENTIFIER)]
    if rounded.empty:
        return []
    return [
        f"{node.text} has labels such as {rounded[0]!r}, which is how a spreadsheet rounds a long identifier. "
        "Different groups may have been merged: export the column again, as text."
    ]


def check_levels(node: Node, factor: Factor) -> list[str]:
    """Refuse a fixed factor with too few or too many levels. Returns notes on levels that may be a mistake."""
    count, rows = len(factor.levels), len(factor.codes)
    if count == 1:
        raise InputError(
            f"The factor {node.text} has only one level, {factor.label(0)!r}, in the rows used. Leave it out."
        )
    if count > MAX_LEVELS or (count >= MANY_LEVELS and 2 * count > rows):
        limit = f" (the limit is {MAX_LEVELS:,} levels)" if count > MAX_LEVELS else ""
        raise InputError(
            f"{node.text} has {count:,} levels in {rows:,} rows, too many for a fixed factor{limit}. If it is an "
            f"identifier, use it as a grouping factor: (1|{node.columns[0]})."
        )
    if not is_text(factor.levels):
        return []
    labels = factor.levels.tolist()
    first_spelling: dict[object, str] = {}
    for label in labels:
        other = first_spelling.setdefault(label_value(normalize("NFKC", label).rstrip(".")), label)
        if other != label:
            return [f"{other!r} and {label!r} are separate levels of {node.text}, though they differ only in spelling."]
    if factor.origin == "text" and not any(isinstance(value, str) for value in first_spelling):
        return [f"{node.text} is stored as text, so it is a factor with {count} levels and not a number."]
    return []
