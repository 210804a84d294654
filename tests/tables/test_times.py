"""Dates and durations, in each program's formats."""

from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

from hlik import InputError
from hlik.formula import build
from hlik.tables import read_table

DURATIONS = [timedelta(hours=hours) for hours in (1, 25, 49.5, -6)]
CLOCKS = [time(0), time(1), time(13, 30), time(23, 59, 59)]
INSTANTS = [
    datetime(1600, 1, 1),
    datetime(1959, 12, 31, 23),
    datetime(2020, 2, 29, 12, 30, 1),
    datetime(9999, 12, 31),
]
DATES = [instant.date() for instant in INSTANTS]
NUMBERS = [1.0, 2.0, 7.0, 5.0]
SECOND = timedelta(seconds=1)
DAY = timedelta(days=1)

# Writer, epoch, and for each kind of value its unit and its formats.
PROGRAMS = {
    "Stata": (
        pyreadstat.write_dta,
        datetime(1960, 1, 1),
        [
            (DURATIONS, SECOND / 1000, "%tcHH:MM:SS %tCHH:MM"),
            (CLOCKS, SECOND / 1000, "%tcHH:MM:SS.sss %tchh:MM_am"),
            (INSTANTS, SECOND / 1000, "%tc %tC %-tc %tcDDmonCCYY_HH:MM"),
            (DATES, DAY, "%td %d %-td %tdDD/NN/CCYY %tdMon_YY"),
            (NUMBERS, None, "%tw %tm %tq %th %ty %tg %9.0g"),
        ],
    ),
    "SPSS": (
        pyreadstat.write_sav,
        datetime(1582, 10, 14),
        [
            (DURATIONS, SECOND, "TIME8 TIME11.2 DTIME11 MTIME8"),
            (CLOCKS, SECOND, "TIME5"),
            (INSTANTS, SECOND, "DATETIME20 DATETIME23.2 YMDHMS19"),
            (DATES, SECOND, "DATE11 ADATE10 EDATE8 JDATE7 SDATE10 MOYR8 QYR8 WKYR10"),
            (NUMBERS, None, "WKDAY9 MONTH9 F8.2"),
        ],
    ),
    "SAS": (
        pyreadstat.write_xport,
        datetime(1960, 1, 1),
        [
            (DURATIONS, SECOND, "TIME8. TIME11.2 HHMM5. HOUR4. MMSS8."),
            (CLOCKS, SECOND, "TIME. TOD8. TIMEAMPM11. E8601TM8."),
            (INSTANTS, SECOND, "DATETIME20. DATEAMPM22. E8601DT19. IS8601DT. DTDATE9."),
            (DATES, DAY, "DATE9. YYMMDD10. DDMMYYS10. MMDDYY8. E8601DA10. WORDDATE18. MONYY7. YEAR4."),
            (NUMBERS, None, "BEST12. DOLLAR8."),
        ],
    ),
}


def stored(value, epoch, unit):
    if isinstance(value, time):
        value = datetime.combine(epoch, value)
    elif type(value) is date:
        value = datetime.combine(value, time())
    if isinstance(value, datetime):
        value -= epoch
    return value if unit is None else value / unit


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_format_gives_the_value_that_it_shows(tmp_path, program):
    write, epoch, kinds = PROGRAMS[program]
    columns = [(values, unit, display) for values, unit, displays in kinds for display in displays.split()]
    numbers = {
        f"v{i}": [*(stored(value, epoch, unit) for value in values), np.nan]
        for i, (values, unit, _) in enumerate(columns)
    }
    formats = {name: display for name, (_, _, display) in zip(numbers, columns, strict=True)}
    write(pd.DataFrame(numbers | {"id": 1.0}), tmp_path / "t", variable_format=formats)
    table = read_table(tmp_path / "t", numbers)
    for name, (values, _, display) in zip(numbers, columns, strict=True):
        assert table[name].tolist()[:-1] == values, display
    assert table.iloc[-1].isna().all()
    np.testing.assert_array_equal(read_table(tmp_path / "t", numbers, dates=False), pd.DataFrame(numbers))


@pytest.mark.parametrize(("program", "display"), [("Stata", "%td"), ("SPSS", "DATETIME20"), ("SAS", "TIME8.")])
def test_an_impossible_time_is_named_and_spoils_no_other_column(tmp_path, program, display):
    PROGRAMS[program][0](pd.DataFrame({"t": [1.0, 6.3e12], "y": 2.0}), tmp_path / "t", variable_format={"t": display})
    with pytest.raises(InputError, match=r"Column 't', row 2: 6300000000000 .*--no-dates"):
        read_table(tmp_path / "t")
    assert read_table(tmp_path / "t", ["y"]).y.tolist() == [2, 2]


def workbook(path, **columns):
    """Each column is a format and its cells."""
    book = openpyxl.Workbook()
    for position, (name, (display, values)) in enumerate(columns.items(), start=1):
        for row, value in enumerate([name, *values], start=1):
            book.active.cell(row, position, value).number_format = display
    book.save(path)
    return path


@pytest.mark.parametrize("display", ["[h]:mm:ss", "[mm]:ss", "h:mm", "mm:ss.0", "d h:mm", "[$-409]h:mm AM/PM"])
def test_a_workbooks_durations_do_not_wrap_or_become_a_factor(tmp_path, display):
    days = [duration / DAY for duration in DURATIONS]
    path = workbook(tmp_path / "t", t=(display, [*days, "NA"]), y=("0", range(5)), g=("@", "aabbb"))
    table = read_table(path)
    assert table.t.tolist() == [*DURATIONS, pd.NaT]
    with pytest.raises(InputError, match="t holds dates or durations"):
        build("y ~ t + (1|g)", table, family="gaussian")
    assert read_table(path, labels=["t"]).t.nunique() == 4
    np.testing.assert_allclose(read_table(path, dates=False).t, [*days, np.nan], rtol=1e-14)


def test_a_workbooks_times_of_day_and_its_impossible_date(tmp_path):
    path = workbook(tmp_path / "t", day=("yyyy-mm-dd", [43000, 20200229]), t=("h:mm", [0, 0.5625]))
    assert read_table(path, ["t"]).t.tolist() == [time(0), time(13, 30)]
    with pytest.raises(InputError, match=r"Column 'day', row 3: 20200229 is formatted as a date.*--no-dates"):
        read_table(path)
    assert read_table(path, dates=False).day.tolist() == [43000, 20200229]


def test_sparks_timestamps_do_not_wrap(tmp_path):
    table = pa.table({"t": pa.array(INSTANTS, pa.timestamp("us"))})
    pyarrow.parquet.write_table(table, tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False)
    assert read_table(tmp_path / "t").t.tolist() == INSTANTS
