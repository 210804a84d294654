"""From the text of cells to columns of labels, booleans, numbers or text."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hlik.errors import InputError
from hlik.formula.columns.labels import NUMBER
from hlik.formula.columns.rows import FILE_ROW
from hlik.tables.header import PADDING, tidy
from hlik.tables.numbers import Spelling, first_true, to_floats
from hlik.tables.remarks import with_remarks

# Excel's #N/A, and #NULL!, which SPSS exports for a missing value, with their translations.
_NOT_AVAILABLE = ("#N/A", "#NV", "#N/D", "#N/D!", "#N/B", "#I/T", "#SAKNAS!", "#PUUTTUU!", "#HIÁNYZIK", "#YOK", "#Н/Д")
_NULL = ("#NULL!", "#NUL!", "#NULO!", "#¡NULO!", "#NULLO!", "#LEEG!", "#ПУСТО!")
MISSING = ("", ".", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NULL", "null", "\\N", *_NOT_AVAILABLE, *_NULL)
_ERRORS = (
    r"#[¡¿]?\p{Lu}[\p{Lu}_/.0 ]+[!?]",  # such as #DIV/0!, #SPILL! and #NAME?, in any language
    r"#(GETTING_DATA|DIV/0|VALUE|REF|NAME|NUM|N/A .+|NENÍ_K_DISPOZICI|NEDOSTUPNÝ|Δ/Υ)",  # without a final mark
    r"#(Error|Deleted|Div/0!|Num!|Name\?|Type!|Size!|Func!)",  # Access
    r"(Err|Fehler) ?:\d{3}",  # LibreOffice
    r"#{3,}",  # a column that was too narrow
)
SPREADSHEET_ERROR = f"^({'|'.join(_ERRORS)})$"
_ERROR_STARTS = ("#", "Err", "Fehler")

CELL_BYTES = 4  # that Arrow needs for a cell, besides its text
COPIES = 3  # of the cells' bytes that are held at once, on their way to a table


@dataclass(frozen=True)
class Cells:
    text: dict[str, pa.ChunkedArray]
    rows: NDArray[np.int64] | range  # the number of each row in the file
    stored_as_number: dict[str, NDArray[np.bool_]]  # cells of a workbook, whose decimal mark is not in doubt
    separator: str | None = None
    durations: dict[str, pd.Series] = field(default_factory=dict)  # a workbook's; missing where a cell is anything else
    remarks: dict[str, str] = field(default_factory=dict)

    def error(self, name: str, position: int, problem: str) -> InputError:
        return InputError(
            f"Column {name!r}, row {self.rows[position]}: {self.text[name][position].as_py()!r} {problem}."
        )


def to_frame(cells: Cells, labels: Collection[str], decimal: str | None) -> pd.DataFrame:
    for name in cells.text:
        text = tidied(cells.text[name])
        cells.text[name] = pc.if_else(pc.is_in(text, pa.array(MISSING)), None, text)
        _refuse_spreadsheet_leftovers(cells, name)
    durations = {
        name: values.to_numpy()
        for name, values in cells.durations.items()
        if values.isna().sum() == cells.text[name].null_count
    }
    spellings = {
        name: Spelling.of(text, cells.stored_as_number.get(name))
        for name, text in cells.text.items()
        if name not in labels and name not in durations
    }
    shown_marks = {spelling.mark for spelling in spellings.values()} - {None}
    columns = {}
    for name, text in cells.text.items():
        if name in labels:
            columns[name] = as_labels(_one_spelling_of_whole_numbers(text))
        elif name in durations:
            columns[name] = durations[name]
        else:
            spelling = spellings.pop(name)
            mark = decimal or spelling.mark or _likely_mark(cells, name, spelling, shown_marks)
            columns[name] = _values(spelling.standard(mark))
    return with_remarks(pd.DataFrame(columns, index=pd.Index(cells.rows, name=FILE_ROW), copy=False), cells.remarks)


def tidied(text: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.utf8_trim(text, PADDING)
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        distinct = pc.unique(text).drop_null()
        text = pc.take(pa.array(map(tidy, distinct.to_pylist()), pa.string()), pc.index_in(text, distinct))
    return text


def _refuse_spreadsheet_leftovers(cells: Cells, name: str) -> None:
    text = cells.text[name]
    suspects = text.filter(reduce(pc.or_, (pc.starts_with(text, s) for s in _ERROR_STARTS)))  # quicker than the pattern
    if len(suspects) and (broken := first_true(pc.match_substring_regex(text, SPREADSHEET_ERROR))) is not None:
        raise cells.error(name, broken, "is a spreadsheet's error. Correct it or leave the cell empty")
    last = text[-1].as_py() if len(text) else None
    is_total = last and last.casefold().rstrip(":") in ("total", "totals", "grand total")
    if is_total and first_true(pc.equal(text, last)) == len(text) - 1:
        raise cells.error(name, len(text) - 1, "marks a row of totals, which is not an observation. Remove it")


def _likely_mark(cells: Cells, name: str, spelling: Spelling, shown_marks: set[str | None]) -> str:
    """The decimal mark of a column that does not show its own: each of its numbers reads both ways, as 1,234 does."""
    if spelling.doubtful is None:
        return "."
    if len(shown_marks) == 1:
        return "," if "," in shown_marks else "."
    has_comma = pc.any(pc.match_substring(spelling.text, ",")).as_py()
    all_have_points = pc.all(pc.match_substring(spelling.text, ".")).as_py()
    if not has_comma and (cells.separator == "," or (cells.separator != ";" and all_have_points)):
        return "."
    problem = "could have a decimal mark or a thousands mark. Say which is the decimal one: --decimal . or --decimal ,"
    raise cells.error(name, spelling.doubtful, f"{problem} (in Python, decimal=)")


def _one_spelling_of_whole_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """7 and 7.0 are one label if all labels are whole numbers. Among codes such as 250.1, 250 and 250.0 differ."""
    if not pc.any(pc.or_(pc.match_substring(text, ".0"), pc.match_substring(text, ",0"))).as_py():
        return text
    levels = pc.unique(text).drop_null()
    plain = pc.replace_substring_regex(levels, "[.,](0{1,2}|0{4,})$", "")  # 1.000 may be a thousand
    if len(pc.unique(plain)) == len(levels) or not pc.all(pc.match_substring_regex(plain, r"^-?\d+$")).as_py():
        return text
    return pc.take(plain, pc.index_in(text, levels))


def as_labels(text: pa.ChunkedArray) -> pd.Categorical:
    """Sorted by value if all spell numbers, so that 9 precedes 10, and otherwise by code point."""
    levels = pc.unique(text).drop_null().sort()
    with_points = pc.replace_substring(levels, ",", ".")
    if pc.all(pc.match_substring_regex(with_points, f"^{NUMBER}$")).as_py():
        levels = levels.take(pc.sort_indices(with_points.cast(pa.float64())))
    codes = pc.index_in(text, levels).fill_null(-1).to_numpy()
    return pd.Categorical.from_codes(codes, pd.Index(pd.array(levels, dtype="str")), validate=False)


def _values(text: pa.ChunkedArray) -> Any:
    """Numbers, booleans, or else text. Text that is nearly all numbers is refused where a formula uses it."""
    numbers = to_floats(text)
    if numbers is not None:
        whole = (numbers == np.rint(numbers)).all() and (np.abs(numbers) < 2**53).all()
        return numbers.astype(np.int64) if whole else numbers
    lower = pc.ascii_lower(text)
    if set(pc.unique(lower)[:4].to_pylist()) <= {"true", "false", None}:
        flags = pd.array(pc.equal(lower, "true").to_numpy(), dtype="boolean")
        return flags if text.null_count else flags.to_numpy(dtype=bool)
    return pd.array(text, dtype="str")
