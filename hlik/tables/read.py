"""Tell a file's format from its first bytes, and read it."""

import zlib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import pandas as pd
import pyarrow as pa

from hlik.errors import InputError
from hlik.files import user_path
from hlik.tables.cells import to_frame
from hlik.tables.delimited import read_delimited
from hlik.tables.encoding import standard_name
from hlik.tables.header import Request
from hlik.tables.parquet import read_parquet
from hlik.tables.statistical import read_statistical, statistical_format
from hlik.tables.workbook import read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"**COMPRESSED**": "a SAS CPORT file, which only SAS can open",
    bytes(12) + b"\xc2\xea\x81\x63": "a SAS catalog of formats",
    b"ARROW1": "an Arrow file",
    b"%PDF": "a PDF",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}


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
        sheet: The name of a workbook's sheet.
        header_row: The row of column names, counting from 1.
        quote: `"none"` if quotes are ordinary characters, or `"double"` if they enclose cells, however many lines.
        value_labels: Whether a Stata or SPSS column of labelled codes becomes a factor. If not, it stays numbers.

    Returns:
        A table whose index holds each row's number in the file, so that later errors can point to it.

    Raises:
        InputError: The file is damaged or ambiguous, or lacks a column.
    """
    if quote not in (None, "none", "double"):
        raise InputError(f"The quote must be 'none' or 'double', not {quote!r}.")
    encoding = None if encoding is None else standard_name(encoding)
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if header_row is not None and not 1 <= header_row < 2**31:
        raise InputError(f"The header row counts from 1, so it cannot be {header_row}.")
    request = Request(None if columns is None else _names(columns), _names(labels), header_row)
    file = user_path(path)
    try:
        start = _first_bytes(file)
        if start.startswith(b"PAR1"):
            return read_parquet(file, request)
        if kind := statistical_format(start):
            return read_statistical(file, kind, request, encoding, value_labels)
        if start.startswith(b"PK\x03\x04"):
            return to_frame(read_workbook(file, request, sheet), request.labels, decimal)
        for signature, description in _OTHER_FORMATS.items():
            if start.startswith(signature):
                raise InputError(f"It is {description}. Save it as CSV, Parquet or xlsx.")
        return to_frame(read_delimited(file, request, encoding, separator, quote), request.labels, decimal)
    except InputError as error:
        raise InputError(f"Cannot read {file}. {error}") from None
    except (OSError, EOFError, zlib.error, pa.ArrowException) as error:
        reason = getattr(error, "strerror", None) or f"It is damaged or cut short: {' '.join(str(error).split())}"
        raise InputError(f"Cannot read {file}. {reason.rstrip('.')}.") from error
    finally:
        pa.default_memory_pool().release_unused()


def _names(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))


def _first_bytes(file: Path) -> bytes:
    if file.exists() and not file.is_file():
        raise InputError("It is a folder." if file.is_dir() else "It is a pipe or a device. Save it to a file first.")
    with file.open("rb") as stream:
        return stream.read(32)
