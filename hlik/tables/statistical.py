"""Stata, SPSS and SAS data sets, read by ReadStat: numbers, text, dates and labelled codes."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hlik.errors import FitWarning, InputError
from hlik.formula.columns.rows import FILE_ROW
from hlik.tables.budget import Budget, is_out_of_memory
from hlik.tables.cells import as_labels, tidied
from hlik.tables.codes import as_factor, listed, missing_codes, spelt
from hlik.tables.header import Request, locate
from hlik.tables.readstat import Column, ReadStatError, Source, TooManyRowsError, read_columns
from hlik.tables.remarks import with_remarks
from hlik.tables.times import SAS_TIMES, SPSS_TIMES, STATA_TIMES, TimeFormat, as_times, time_format
from hlik.tables.transport import choose_data_set


class Format(NamedTuple):
    name: str
    reader: str  # pyreadstat's function
    signature: bytes  # a pattern for the first bytes
    times: tuple[TimeFormat, ...]


class Options(NamedTuple):
    encoding: str | None
    data_set: str | None
    value_labels: bool
    dates: bool


TRANSPORT = Format("SAS transport", "read_xport", rb"HEADER RECORD\*{7}LIB", SAS_TIMES)
# A banner and a table of characters come before its tag, in lines of 80 whose final spaces may be lost.
PORTABLE = Format("SPSS portable", "read_por", rb"(?s)(?=.*SPSS PORT FILE|.*0123456789).{200,470}SPSSPORT", SPSS_TIMES)
FORMATS = (
    Format("Stata", "read_dta", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", STATA_TIMES),  # from Stata 13, and before
    Format("SPSS", "read_sav", rb"\$FL[23]", SPSS_TIMES),
    Format("SAS", "read_sas7bdat", rb"\x00{12}\xc2\xea\x81\x60", SAS_TIMES),
    TRANSPORT,
    PORTABLE,
)


def statistical_format(start: bytes) -> Format | None:
    return next((kind for kind in FORMATS if re.match(kind.signature, start)), None)


def read_statistical(file: Path, kind: Format, request: Request, options: Options) -> pd.DataFrame:
    names, table = _read(file, kind, request, options)
    columns = {}
    remarks = {}
    for name, position in locate(names, request.columns).items():
        column = table[names[position]]
        if column.values.dtype == object:
            columns[name] = _text(column.values, is_label=name in request.labels)
            continue
        columns[name], remark = _decoded(name, column, kind, options, is_label=name in request.labels)
        if remark:
            remarks[name] = remark
        if column.labels and not isinstance(columns[name], pd.Categorical):
            _warn_of_missing_codes(name, column)
    frame = pd.DataFrame(columns, copy=False)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name=FILE_ROW)
    return with_remarks(frame, remarks)


def _read(file: Path, kind: Format, request: Request, options: Options) -> tuple[list[str], dict[str, Column]]:
    if kind is PORTABLE and options.encoding is not None:
        raise InputError("An SPSS portable file has its own table of characters, and takes no encoding.")
    source = Source(kind.reader, str(file), options.encoding)
    budget = Budget()
    try:
        if kind is TRANSPORT:
            source = choose_data_set(source, request, options.data_set)
        names, table = read_columns(source, request.columns, budget.available)
    except TooManyRowsError as error:
        rows, needed = error.args
        budget.check(needed, f"{rows:,} of its rows")
        raise
    except ReadStatError as error:
        if is_out_of_memory(error):
            raise MemoryError from error
        raise InputError(_reason(str(error), kind, options.encoding)) from None
    if len({len(column.values) for column in table.values()}) > 1:
        raise InputError(f"This {kind.name} file is damaged or cut short: its columns differ in length.")
    return names, table


def _reason(error: str, kind: Format, encoding: str | None) -> str:
    if re.search("encoding|character set|codec", error):
        if kind is PORTABLE:
            return "It is an SPSS portable file with letters that its table of characters lacks. Save it as .sav."
        if encoding is not None:
            return f"Its text is not valid {encoding}. Give the right encoding with --encoding."
        return "Its text is not in the encoding that it declares. Give that with --encoding."
    if re.search("unsupported compression|version of the file format", error):
        return f"ReadStat cannot read this kind of {kind.name} file: {error}. Save it in an older format, or as CSV."
    return f"This {kind.name} file is damaged or cut short: {error}."


def _text(values: NDArray[np.object_], *, is_label: bool) -> Any:
    text = tidied(pa.chunked_array([pa.array(values, pa.large_string())]))
    text = pc.if_else(pc.equal(text, ""), None, text)
    return as_labels(text) if is_label else pd.array(text, dtype="str")


def _decoded(name: str, column: Column, kind: Format, options: Options, *, is_label: bool) -> tuple[Any, str | None]:
    """What the numbers stand for, and a remark on it."""
    numbers, labels, display = column
    if options.dates and (form := time_format(display, kind.times)):
        return as_times(name, numbers, form, range(1, len(numbers) + 1)), form.remark(name)
    if not labels:
        return numbers, None
    codes = f"In the file, {name} has the codes {listed(labels)}."
    if options.value_labels and (factor := as_factor(numbers, labels, is_label=is_label)) is not None:
        return factor, f"{codes} It is read as a factor of the labels: give --no-value-labels to use the numbers."
    return numbers, f"{codes} It is read as numbers, so write a code and not its label."


def _warn_of_missing_codes(name: str, column: Column) -> None:
    for code in missing_codes(column.values, column.labels):
        warnings.warn(
            f"Column {name!r} has the value {spelt(code)}, labelled {column.labels[code]!r}, which is used as a "
            "number. If it stands for no value, make it missing in the file.",
            FitWarning,
            stacklevel=4,
        )
