"""Parquet declares its types, so values are taken as they are, unless pandas has no exact type for them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from statistics import median_low
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hlik.errors import InputError
from hlik.formula.columns.rows import FILE_ROW
from hlik.tables.budget import Budget, is_out_of_memory
from hlik.tables.cells import as_labels
from hlik.tables.header import Request, locate

SAMPLED_ROWS = 64
BATCH_ROWS = 2**13
BATCH_BYTES = 2**24
OFFSET_BYTES = 8  # the least that a row of text or lists needs


def read_parquet(file: Path, request: Request) -> pd.DataFrame:
    columns = {}
    budget = Budget()
    with file.open("rb") as stream:
        with _blaming_the_file():
            parquet = _open(stream)
            fields = list(parquet.schema_arrow)
            positions = locate([field.name for field in fields], request.columns)
            factors = _pandas_factors(parquet.schema_arrow)
            leaves = {leaf.path: i for i, leaf in enumerate(parquet.schema)}
            sizes = [_least_bytes(parquet.metadata, fields[i], leaves.get(fields[i].name)) for i in positions.values()]
        count = parquet.metadata.num_rows
        held = sum(sizes) + max(sizes, default=0)
        budget.check(held, f"its {count:,} rows")
        for (name, position), size in zip(positions.items(), sizes, strict=True):  # one by one, to hold few twice
            field = fields[position]
            with _blaming_the_file():
                if _width(field.type):
                    column = _read_fixed(parquet, stream, field)
                else:
                    column = _read_varying(parquet, field, held - 2 * size, budget)
                    held += max(0, column.nbytes - size)
                column.validate(full=True)
                if len(column) != count:
                    raise ValueError(f"column {name!r} has {len(column)} of its {count} rows")
            columns[name] = _converted(name, column, factors.get(field.name), is_label=name in request.labels)
    frame = pd.DataFrame(columns, copy=False)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name=FILE_ROW)
    return frame


def _open(stream: IO[bytes], int96_unit: str = "ns") -> Any:
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(stream, page_checksum_verification=True, coerce_int96_timestamp_unit=int96_unit)


@contextmanager
def _blaming_the_file() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, OverflowError, OSError, NotImplementedError) as error:
        if is_out_of_memory(error):
            raise MemoryError from error
        reason = " ".join(str(error).split()).rstrip(".")
        if isinstance(error, NotImplementedError) or re.search(
            "not (yet )?(implemented|supported|built)", reason, re.I
        ):
            raise InputError(f"Arrow cannot read this kind of Parquet file: {reason}.") from error
        raise InputError(f"It is damaged or cut short: {reason}.") from error


def _pandas_factors(schema: pa.Schema) -> dict[str, bool]:
    """Whether each column that pandas wrote as a factor is ordered. Parquet itself keeps only factors of text."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):  # absent, or as some other program writes it
        return {
            column.get("field_name", column["name"]): bool(column["metadata"].get("ordered"))
            for column in schema.pandas_metadata["columns"]
            if column["pandas_type"] == "categorical"
        }
    return {}


def _width(kind: pa.DataType) -> int | None:
    """The bytes in a row, unless they vary."""
    try:
        return max(1, kind.bit_width // 8)
    except ValueError:
        return None


def _least_bytes(metadata: Any, field: pa.Field, leaf: int | None) -> int:
    """What the file declares of a column's size in memory. `leaf` is its position in the file, unless it is nested."""
    width = _width(field.type)
    size = metadata.num_rows * (width or OFFSET_BYTES)
    if leaf is None or (width and not pa.types.is_dictionary(field.type)):
        return size
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return max(size, sum(group.column(leaf).total_uncompressed_size for group in groups))


def _read_fixed(parquet: Any, stream: IO[bytes], field: pa.Field) -> pa.ChunkedArray:
    if field.type == pa.timestamp("ns") and any(
        (stored.path, stored.physical_type) == (field.name, "INT96") for stored in parquet.schema
    ):
        # Spark's timestamps. In nanoseconds, those outside the years 1678 to 2261 would wrap around.
        coarse = _open(stream, "us").read([field.name], use_threads=False).column(field.name)
        try:
            coarse.cast(field.type)
        except pa.ArrowInvalid:
            return coarse
    return parquet.read([field.name], use_threads=False).column(field.name)


def _read_varying(parquet: Any, field: pa.Field, held: int, budget: Budget) -> pa.ChunkedArray:
    """Many rows can share one stored text, so the file does not say how much memory they need. The first ones do."""

    def batches(rows: int) -> Iterator[pa.Array]:
        return (b.column(field.name) for b in parquet.iter_batches(rows, columns=[field.name], use_threads=False))

    count = parquet.metadata.num_rows
    what = f"the {count:,} rows of column {field.name!r}"
    sizes = [row.nbytes for row in islice(batches(1), SAMPLED_ROWS)] or [1]
    budget.check(held + 2 * count * median_low(sizes), what)
    chunks = []
    for chunk in batches(min(BATCH_ROWS, BATCH_BYTES // max(1, *sizes) + 1)):
        chunks.append(chunk)
        held += 2 * chunk.nbytes
        budget.check(held, what)
    return pa.chunked_array(chunks, field.type)


def _converted(name: str, column: pa.ChunkedArray, ordered: bool | None, *, is_label: bool) -> Any:
    """`ordered` is None unless the column is a factor."""
    try:
        values = _values(column, is_label=is_label)
        if ordered is None or isinstance(values.dtype, pd.CategoricalDtype):
            return values
        return pd.Categorical(values, ordered=ordered)
    except (ValueError, KeyError, TypeError, OverflowError, NotImplementedError) as error:  # such as the year 20200
        raise InputError(f"Column {name!r} has a {column.type} that pandas cannot hold: {error}.") from error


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
