"""Tell a file's format from its first bytes, and read it."""

import re
import warnings
import zlib
from collections.abc import Collection, Iterable, Mapping
from os import PathLike
from pathlib import Path

import pandas as pd
import pyarrow as pa

from hlik.errors import FitWarning, InputError
from hlik.files import user_path
from hlik.tables.budget import ADVICE, TOO_LARGE, is_out_of_memory
from hlik.tables.cells import to_frame
from hlik.tables.excel.workbook import read_workbook
from hlik.tables.header import Request
from hlik.tables.parquet import read_parquet
from hlik.tables.signatures import START, UNPACK, refuse_other_formats
from hlik.tables.statistical import TRANSPORT, Options, read_statistical, statistical_format
from hlik.tables.text.delimited import read_delimited
from hlik.tables.text.encoding import open_bytes, standard_name

PARQUET = re.compile(rb"PAR1(?![ -~]*[,;|\t\r\n])")  # and not a column of that name
ZIP = b"PK\x03\x04"


def read_table(
    path: str | PathLike[str],
    columns: Iterable[str] | None = None,
    *,
    labels: Iterable[str] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    quote: str | None = None,
    value_labels: bool = True,
    dates: bool = True,
) -> pd.DataFrame:
    """Read a CSV or TSV (also gzipped), Parquet, xlsx, Stata, SPSS or SAS file.

    The options settle what the file leaves ambiguous, and an error says when one is needed.

    Args:
        path: The format is told from the content, not the name.
        columns: Those to keep. By default, all that have a name.
        labels: The identifiers, which are never taken for numbers: 007 stays apart from 7.
        encoding: Such as `"cp1252"`.
        separator: One character, or `"tab"`.
        decimal: The decimal mark, `"."` or `","`.
        sheet: The name of a workbook's sheet, or of a data set in a SAS transport file.
        header_row: The row of column names, counting from 1.
        quote: `"none"` if quotes are ordinary characters, or `"double"` if they enclose cells, however many lines.
        value_labels: Whether a Stata or SPSS column of labelled codes becomes a factor. If not, it stays numbers.
        dates: Whether the dates and durations of Stata, SPSS, SAS and xlsx become such, or stay the stored numbers.

    Returns:
        A table whose index holds each row's number in the file, so that later errors can point to it.

    Raises:
        InputError: The file is damaged, ambiguous or too large for the memory, or lacks a column.
    """
    if quote not in (None, "none", "double"):
        raise InputError(f"The quote must be 'none' or 'double', not {quote!r}.")
    encoding = None if encoding is None else standard_name(encoding)
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if header_row is not None and not 1 <= header_row < 2**31:
        raise InputError(f"The header row counts from 1, so it cannot be {header_row}.")
    request = Request(None if columns is None else _names(columns), _names(labels), header_row)
    given = {
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "sheet": sheet,
        "header_row": header_row,
        "quote": quote,
    }
    file = user_path(path)
    try:
        start = _first_bytes(file)
        if PARQUET.match(start):
            _warn_of_unused(given, (), "a Parquet file")
            return read_parquet(file, request)
        if kind := statistical_format(start):
            used = ("encoding", "sheet") if kind is TRANSPORT else ("encoding",)
            _warn_of_unused(given, used, f"a data set in {kind.name} format")
            return read_statistical(file, kind, request, Options(encoding, sheet, value_labels, dates))
        if start.startswith(ZIP):
            _warn_of_unused(given, ("decimal", "sheet", "header_row"), "a workbook")
            return to_frame(read_workbook(file, request, sheet, dates=dates), request.labels, decimal)
        _refuse_all_but_text(file)
        _warn_of_unused(given, given.keys() - {"sheet"}, "a text file")
        return to_frame(read_delimited(file, request, encoding, separator, quote), request.labels, decimal)
    except InputError as error:
        raise InputError(f"Cannot read {file}. {error}") from None
    except (MemoryError, OSError, EOFError, zlib.error, pa.ArrowException) as error:
        if is_out_of_memory(error):
            raise InputError(f"Cannot read {file}. {TOO_LARGE}. {ADVICE}") from None
        if isinstance(error, pa.ArrowCapacityError):
            raise InputError(f"Cannot read {file}. A column is too large for Arrow: {error}.") from None
        reason = getattr(error, "strerror", None) or f"It is damaged or cut short: {' '.join(str(error).split())}"
        raise InputError(f"Cannot read {file}. {reason.rstrip('.')}.") from error
    finally:
        pa.default_memory_pool().release_unused()


def _names(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))


def _warn_of_unused(given: Mapping[str, object], used: Collection[str], file_kind: str) -> None:
    for name, value in given.items():
        if value is not None and name not in used:
            warnings.warn(f"The option {name}={value!r} has no effect on {file_kind}.", FitWarning, stacklevel=3)


def _first_bytes(file: Path) -> bytes:
    if file.exists() and not file.is_file():
        raise InputError("It is a folder." if file.is_dir() else "It is a pipe or a device. Save it to a file first.")
    with file.open("rb") as stream:
        return stream.read(START)


def _refuse_all_but_text(file: Path) -> None:
    with open_bytes(file) as stream:
        start = stream.read(START)
    refuse_other_formats(start)
    if PARQUET.match(start) or start.startswith(ZIP) or statistical_format(start):
        raise InputError(f"It is gzipped, and only CSV and TSV can be read so. {UNPACK}")
