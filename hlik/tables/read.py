"""Tell a file's format from its first bytes, and read it."""

import zlib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import pandas as pd
import pyarrow as pa

from hlik.errors import InputError
from hlik.files import user_path
from hlik.formula.rows import FILE_ROW
from hlik.tables.cells import to_frame
from hlik.tables.delimited import read_delimited
from hlik.tables.header import Request, locate
from hlik.tables.workbook import read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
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
) -> pd.DataFrame:
    """The `columns` (by default all) of a CSV, TSV, gzipped, Parquet or xlsx file.

    `labels` names the identifiers, which are never taken for numbers: 007 stays apart from 7. The other options
    settle what the file leaves ambiguous, and an error says when one is needed. The index holds each row's number in
    the file, so that later errors can point to it.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if header_row is not None and header_row < 1:
        raise InputError(f"The header row counts from 1, so it cannot be {header_row}.")
    request = Request(None if columns is None else _names(columns), _names(labels), header_row)
    file = user_path(path)
    try:
        start = _first_bytes(file)
        if start.startswith(b"PAR1"):
            return _read_parquet(file, request)
        if start.startswith(b"PK\x03\x04"):
            return to_frame(read_workbook(file, request, sheet), request.labels, decimal)
        for signature, description in _OTHER_FORMATS.items():
            if start.startswith(signature):
                raise InputError(f"It is {description}. Save it as CSV, Parquet or xlsx.")
        return to_frame(read_delimited(file, request, encoding, separator), request.labels, decimal)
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
        return stream.read(16)


def _read_parquet(file: Path, request: Request) -> pd.DataFrame:
    """Parquet declares its types, so the values are taken as they are."""
    import pyarrow.parquet

    columns = {}
    with file.open("rb") as stream:
        parquet = pyarrow.parquet.ParquetFile(stream)
        stored = parquet.schema_arrow.names
        for name, position in locate(stored, request.columns).items():  # one at a time, to hold only one twice
            column = parquet.read([stored[position]], use_threads=False).column(0)
            exact = pa.types.is_integer(column.type) and column.null_count  # floats would round a long identifier
            columns[name] = column.to_pandas(types_mapper=pd.ArrowDtype if exact else None)
    frame = pd.DataFrame(columns, copy=False)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name=FILE_ROW)
    return frame
