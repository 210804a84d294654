"""Stop what is a factor only by accident: measurements with a stray word among them, dates and identifiers."""

import re

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.errors import BadValueError, InputError
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.labels import MANY_LABELS, is_text, level_texts, listing, respelt
from hlik.formula.notation.syntax import Node

MAX_LEVELS = 1_000
MANY_LEVELS = 50  # from here, a factor with hardly two rows to a level is taken for an identifier
# The most different numbers that are still taken for categories:
FEW_CODES = 20  # whole numbers, alone or beside a band such as 3+
FEW_BESIDE_WORD = 12  # whole numbers beside a word
FEW_FRACTIONS = 6  # any others, such as doses
MIN_ROWS = 3  # of each such number, unless they run 0, 1, 2, ...
STRAY_SHARE = 0.05  # of the rows; a rarer word among numbers is taken for a remark, not for a category

# 1,5 and 1,234.5 and 12% and $3 and (3.5)
FORMATTED_NUMBER = re.compile("[-+−(]?[$€£¥]? ?[-+−]?[.,]?[0-9][0-9.,' \u00a0\u202f]*(?:[eE][-+]?[0-9]+)?[%$€£¥)]?")
BOUND = re.compile(r"[<>≤≥]=? ?[-+−]?[.,]?[0-9].*")  # <2.5
BAND = re.compile(r"[0-9][0-9.,]* ?(?:\+|[A-Za-z]|(?:[-–/]|to) ?[0-9][0-9.,]*|(?:or|and) \w+|plus)")  # 3+, 2a, 4-6
DATE = re.compile(r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4})(?:[T ]\d{1,2}:\d\d.*)?")
# A spreadsheet saves a number of 12 digits or more as it shows it, with at most 6: 1.23457E+11.
ROUNDED_IDENTIFIER = re.compile(r"[1-9](?:[.,][0-9]{1,5})?E\+(?:1[1-9]|[2-9][0-9])")


def may_be_accidental(node: Node, factor: Factor) -> bool:
    """A Categorical is taken at its word, unless it has the many levels that a file reader gives to spoilt numbers."""
    if factor.origin != "declared":
        return True
    many = node.kind == "column" and len(factor.levels) > FEW_CODES
    return many and 0 < np.isnan(factor.level_numbers()).mean() < 0.5


def screen_text(node: Node, factor: Factor, *, outcome: bool = False) -> list[str]:
    """Refuse a column that is a factor only because it is not stored as numbers. Returns a note if it is in doubt."""
    labels = [label.strip() for label in level_texts(factor.levels)]
    if factor.origin == "time" or all(map(DATE.fullmatch, labels)):
        raise InputError(
            f"{node.text} holds dates or durations. Convert them to numbers of days, or write factor({node.text})."
        )
    numerals = [FORMATTED_NUMBER.fullmatch(label) is not None for label in labels]
    if not any(numerals):
        return []
    numeric, values = np.array(numerals), factor.level_numbers()
    counts = np.bincount(factor.codes, minlength=len(labels))
    words = [label for label, numeral in zip(labels, numerals, strict=True) if not numeral]
    numeric_share = counts[numeric].sum() / len(factor.codes)
    fractions = any("." in label or "," in label for label, numeral in zip(labels, numerals, strict=True) if numeral)
    measured = numeric | [BOUND.fullmatch(label) is not None for label in labels]
    if not (fractions or measured.mean() > 0.5 or counts[measured].sum() >= len(factor.codes) / 2):
        return []
    if outcome and len(labels) == 2 and words and (BAND.fullmatch(words[0]) or words[0].startswith((">", "≥"))):
        return []
    if not outcome and _are_categories(values[numeric], counts[numeric], words, 1 - numeric_share):
        return [
            f"{node.text} is stored as text ({listing(factor.levels)}), so it is a factor with {len(labels)} levels "
            f"and not a number. Write factor({node.text}) if that is what you mean."
        ]
    if not np.isnan(values).any():
        raise InputError(
            f"{node.text} holds numbers stored as text. Convert the column with pandas.to_numeric, or write "
            f"factor({node.text}) if the values are categories."
        )
    row = int(np.isnan(values)[factor.codes].argmax())
    problem = (
        f"{factor.label(row)!r} is not a number, though the column looks numeric. Correct it or leave it empty, or "
        f"write factor({node.text}) if the values are categories"
    )
    raise BadValueError("X", row, problem, factor.column)


def _are_categories(numbers: Floats, counts: Integers, words: list[str], word_share: float) -> bool:
    """Whether labels such as 0, 1, 2, 3+ name categories, rather than a measurement with a "<2" or a "lost" in it."""
    whole = bool(((numbers == np.rint(numbers)) & (np.abs(numbers) < 2**53)).all())
    consecutive = whole and np.ptp(numbers) < len(numbers)
    if not words and whole:
        return len(numbers) <= FEW_CODES
    bounds = [word for word in words if BOUND.fullmatch(word)]
    has_band = any(map(BAND.fullmatch, words))
    if bounds and not has_band:
        # 0, 1, 2, >2 are categories. A lone lower bound is a limit of detection, however few values exceed it.
        return consecutive and len(numbers) <= FEW_CODES and any(word[0] in ">≥" for word in bounds)
    few = len(numbers) <= (FEW_FRACTIONS if not whole else FEW_CODES if has_band else FEW_BESIDE_WORD)
    stray = bool(words) and not has_band and word_share < STRAY_SHARE
    return few and (consecutive or (counts.min() >= MIN_ROWS and not stray))


def check_identifiers(node: Node, factor: Factor) -> list[str]:
    """Notes on labels of a grouping factor that split one group in two, or have lost their last digits."""
    if not is_text(factor.levels):
        return []
    notes = _spelling_notes(node, factor, " If they are one group, give it one label: its rows count as two groups.")
    levels = factor.levels
    suspects = level_texts(levels[levels.str.contains("E+", regex=False)] if len(levels) > MANY_LABELS else levels)
    if rounded := next((label for label in suspects if "E+" in label and ROUNDED_IDENTIFIER.fullmatch(label)), None):
        notes.append(
            f"{node.text} has labels such as {rounded!r}, which is how a spreadsheet rounds a long identifier. "
            "Different groups may have been merged: export the column again, as text."
        )
    return notes


def check_levels(node: Node, factor: Factor) -> list[str]:
    """Refuse a predictor with too few or too many levels. Returns notes on levels that may be a mistake."""
    count, rows = len(factor.levels), len(factor.codes)
    if count == 1:
        raise InputError(
            f"The factor {node.text} has only one level, {factor.label(0)!r}, in the rows used. Leave it out."
        )
    if count > MAX_LEVELS or (count >= MANY_LEVELS and 2 * count > rows):
        limit = f" (the limit is {MAX_LEVELS:,} levels)" if count > MAX_LEVELS else ""
        raise InputError(
            f"{node.text} has {count:,} levels in {rows:,} rows, too many for a fixed factor or a random "
            f"slope{limit}. If it is an identifier, use it as a grouping factor: (1|{node.columns[0]})."
        )
    return _spelling_notes(node, factor) if is_text(factor.levels) else []


def _spelling_notes(node: Node, factor: Factor, advice: str = "") -> list[str]:
    pairs = respelt(factor.levels)
    if not pairs:
        return []
    others = f" It has {len(pairs):,} such pairs." if len(pairs) > 1 else ""
    first, second = pairs[0]
    return [
        f"{first!r} and {second!r} are separate levels of {node.text}, though they differ only in spelling."
        f"{others}{advice}"
    ]
