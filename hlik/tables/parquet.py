"""Parquet declares its types, so values are taken as they are, unless pandas has no exact type for them."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hlik.errors import InputError
from hlik.formula.rows import FILE_ROW
from hlik.tables.cells import as_labels
from hlik.tables.header import Request, locate


def read_parquet(file: Path, request: Request) -> pd.DataFrame:
    import pyarrow.parquet

    columns = {}
    try:
        with file.open("rb") as stream:
            parquet = pyarrow.parquet.ParquetFile(stream, page_checksum_verification=True)
            stored, count = parquet.schema_arrow.names, parquet.metadata.num_rows
            for name, position in locate(stored, request.columns).items():  # one at a time, to hold only one twice
                column = parquet.read([stored[position]], use_threads=False).column(stored[position])
                column.validate(full=True)
                if len(column) != count:
                    raise ValueError(f"column {name!r} has {len(column)} of its {count} rows")
                columns[name] = _values(column, is_label=name in request.labels)
    except InputError:
        raise
    except (ValueError, KeyError, OverflowError) as error:
        raise InputError(f"It is damaged or cut short: {' '.join(str(error).split()).rstrip('.')}.") from error
    frame = pd.DataFrame(columns, copy=False)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name=FILE_ROW)
    return frame


def _values(column: pa.ChunkedArray, *, is_label: bool) -> Any:
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType) and _is_binary(kind.storage_type):  # a UUID
        return _values(pa.chunked_array([part.storage for part in column.chunks], kind.storage_type), is_label=True)
    if pa.types.is_dictionary(kind) and (_is_binary(kind.value_type) or pa.types.is_decimal(kind.value_type)):
        return _values(column.cast(kind.value_type), is_label=is_label)
    if _is_binary(kind):
        return as_labels(_binary_as_text(column.cast(pa.large_binary())))
    if pa.types.is_decimal(kind):
        return _decimals(column, is_label=is_label)
    exact = pa.types.is_integer(kind) and column.null_count  # floats would round a long identifier
    return column.to_pandas(types_mapper=pd.ArrowDtype if exact else None)


def _is_binary(kind: pa.DataType) -> bool:
    names = ("binary", "large_binary", "binary_view", "fixed_size_binary")
    return str(kind).partition("[")[0] in names


def _binary_as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Some databases store text as bytes. Anything else becomes hexadecimal."""
    distinct = pc.unique(column).drop_null()
    with suppress(pa.ArrowInvalid):
        if not pc.any(pc.match_substring_regex(distinct.cast(pa.large_string()), r"[\x00-\x1f]")).as_py():
            return column.cast(pa.large_string())
    return pc.take(
        pa.array([value.hex() for value in distinct.to_pylist()], pa.string()), pc.index_in(column, distinct)
    )


def _decimals(column: pa.ChunkedArray, *, is_label: bool) -> Any:
    """Integers if they fit. An identifier must otherwise keep every digit, and a measurement is a float."""
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return _values(column.cast(pa.int64()), is_label=is_label)
    text = column.cast(pa.string())  # a direct cast to floats is not correctly rounded
    return as_labels(text) if is_label else text.cast(pa.float64()).to_pandas()
