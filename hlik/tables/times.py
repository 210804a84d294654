"""Stata, SPSS, SAS and Excel store a date or a duration as a number, and only its display format says which it is."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.errors import InputError

DAY = 86_400  # seconds
UNITS_PER_DAY = {"days": 1, "seconds": DAY, "milliseconds": 1000 * DAY}
FIRST_DAY = np.datetime64("0001-01-01")
LAST_DAY = np.datetime64("9999-12-31")
KEEP_NUMBERS = "Correct it, or keep the stored numbers with --no-dates (in Python, dates=False)."


class TimeFormat(NamedTuple):
    pattern: str  # of the display formats
    kind: str  # "date", "instant", "duration", or "clock": a time of day if it can be one, and otherwise a duration
    unit: str
    epoch: str = "1960-01-01"

    @property
    def stored_as(self) -> str:
        return f"{self.unit} since {self.epoch}" if self.kind in ("date", "instant") else self.unit

    def remark(self, name: str) -> str:
        return f"The file stores {name} as {self.stored_as}: give --no-dates to use those numbers."


def _named(*names: str) -> str:
    """With any width and decimals, as in TIME11.2."""
    return rf"(?i)({'|'.join(names)})\d*(\.\d*)?"


# Weeks, months, quarters, half-years and years (%tw to %ty) are counts of those periods, and stay numbers.
STATA_TIMES = (
    TimeFormat(r"%-?t[cC]([Hh][Hh]|MM|mm|SS|ss|\.s+|[ap]\.?m\.?|[AP]\.?M\.?|[:._+ ]|!.)+", "clock", "milliseconds"),
    TimeFormat(r"%-?t[cC].*", "instant", "milliseconds"),
    TimeFormat(r"%-?t?d.*", "date", "days"),
)
# WKDAY and MONTH show the numbers 1 to 7 and 1 to 12 by name, and are not dates.
SPSS_TIMES = (
    TimeFormat(_named("TIME"), "clock", "seconds"),
    TimeFormat(_named("[DM]TIME"), "duration", "seconds"),
    TimeFormat(_named("DATETIME", "YMDHMS"), "instant", "seconds", "1582-10-14"),
    TimeFormat(_named("[AEJS]?DATE", "MOYR", "QYR", "WKYR"), "date", "seconds", "1582-10-14"),
)
_ISO = "(?:[BE]|IS)8601"
_LANGUAGE = "[A-Z]{3}DF"  # as in EURDFDD and DEUDFDE
SAS_TIMES = (
    TimeFormat(_named("TIME(AMPM)?", "TOD", "HHMM", f"{_ISO}(T[MXZ]|LZ)", "NLTIM(E|AP)"), "clock", "seconds"),
    TimeFormat(_named("HOUR", "MMSS"), "duration", "seconds"),
    TimeFormat(
        _named(
            *("DATETIME", "DATEAMPM", "MDYAMPM", "DT(DATE|MONYY|WKDATX|YEAR|YYQC)", "NLDATM[A-Z]*"),
            *(f"{_ISO}(D[NTXZ]|LX)", f"{_LANGUAGE}DT"),
        ),
        "instant",
        "seconds",
    ),
    TimeFormat(
        _named(
            *("DATE", "(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?", "(WEEK|WORD)DAT[EX]", "MONYY", "YYMON"),
            *("DAY", "DOWNAME", "WEEKDAY", "(YY)?WEEK[UVW]", "MONNAME", "MONTH", "QTRR?", "YEAR", "JUL(DAY|IAN)"),
            *("PDJUL[GI]", "MINGUO", "NENGO", "HDATE", "HEBDATE", "NLDATE[A-Z]*", f"{_ISO}DA"),
            f"{_LANGUAGE}(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
        ),
        "date",
        "days",
    ),
)


def time_format(display: str, formats: tuple[TimeFormat, ...]) -> TimeFormat | None:
    return next((found for found in formats if re.fullmatch(found.pattern, display)), None)


def as_times(name: str, numbers: Floats, form: TimeFormat, rows: Sequence[int]) -> Any:
    """`rows` are their numbers in the file."""
    per_day = UNITS_PER_DAY[form.unit]
    epoch = np.datetime64(form.epoch)
    present = ~np.isnan(numbers)
    if form.kind in ("date", "instant"):
        first, last = ((day - epoch).astype(np.int64) for day in (FIRST_DAY, LAST_DAY))
        outside = (numbers < first * per_day) | (numbers >= (last + 1) * per_day)
        problem = "is not in the years 1 to 9999"
    else:
        outside = np.abs(numbers) > (LAST_DAY - FIRST_DAY).astype(np.int64) * per_day
        problem = "is longer than 9,999 years"
    if outside.any():
        at = int(outside.argmax())
        stored = f"{numbers[at]:.15g} {form.stored_as}"
        raise InputError(f"Column {name!r}, row {rows[at]}: {stored} {problem}. {KEEP_NUMBERS}")
    days, rest = np.divmod(np.where(present, numbers, 0.0), per_day)  # apart, or microseconds would be rounded
    elapsed = days.astype(np.int64).astype("m8[D]")
    if form.kind != "date":
        elapsed = elapsed + np.rint(rest * (1e6 * DAY / per_day)).astype(np.int64).astype("m8[us]")
    within_a_day = (elapsed.astype("m8[D]").view(np.int64) == 0).all()
    elapsed[~present] = np.timedelta64("NaT", "D")
    if form.kind == "date":
        codes, distinct = pd.factorize(elapsed.view(np.int64))  # the rows of one day share an object
        return (epoch + distinct.view("m8[D]")).astype(object)[codes]
    if form.kind == "instant":
        return epoch + elapsed
    if form.kind == "clock" and within_a_day:
        return np.where(present, pd.DatetimeIndex(epoch + elapsed).time, np.array(None))
    return elapsed
