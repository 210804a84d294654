"""The summary tables of a results folder, and how they are stored."""

import hashlib
import io
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from harness.store import summary_index, write_atomically
from harness.store.csv_files import to_csv, with_original_text
from hlik.errors import InputError

COUNTED = ("converged", "boundary")  # the statuses whose estimates enter the measures
STATUSES = (*COUNTED, "separated", "not_converged", "not_estimable", "timeout", "error", "crashed")
ALL_PARAMETERS = "(all)"
FEWEST_REPLICATES = 30  # below this a Monte Carlo error is itself too uncertain to judge by
REFERENCE = "hl11"  # the default of hlik.fit
AVERAGES = ("mse", "median_abs_error", "coverage")
DIFFERENCES = ("bias", "std_bias", "mse", "log_mse")


@dataclass(frozen=True)
class TableFile:
    """A table's file and columns. Its rows are sorted by the text columns and then by `order`."""

    file: str
    text: tuple[str, ...]
    numbers: Mapping[str, str]
    order: tuple[str, ...] = ()
    since: int = 1  # the first format that has it

    @property
    def types(self) -> dict[str, str]:
        return dict.fromkeys(self.text, "str") | dict(self.numbers)

    def join(self, parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
        """One table in its one order, whatever the order of the parts."""
        if not (filled := [part for part in parts if len(part)]):
            return pd.DataFrame({column: pd.Series([], dtype=kind) for column, kind in self.types.items()})
        table = pd.concat(filled)[list(self.types)].astype(self.types)
        return table.sort_values([*self.text, *self.order], ignore_index=True)

    def encode(self, table: pd.DataFrame) -> bytes:
        if self.file.endswith(".parquet"):
            return table.to_parquet(index=False, compression="zstd")
        return to_csv(table, float_format="%.10g")

    def decode(self, content: bytes, is_guarded: bool) -> pd.DataFrame:
        if self.file.endswith(".parquet"):
            return self.join([pd.read_parquet(io.BytesIO(content))])
        # Only a number can be missing: "NA" and "1000" are good names.
        missing = {column: [""] for column in self.numbers}
        table = pd.read_csv(io.BytesIO(content), dtype=self.types, keep_default_na=False, na_values=missing)
        return (with_original_text(table) if is_guarded else table)[list(self.types)]


def _floats(*columns: str, kind: str = "float64") -> dict[str, str]:
    return dict.fromkeys(columns, kind)


def _with_errors(measures: Iterable[str]) -> dict[str, str]:
    return _floats(*(f"{name}{end}" for name in measures for end in ("", "_mcse")))


_CELL = ("scenario", "method")
TABLE_FILES = {
    "summary": TableFile(
        "summary.csv", (*_CELL, "group", "parameter", "measure"), _floats("value", "mcse") | {"n": "int64"}
    ),
    "status": TableFile("status.csv", (*_CELL, "status"), {"count": "int64"} | _floats("median_seconds")),
    "paired": TableFile(
        "paired.csv",
        (*_CELL, "versus", "group", "parameter"),
        {"n": "int64"} | _with_errors(DIFFERENCES),
    ),
    "accuracy": TableFile("accuracy.csv", (*_CELL, "group"), {"n": "int64"} | _with_errors(AVERAGES)),
    "timing": TableFile("timing.csv", _CELL, _floats("median_seconds", "total_seconds")),
    "random_errors": TableFile(
        "random_errors.parquet",
        (*_CELL, "parameter"),
        {"replicate": "int64"} | _floats("error", "loss", "hits", "distance", kind="float32"),
        order=("replicate",),
    ),
    "structure": TableFile(
        "structure.parquet", ("scenario", "quantity"), _floats("value") | {"count": "int64"}, order=("value",)
    ),
    "truth": TableFile(
        "truth.csv", ("scenario", "group", "parameter"), _floats("truth") | {"position": "int64"}, since=2
    ),
    "warnings": TableFile("warnings.csv", (*_CELL, "warning"), {"count": "int64"}, since=2),
    "diagnostics": TableFile(
        "diagnostics.csv",
        (*_CELL, "diagnostic"),
        {"n": "int64"} | _floats("mean", "mcse", "median", "minimum", "maximum"),
        since=4,
    ),
}
# Written with the tables above, but never read: a report ranks the methods that it shows.
RANKING = TableFile(
    "ranking.csv",
    ("scenarios", "group", "method"),
    {"rank": "int64"} | _with_errors(["mse_ratio"]) | {"n": "int64"},
)
FILES = (*(table_file.file for table_file in (*TABLE_FILES.values(), RANKING)), summary_index.FILE)


@dataclass(frozen=True, eq=False)
class Summary:
    """The tables of `TABLE_FILES`; docs/measures.md describes their columns."""

    summary: pd.DataFrame
    status: pd.DataFrame
    paired: pd.DataFrame
    accuracy: pd.DataFrame
    timing: pd.DataFrame
    random_errors: pd.DataFrame
    structure: pd.DataFrame
    truth: pd.DataFrame = field(default_factory=lambda: TABLE_FILES["truth"].join([]))
    warnings: pd.DataFrame = field(default_factory=lambda: TABLE_FILES["warnings"].join([]))
    diagnostics: pd.DataFrame = field(default_factory=lambda: TABLE_FILES["diagnostics"].join([]))


def load(folder: str | Path) -> Summary:
    """The stored summary of a results folder. Tables that its format did not have are empty."""
    tables, _ = read(Path(folder))
    version = summary_index.read(Path(folder)).get("format_version", 1)
    if lacking := [
        table_file.file
        for name, table_file in TABLE_FILES.items()
        if name not in tables and table_file.since <= version
    ]:
        raise InputError(f"{folder} has no readable {', '.join(lacking)}. Run the study on it to summarize its fits.")
    return Summary(**tables)


def read(folder: Path) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """The tables that can be read, and the fingerprint of the fits behind each scenario's rows.

    No fingerprint is given if any table is not as it was written, or is of a format with other rows, so that all are
    computed again.
    """
    index = summary_index.read(folder)
    is_guarded = summary_index.is_guarded(folder)
    tables, digests = {}, {}
    for name, table_file in TABLE_FILES.items():
        try:
            content = (folder / table_file.file).read_bytes()
            tables[name] = table_file.decode(content, is_guarded)
        except (OSError, ValueError, KeyError):
            continue
        digests[table_file.file] = hashlib.sha256(content).hexdigest()
    current = digests == index.get("files") and index["format_version"] >= summary_index.SAME_ROWS_SINCE
    return tables, index.get("scenarios", {}) if current else {}


def write(folder: Path, tables: Mapping[str, pd.DataFrame], fingerprints: Mapping[str, str]) -> None:
    """Store the tables, and then the index that vouches for them."""
    digests = {}
    for name, table_file in TABLE_FILES.items():
        content = table_file.encode(tables[name])
        _replace(folder / table_file.file, content)
        digests[table_file.file] = hashlib.sha256(content).hexdigest()
    index = {"format_version": summary_index.FORMAT, "files": digests, "scenarios": dict(fingerprints)}
    _replace(folder / summary_index.FILE, (json.dumps(index, indent=1, sort_keys=True) + "\n").encode())


def write_ranking(folder: Path, ranking: pd.DataFrame) -> None:
    _replace(folder / RANKING.file, RANKING.encode(ranking[list(RANKING.types)]))


def _replace(path: Path, content: bytes) -> None:
    if not (path.is_file() and path.read_bytes() == content):
        write_atomically(path, content)
