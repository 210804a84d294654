"""Numbers as they are shown in tables and sentences."""

import math


def number(value: float, digits: int = 3) -> str:
    """A number to `digits` significant figures, or a dash if there is none."""
    if math.isnan(value):
        return "–"
    text = f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e6 else f"{value + 0.0:.{digits}g}"
    return text.replace("-", "−")


def with_error(value: float, mcse: float) -> str:
    """As in 0.832 ± 0.041: the error to two figures, and the value to the same place."""
    if not (math.isfinite(value) and math.isfinite(mcse)):
        return number(value)
    places = min(max(1 - math.floor(math.log10(mcse)), 0), 4 if abs(value) >= 0.01 else 6) if mcse > 1e-7 else 2
    if max(abs(value), mcse) >= 1e6:
        return f"{number(value, 2)} ± {number(mcse, 2)}"
    return f"{round(value, places) + 0.0:,.{places}f} ± {mcse:,.{places}f}".replace("-", "−")


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return "–"
    for limit, unit, size in ((1, "ms", 1e-3), (120, "s", 1), (7200, "min", 60)):
        if seconds < limit:
            return f"{number(seconds / size, 2)} {unit}"
    return f"{number(seconds / 3600, 2)} h"
