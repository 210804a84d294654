"""A file that expands beyond the memory is refused as too large, and never as damaged."""

import gzip
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

from hlik import InputError
from hlik.tables import budget, read_table

FREE = 20 * 10**6  # bytes
HEADER = b"y,g\n"


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "available_bytes", lambda: FREE)
    return tmp_path / "table"


def gzipped(start, block, count):
    return gzip.compress(start) + gzip.compress(block) * count


@pytest.mark.parametrize(
    ("start", "block", "cause"),
    [
        (HEADER, b"1,2\n", "too large for the memory that is free, 20 MB"),
        (HEADER + b"1,2\n" * 999, b"1," + b"a" * 10_000 + b"\n", "too large for the memory"),
        (HEADER, b"1,2\n" * 20 + b"1," + b"a" * 100_000 + b"\n", "lines alone need"),
        (HEADER, b"1," + b"a" * 500_000 + b"\n", "lines alone need"),
        ("y,g\n".encode("utf-16"), "1,2\n".encode("utf-16-le"), "too large for the memory"),
        (HEADER + b'1,"', b"a\n", "too large for the memory"),
        (HEADER + b"1,", b"a", "Row 2 has more than 33,554,432 characters"),
        (HEADER + b"1,2\n" * 999 + b"1,", b"a", "Row 1001 has more than"),
    ],
    ids=[
        "rows",
        "long cells",
        "a few long cells",
        "very long cells",
        "UTF-16",
        "open quote",
        "one line",
        "a late line",
    ],
)
def test_gzipped_text_is_refused_before_its_end(path, start, block, cause):
    path.write_bytes(gzipped(start, block * (2**20 // len(block)), 1000) + b"damage that is never reached")
    with pytest.raises(InputError, match=cause):
        read_table(path)


def test_repeated_rows_are_judged_by_the_first_ones(path, monkeypatch):
    monkeypatch.setattr(budget, "available_bytes", lambda: 4 * 10**9)
    path.write_bytes(gzipped(HEADER, b"1,2\n" * 2**18, 1000))
    with pytest.raises(InputError, match="to judge by the first"):
        read_table(path)


@pytest.mark.parametrize("short_rows", [0, 20])
def test_columns_that_are_not_wanted_cost_nothing(path, short_rows):
    path.write_bytes(gzipped(HEADER, (b"0,a\n" * short_rows + b"1," + b"a" * 10_000 + b"\n") * 100, 30))
    assert read_table(path, ["y"]).y.sum() == 3000


@pytest.mark.parametrize("compression", ["snappy", "gzip", "brotli", "zstd", "lz4"])
def test_parquet_is_refused_by_the_rows_that_it_declares(path, compression):
    column = np.ones(10**6)
    pyarrow.parquet.write_table(pa.table({"y": column, "x": column}), path, compression=compression)
    with pytest.raises(InputError, match="its 1,000,000 rows need about 24 MB"):
        read_table(path)
    assert read_table(path, ["y"]).y.sum() == 10**6


@pytest.mark.parametrize("short_rows", [0, 100])
def test_parquet_rows_that_share_a_long_text(path, short_rows):
    codes = (np.arange(20_000) >= short_rows).astype(np.int32)
    column = pa.DictionaryArray.from_arrays(codes, ["a", "b" * 2000])
    pyarrow.parquet.write_table(pa.table({"g": column}), path, store_schema=False)
    with pytest.raises(InputError, match="the 20,000 rows of column 'g' need"):
        read_table(path)


def test_compressed_spss_rows(path):
    pyreadstat.write_sav(pd.DataFrame(np.ones((30_000, 20))).add_prefix("v"), path, compress=True)
    with pytest.raises(InputError, match="30,000 of its rows need about 24 MB"):
        read_table(path)


def test_stata_rows_that_share_a_long_text(path):
    pd.DataFrame({"g": ["a" * 50_000] * 1000}).to_stata(path, version=118, write_index=False)
    with pytest.raises(InputError, match="too large for the memory"):
        read_table(path)


@pytest.mark.parametrize(
    ("part", "before", "filler"), [("sheet1.xml", b"</row>", b"<c/>"), ("styles.xml", b"</cellXfs>", b"<xf/>")]
)
def test_a_workbook_is_refused_by_the_sizes_that_it_declares(path, part, before, filler):
    book = openpyxl.Workbook()
    book.active.append(["y"])
    book.save(path.with_name("plain"))
    with zipfile.ZipFile(path.with_name("plain")) as plain, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as large:
        for name in plain.namelist():
            large.writestr(name, plain.read(name).replace(before, filler * 10**6 * name.endswith(part) + before))
    with pytest.raises(InputError, match="its parts, once unpacked, need"):
        read_table(path)


@pytest.mark.parametrize(
    "error",
    [MemoryError(), pa.ArrowMemoryError("malloc of size 64 failed"), OSError("ZSTD failed: not enough memory")],
    ids=repr,
)
def test_memory_that_runs_out_after_all_is_not_damage(path, monkeypatch, error):
    def fail(*_, **__):
        raise error

    pd.DataFrame({"y": [1.0]}).to_parquet(path)
    monkeypatch.setattr(pyarrow.parquet.ParquetFile, "read", fail)
    with pytest.raises(InputError, match="too large for the memory"):
        read_table(path)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_on_the_address_space_counts(path):
    path.write_bytes(gzipped(HEADER, b"1,2\n" * 2**18, 200))
    script = """
import resource, sys, psutil
from hlik.tables import read_table
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2 * 10**8,) * 2)
read_table(sys.argv[1])
"""
    child = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert "too large for the memory that is free, " in child.stderr
