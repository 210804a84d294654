"""The Parquet files: their columns, their places, and the stamp that ties each to its study."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harness.store.files import DamagedFileError, check_format, write_atomically

BLOCK = 50  # replicates in a file: enough to keep files few, and few enough to rewrite one every other second
COMPACT_FITS, COMPACT_DATASETS = "fits.parquet", "datasets.parquet"  # the two tables of a published folder
Stamp = dict[str, Any]
# The status of a data set's row: with its true random effects, or without them, as in a published folder.
WHOLE, PARTIAL = "whole", "partial"
ERRORS = ("error", "crashed")
FAILURES = (*ERRORS, "timeout")  # the statuses of fits that gave no answer of any kind

NUMBERS = ("estimate", "se", "truth", "lower", "upper", "p_value")
# Random effects are most of the bytes. Each cell is the raw little-endian float32 values of all factors in turn.
EFFECTS = ("ranef", "ranef_se")
FITS = pa.schema(
    [
        ("replicate", pa.int64()),
        ("status", pa.string()),
        ("seconds", pa.float64()),
        ("warnings", pa.string()),
        ("message", pa.string()),
        ("diagnostics", pa.string()),
        ("group", pa.list_(pa.string())),
        ("parameter", pa.list_(pa.string())),
        *((name, pa.list_(pa.float64())) for name in NUMBERS),
        *((name, pa.large_binary()) for name in EFFECTS),
    ]
)
DATASETS = pa.schema(
    [("replicate", pa.int64()), ("structure", pa.string()), ("levels", pa.string()), ("ranef", pa.large_binary())]
)


@dataclass(frozen=True)
class Series:
    """The replicates of one method on one scenario or, with no method, the scenario's data sets."""

    scenario: str
    method: str | None = None

    @property
    def schema(self) -> pa.Schema:
        return DATASETS if self.method is None else FITS

    @property
    def folder(self) -> Path:
        return Path("datasets", self.scenario) if self.method is None else Path("fits", self.scenario, self.method)

    @property
    def compact_file(self) -> str:
        """Where a published folder keeps this series, together with all others of its kind."""
        return COMPACT_DATASETS if self.method is None else COMPACT_FITS

    def block(self, replicate: int) -> Path:
        first = (replicate - 1) // BLOCK * BLOCK + 1
        return self.folder / f"{first:06}-{first + BLOCK - 1:06}.parquet"


def blocks_in(folder: Path) -> list[Path]:
    """Every file of replicates in a results folder."""
    return sorted([*folder.glob("datasets/*/[0-9]*.parquet"), *folder.glob("fits/*/*/[0-9]*.parquet")])


def write(path: Path, table: pa.Table, stamp: Stamp, *, compression_level: int = 1) -> None:
    buffer = pa.BufferOutputStream()
    leaves = {field.name: field.name + ".list.element" * pa.types.is_list(field.type) for field in table.schema}
    pq.write_table(
        table.replace_schema_metadata({"hlik": json.dumps(stamp)}),
        buffer,
        compression={leaf: "none" if name in EFFECTS else "zstd" for name, leaf in leaves.items()},
        compression_level={leaf: compression_level for name, leaf in leaves.items() if name not in EFFECTS},
        use_dictionary=False,
        write_statistics=False,
        write_page_checksum=True,
    )
    write_atomically(path, memoryview(buffer.getvalue()))


def read(path: Path, columns: list[str] | None = None) -> tuple[pa.Table, Stamp]:
    """A file's table and stamp, with the checksums of the columns verified."""
    # Opened outside the `try`: a file that we may not read is not a damaged one.
    with pa.OSFile(str(path)) as source:
        try:
            file = pq.ParquetFile(source, page_checksum_verification=True)
            stamp = json.loads(file.metadata.metadata[b"hlik"])
            version = stamp["format_version"]
            if version == 1 and "parameter" in file.schema_arrow.names:
                table = _read_format_1_fits(file, columns)
            else:
                table = file.read(columns, use_threads=False)
            has_whole_lists = _has_whole_lists(table, file.metadata)
        except MemoryError:
            raise
        except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
            raise DamagedFileError(path, error) from error
    check_format(version, path)
    if table.num_rows != file.metadata.num_rows or (columns and table.column_names != columns) or not has_whole_lists:
        raise DamagedFileError(path, "some rows, columns or values are missing")
    return table.replace_schema_metadata(), stamp


def _has_whole_lists(table: pa.Table, metadata: pq.FileMetaData) -> bool:
    """No checksum covers a page's count of values, and a smaller one cuts a list short. The footer has it too."""
    for n in range(metadata.num_columns):
        name, is_list, _ = metadata.schema.column(n).path.partition(".list.")
        if is_list and name in table.column_names:
            stored = sum(metadata.row_group(group).column(n).num_values for group in range(metadata.num_row_groups))
            lengths = pc.list_value_length(table[name]).fill_null(0).to_numpy()
            if np.maximum(lengths, 1).sum() != stored:  # an empty list counts as one value
                return False
    return True


def _read_format_1_fits(file: pq.ParquetFile, columns: list[str] | None) -> pa.Table:
    """Format 1 has no p-values."""
    if columns is not None and "p_value" not in columns:
        return file.read(columns, use_threads=False)
    table = file.read(columns and list({*columns, "upper"} - {"p_value"}), use_threads=False)
    upper = table["upper"].combine_chunks()
    missing = pa.ListArray.from_arrays(upper.offsets, pa.repeat(np.nan, len(upper.values)))
    table = table.add_column(table.column_names.index("upper") + 1, FITS.field("p_value"), missing)
    return table.select(columns) if columns else table


def latest(tables: list[pa.Table]) -> pa.Table:
    """One row for each replicate, in order. A later table's row replaces an earlier one's."""
    table = pa.concat_tables(tables)
    replicates = table["replicate"].to_numpy()
    if np.all(np.diff(replicates) > 0):
        return table
    _, from_end = np.unique(replicates[::-1], return_index=True)
    return table.take(len(replicates) - 1 - from_end)
