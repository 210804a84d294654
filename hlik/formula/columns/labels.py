"""The labels of a factor's levels: their types, how R writes them, and when two from different sources are the same."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from hlik.arrays import Mask
from hlik.formula.notation.syntax import Scalar, number_text

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
MANY_LABELS = 2_000  # from here, Arrow first picks out the few that need a closer look
TEXT = pd.StringDtype("pyarrow", na_value=np.nan)  # pandas' own "str"

_NUMBER = re.compile(NUMBER)
_WHOLE = re.compile(r"(-?[0-9]+)(?:\.0+)?")
_INSTANT = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?")
_DURATION = re.compile(r"-?\d+ days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?")
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_LOGICAL = {"true": "1", "false": "0"}


def as_levels(labels: Sequence[Scalar] | pd.Index) -> pd.Index:
    """Labels in one of the types that JSON keeps. Dates, intervals and mixtures become text."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    if (isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf") or index.dtype == TEXT:
        return index
    if index.inferred_type in ("integer", "floating", "boolean"):
        plain = pd.Index(index.tolist())
        if plain.dtype != object:
            return plain
    return as_text(index)


def as_text(values: Any) -> Any:
    """A Series or an Index as text. Bytes that are not UTF-8 are escaped, which keeps different ones apart."""
    try:
        return values.astype("str")
    except UnicodeError:
        return values.map(_escaped, na_action="ignore").astype("str")


def is_text(levels: pd.Index) -> bool:
    return levels.dtype.kind not in "biuf"


def level_texts(levels: pd.Index) -> list[str]:
    """The labels as R writes them in the name of a column."""
    if is_text(levels):
        return pa.array(levels.array).to_numpy(zero_copy_only=False).tolist()  # many times faster than pandas
    labels = levels.tolist()
    if levels.dtype.kind == "b":
        return [str(label).upper() for label in labels]
    if levels.dtype.kind == "f":
        return [
            str(int(label)) if label.is_integer() and abs(label) < 2**53 else number_text(label) for label in labels
        ]
    return list(map(str, labels))


def listing(levels: pd.Index) -> str:
    return ", ".join(map(repr, levels[:8].tolist())) + (", ..." if len(levels) > 8 else "")


def spelt_number(text: str) -> float:
    """The number that a label spells, or NaN."""
    return float(text) if _NUMBER.fullmatch(text.strip()) else np.nan


def match(labels: pd.Index, levels: pd.Index) -> NDArray[np.intp]:
    """The position of each label in `levels`, or −1.

    An equal label wins. Failing that, a label matches the one level that differs from it only as two programs differ
    that read the same file: in padding, in the time zone, in the last digits of a fraction, or as 7 does from "007".
    Between two texts, leading zeros and case do count.
    """
    both_text = is_text(labels) and is_text(levels)
    if is_text(labels) == is_text(levels) and (labels.dtype == bool) == (levels.dtype == bool):
        positions = levels.get_indexer(labels)
        if labels.dtype.kind in "biu" and levels.dtype.kind in "biu":
            return positions
    else:
        positions = levels.astype("str").get_indexer(labels.astype("str"))
    unmatched = np.flatnonzero(positions < 0)
    if len(unmatched):
        positions[unmatched] = _near_matches(labels[unmatched].tolist(), levels, both_text)
    return positions


def respelt(levels: pd.Index) -> list[tuple[str, str]]:
    """Pairs of text labels that differ only in case, spacing, a final full stop, or how a number or time is written."""
    if len(levels) > MANY_LABELS and _ordinary(levels).all():
        levels = levels[levels.str.lower().str.lstrip("0").duplicated(keep=False)]
    first: dict[Hashable, str] = {}
    spellings = ((first.setdefault(_meaning(label), label), label) for label in level_texts(levels))
    return [(other, label) for other, label in spellings if other != label]


def _near_matches(labels: list[Any], levels: pd.Index, both_text: bool) -> list[int]:
    key = _value if not both_text else _whole_number if levels.str.fullmatch(_WHOLE.pattern).all() else _content
    wanted = list(map(key, labels))
    candidates = np.arange(len(levels))
    if both_text and len(levels) > MANY_LABELS:  # an ordinary label is its own key
        candidates = np.flatnonzero(~_ordinary(levels) | levels.isin([k for k in wanted if isinstance(k, str)]))
    by_key: dict[Hashable, int] = {}
    for position, level in zip(candidates.tolist(), map(key, levels[candidates].tolist()), strict=True):
        by_key[level] = -1 if level in by_key else position
    return [by_key.get(label, -1) for label in wanted]


def _ordinary(levels: pd.Index) -> Mask:
    """Labels such as P-0017 and 0017, whose spelling can vary only in case and in leading zeros."""
    number_or_date = r"[0-9]+[eE]-[0-9]+$|[0-9]{4}-[0-9]{2}-[0-9]{2}"
    return levels.str.fullmatch("[A-Za-z0-9][A-Za-z0-9_/:-]*") & ~levels.str.match(number_or_date)


def _escaped(label: object) -> str:
    encoded = label if isinstance(label, bytes) else str(label).encode(errors="backslashreplace")
    return encoded.decode(errors="backslashreplace")


def _plain(text: str) -> str:
    """Without padding and invisible characters, and with one encoding of each accent."""
    return text.strip() if text.isascii() else normalize("NFC", text).translate(_INVISIBLE).strip()


def _content(text: str) -> Hashable:
    """The instant or duration that a text spells, or else its plain form."""
    text = _plain(text)
    with suppress(ValueError, OverflowError):
        if _INSTANT.fullmatch(text):
            return pd.Timestamp(text)
        if _DURATION.fullmatch(text):
            return pd.Timedelta(text)
    return text.replace(", Inf", ",Inf")  # cut() pads Inf or not, depending on its other breaks


def _whole_number(text: str) -> Hashable:
    """A missing value turns a column of 7s into 7.0s."""
    found = _WHOLE.fullmatch(_plain(text))
    return found[1] if found else text


def _value(label: Scalar) -> Hashable:
    """The number that a label stands for, or else its text."""
    if isinstance(label, float) and not label.is_integer():
        single = np.float32(label) if abs(label) < 1e38 else 0.0
        label = str(single) if float(single) == label else f"{label:.15g}"
    text = _plain(str(label)).casefold()
    text = _LOGICAL.get(text, text)
    return Decimal(text) if _NUMBER.fullmatch(text) else text


def _meaning(label: str) -> Hashable:
    if label.isascii() and label.isalnum():  # 12E3 is taken for an identifier, not for 12000
        return label.lstrip("0") or "0" if label.isdigit() else label.lower()
    text = " ".join(_plain(normalize("NFKC", label)).split()).rstrip(".")
    if whole := _WHOLE.fullmatch(text):
        return whole[1].lstrip("0") or "0"
    if _NUMBER.fullmatch(text):
        return f"{Decimal(text).normalize():f}"
    content = _content(text)
    return content.casefold() if isinstance(content, str) else content
