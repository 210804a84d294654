"""Numbers and labels as short, harmless text."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable

from hlik.errors import FitWarning

# Control characters, line breaks, the marks that reverse the direction of text, and code points that XML forbids.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# A call's named arguments, as in ns(k, knots = c(3, 5)), up to its closing parenthesis.
_SETTINGS = re.compile(r", [\w.]+ = (?:[^()]|\([^()]*\))*(?=\))")
LONG_NAME = 32
SMALLEST_P = 1e-4


def printable(value: object) -> str:
    """The value as one line in which no character can steer a terminal: ESC is spelt out as `\\x1b`."""
    return _ACTIVE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(value))


def warn(sentences: Iterable[str], stacklevel: int) -> None:
    """Issue each as a `FitWarning`. `stacklevel` counts from the caller."""
    for sentence in sentences:
        warnings.warn(printable(sentence), FitWarning, stacklevel=stacklevel + 1)


def shortened(value: object, limit: int) -> str:
    """`printable`, cut in the middle if too long, since the names of related columns differ at their ends."""
    text = printable(value)
    tail = limit // 3
    return text if len(text) <= limit else f"{text[: limit - tail - 1]}…{text[-tail:]}"


def brief_names(names: Iterable[str]) -> dict[str, str]:
    """A label for each term or coefficient. Long ones drop their settings, as ns(k, ...)1, if they stay distinct."""
    brief = {name: _SETTINGS.sub(", ...", name) if len(name) > LONG_NAME else name for name in names}
    return brief if len(set(brief.values())) == len(brief) else {name: name for name in brief}


def width(text: str) -> int:
    """How many columns of a terminal the text takes."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def number(value: float, digits: int = 4) -> str:
    """The value to so many significant digits, or "-" if there is none."""
    if math.isnan(value):
        return "-"
    if 10 ** (digits - 1) - 0.5 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}" if value else "0"


def digits_apart(lower: float, upper: float) -> int:
    """The significant digits that show the distance between two numbers. Zero if there is none to show."""
    distance = upper - lower
    return 1 + math.ceil(math.log10(max(abs(lower), abs(upper)) / distance)) if 0 < distance < math.inf else 0


def stretch_text(lower: float, upper: float, lower_open: bool, upper_open: bool) -> str:
    """Both ends, with digits enough to tell them apart when they are close together and far from zero."""
    if math.isnan(lower):
        return "-"
    digits = max(4, 1 + digits_apart(lower, upper))
    return f"{number(lower, digits)}{' or below' * lower_open} to {number(upper, digits)}{' or above' * upper_open}"


def span_text(lower: float, upper: float) -> str:
    if math.isnan(lower) and math.isnan(upper):
        return "-"
    digits = max(3, digits_apart(lower, upper))
    return f"{number(lower, digits)} to {number(upper, digits)}"


def df_text(df: float) -> str:
    return "-" if math.isnan(df) else f"{df:.1f}" if df < 1000 else f"{df:.0f}" if df < 1e8 else "inf"


def label_text(label: object) -> str:
    """A factor's level, or the value of a covariate."""
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def p_text(p: float) -> str:
    if math.isnan(p):
        return "-"
    return f"<{SMALLEST_P:.4f}" if p < SMALLEST_P else f"{p:.4f}"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def slug(name: str) -> str:
    """A column's name as part of a file's name."""
    return re.sub(r"\W+", "-", name).strip("-")[:60] or "unnamed"
