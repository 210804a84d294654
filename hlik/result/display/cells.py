"""Text as the cell of a CSV file that a spreadsheet will not evaluate."""

import re

# A spreadsheet evaluates a cell that starts like this, even in quotes. An apostrophe in front makes it text.
FORMULA_START = r"[\t\r\n]|\s*[=+\-@＝＋－＠]"
_NEEDS_APOSTROPHE = re.compile(f"'*(?:{FORMULA_START})")
_NUMBER = re.compile(r"[+-](?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def inert(text: str) -> str:
    """A signed number stays a number. Text that already looks guarded gains an apostrophe, so that `original` works."""
    return f"'{text}" if _NEEDS_APOSTROPHE.match(text) and not _NUMBER.fullmatch(text) else text


def original(cell: str) -> str:
    """The text that `inert` made this cell of."""
    return cell[1:] if inert(cell[1:]) == cell else cell
