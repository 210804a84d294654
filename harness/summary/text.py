"""Numbers and labels as they are shown in tables and sentences."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any

import pandas as pd

# Pandoc's rule, by which "$5 or $6" is no formula. Braces must balance.
_BETWEEN_DOLLARS = re.compile(r"\$(?=\S)((?:[^${}]|\{(?:[^${}]|\{[^${}]*\})*\})+)(?<=\S)\$(?!\d)")
FORMULA_MARK = "\ufdd0"  # a code point that Unicode keeps for a program's internal use
# For a type I error or a coverage that is off, or a method that has one.
MARKS = {"liberal": "! ", "conservative": "° "}


def with_formulas(label: str) -> str:
    """A label with its TeX between marks, which last when it enters a sentence. Any other dollar sign is just that."""
    return _BETWEEN_DOLLARS.sub(rf"{FORMULA_MARK}\1{FORMULA_MARK}", label)


def number(value: float, digits: int = 3) -> str:
    """A number to `digits` significant figures, or a dash if there is none."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    text = f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e6 else f"{value + 0.0:.{digits}g}"
    return text.replace("-", "−")


def with_error(value: float, mcse: float, figures: int = 2) -> str:
    """As in 0.832 ± 0.041: the error to so many figures, and the value to the same place."""
    if not (math.isfinite(value) and math.isfinite(mcse)):
        return number(value)
    places = (
        min(max(figures - 1 - math.floor(math.log10(mcse)), 0), 4 if abs(value) >= 0.01 else 6) if mcse > 1e-7 else 2
    )
    if max(abs(value), mcse) >= 1e6:
        return f"{number(value, 2)} ± {number(mcse, 2)}"
    return f"{round(value, places) + 0.0:,.{places}f} ± {mcse:,.{places}f}".replace("-", "−")


def percent(share: float, mcse: float = math.nan) -> str:
    """A share in percent, without the % sign: 94.5 ± 1.6."""
    if math.isnan(share):
        return "–"
    return f"{round(100 * share, 1) + 0.0:.1f}".replace("-", "−") + (
        f" ± {100 * mcse:.1f}" if math.isfinite(mcse) else ""
    )


def span(values: Iterable[float], show: Callable[[float], str] = number) -> str:
    """As in "3 to 6", or one number if the smallest and the largest look the same."""
    ordered = sorted(value for value in values if not math.isnan(value)) or [math.nan]
    return " to ".join(dict.fromkeys((show(ordered[0]), show(ordered[-1]))))


def is_number(level: Any) -> bool:
    return isinstance(level, Real) and not isinstance(level, bool)


def level_text(level: Any) -> str:
    """A level of a design factor."""
    if pd.isna(level):
        return "–"
    return f"{level:.10g}".replace("-", "−") if is_number(level) else str(level)


def split_names(value: str | Sequence[str] | None) -> list[str]:
    """From a list, or from text with commas outside brackets."""
    items = re.split(r",(?![^()]*\))", value) if isinstance(value, str) else value or []
    return [item.strip() for item in items if item.strip()]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return "–"
    for limit, unit, size in ((1, "ms", 1e-3), (120, "s", 1), (7200, "min", 60)):
        if seconds < limit:
            return f"{number(seconds / size, 2)} {unit}"
    return f"{number(seconds / 3600, 2)} h"
