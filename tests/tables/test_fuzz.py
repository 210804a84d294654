"""Fuzz the file reader: `python tests/tables/test_fuzz.py SECONDS [FIRST_SEED]`. Pytest runs the first seeds.

A check makes one file from a seeded generator, and raises if the reader treats it wrongly.
"""

import csv
import decimal
import gzip
import io
import itertools
import random
import sys
import tempfile
import time
import warnings
import zipfile
from collections import Counter
from functools import cache
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

from hlik import InputError
from hlik.tables import read_table

PIECES = ["a", "Zü", "7", "0", " ", ",", ";", "\t", "|", '"', '""', '" ', "'", "\\", '\\"', "\n", "\r\n", "\r", "#"]
TOKENS = [*(piece.encode() for piece in PIECES), b"\0", b"\xff", b"\xef\xbb\xbf", b"1e999", b"NA", b"-", b".", b"g"]
WRITERS = {
    "dta": pyreadstat.write_dta,
    "old dta": lambda table, path: table.to_stata(path, write_index=False, time_stamp=pd.Timestamp(2020, 1, 1)),
    "sav": lambda table, path: pyreadstat.write_sav(table, path, variable_value_labels={"y": {1: "one", 2: "two"}}),
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "por": pyreadstat.write_por,
}


def valid_file_is_read_as_by_the_csv_module(rng, path):
    """Apart from the documented trimming. A file that two stray quotes could also explain needs `quote=`."""
    pieces = rng.sample(PIECES, rng.randint(2, len(PIECES)))
    names = [f"c{i}" for i in range(rng.randint(1, 5))]
    numeric = set(rng.sample(names, rng.randrange(len(names))))

    def cell(name):
        if name in numeric:
            return rng.choice([rng.randint(-9, 99), rng.gauss(0, 10 ** rng.randint(-5, 9))])
        around = rng.choices(pieces, k=rng.randint(0, 5))
        around.insert(rng.randint(0, len(around)), "x")  # so that it is neither a number nor missing
        return "".join(around)

    text, separator = io.StringIO(), rng.choice(",;\t|")
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows([names, *([cell(name) for name in names] for _ in range(rng.choice([1, 2, 5, 30, 250])))])
    content = text.getvalue().removesuffix(rng.choice(["", "\r\n"]))
    data = content.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))
    path.write_bytes(gzip.compress(data) if rng.random() < 0.1 else data)
    expected = list(csv.DictReader(io.StringIO(content, newline=""), delimiter=separator))
    wanted = rng.sample(names, rng.randint(1, len(names)))
    options = {"decimal": ".", "separator": separator if len(names) == 1 else None}
    outcome = "same"
    try:
        table = read_table(path, wanted, **options)
    except InputError as error:
        assert "--quote double" in str(error), error
        table, outcome = read_table(path, wanted, quote="double", **options), "same, once told about quotes"
    for name in wanted:
        assert table[name].tolist() == [float(row[name]) if name in numeric else row[name].strip() for row in expected]
    return outcome


def stray_quotes_never_move_a_value(rng, path):
    """A program that does not quote has written notes with quotes in them."""
    names, separator = rng.sample(["g", "y", "note"], 3), rng.choice(",;\t|")
    notes = ["x"] * rng.randint(1, 20) + ['"big', '5 ft 3"', '"', '"so" so', 'a "b" c', '""', ""]
    rows = [{"g": f"k{i // 2}", "y": str(i), "note": rng.choice(notes)} for i in range(rng.randint(2, 30))]
    path.write_text("".join(separator.join(row) + "\n" for row in [names, *(map(row.get, names) for row in rows)]))
    outcome = "same"
    try:
        table = read_table(path, ["g", "y"])
    except InputError as error:
        assert "--quote none" in str(error), error
        table, outcome = read_table(path, ["g", "y"], quote="none"), "same, once told about quotes"
    assert table.to_numpy().tolist() == [[row["g"], int(row["y"])] for row in rows]
    return outcome


def any_text_gives_a_table_or_a_message(rng, path):
    start = rng.choice([b"", b"g,y\n", b'"g" "y"\n', b"sep=;\ng;y\n", b"g\ty\r", b"\xff\xfe"])
    path.write_bytes(start + b"".join(rng.choices(rng.sample(TOKENS, rng.randint(2, 9)), k=rng.randint(0, 40))))
    choices = {
        "separator": [" ", "tab", "\\", "]", "^", "-", "é", "\0"],
        "encoding": ["cp1252", "utf-16", "utf-7", "idna", "hex", "unicode_escape"],
        "decimal": [".", ","],
        "quote": ["none", "double"],
        "header_row": [1, 2, 500, 10**30],
    }
    return attempt(rng, path, **{name: rng.choice(values) for name, values in choices.items() if rng.random() < 0.15})


def any_damage_gives_a_table_or_a_message(rng, path):
    kinds = sorted(samples())
    [kind] = rng.choices(kinds, [1 if kind in (*WRITERS, "sas7bdat") else 9 for kind in kinds])  # those are slow
    if kind == "xlsx" and rng.random() < 0.8:  # within the archive, whose checksums would otherwise catch it all
        with zipfile.ZipFile(io.BytesIO(samples()[kind])) as whole, zipfile.ZipFile(path, "w") as broken:
            victim = rng.choice([*whole.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
            for name in whole.namelist():
                broken.writestr(name, damaged(rng, whole.read(name)) if name == victim else whole.read(name))
    else:
        path.write_bytes(damaged(rng, samples()[kind]))
    return attempt(rng, path)


def attempt(rng, path, **options):
    try:
        with warnings.catch_warnings(action="ignore"):
            table = read_table(path, rng.choice([None, ["g", "y"], ["y"]]), labels=rng.choice([[], ["g"]]), **options)
    except InputError as error:
        str(error).encode()  # it can be printed
        return "message"
    assert isinstance(table, pd.DataFrame)
    return "table"


def damaged(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, size = rng.randrange(len(data) + 1), rng.choice([1, 1, 1, 2, 4, 8])
        changes = [rng.randbytes(size), b"\xff" * size, bytes(size), b"9" * size, b"", rng.choice(TOKENS)]
        data[at : at + size] = rng.choice(changes)
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data)


@cache
def samples():
    table = pd.DataFrame({"g": ["a", "b", "b", "c"], "y": [1.0, 2.0, None, 1.0], "x": [0.5, 1e9, -3.25, 0.0]})
    found = {"csv": table.to_csv().encode(), "sas7bdat": (Path(__file__).parent / "visits.sas7bdat").read_bytes()}
    found["gzip"] = gzip.compress(found["csv"], mtime=0)
    book = openpyxl.Workbook()
    for row in [["g", "y", "x"], ["a", 1, "=B2"], [None, 2, 0.5], ["b", 3, pd.Timestamp(2020, 1, 1)]]:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    arrow = pa.Table.from_pandas(table).append_column("id", pa.array([b"\xff", b"a", None, b"a"]))
    arrow = arrow.append_column("dose", pa.array([decimal.Decimal("1.5")] * 4))
    writers = WRITERS | {
        "xlsx": lambda _, path: book.save(path),
        "parquet": lambda _, path: pyarrow.parquet.write_table(arrow, path, compression="none"),
    }
    with tempfile.TemporaryDirectory() as folder:
        for kind, write in writers.items():
            write(table, f"{folder}/sample")
            found[kind] = Path(folder, "sample").read_bytes()
    return found


CHECKS = [
    valid_file_is_read_as_by_the_csv_module,
    stray_quotes_never_move_a_value,
    any_text_gives_a_table_or_a_message,
    any_damage_gives_a_table_or_a_message,
]


@pytest.mark.parametrize("check", CHECKS)
def test_the_first_seeds(check, tmp_path):
    outcomes = Counter(check(random.Random(seed), tmp_path / "file") for seed in range(40))
    assert outcomes["same"] + outcomes["table"] > 2  # a reader that refused everything would not pass


def main(seconds, first_seed=0):
    path, outcomes, start = Path(tempfile.mkdtemp(), "file"), Counter(), time.monotonic()
    print(f"Should the process crash, the file that did it is {path}", flush=True)
    for seed in itertools.takewhile(lambda _: time.monotonic() - start < seconds, itertools.count(first_seed)):
        for check in CHECKS:
            try:
                outcomes[check.__name__, check(random.Random(seed), path)] += 1
            except Exception as error:
                outcomes[check.__name__, "FAILED"] += 1
                print(f"{check.__name__}, seed {seed}: {error!r:.300}", flush=True)
    for (name, outcome), count in sorted(outcomes.items()):
        print(f"{count:8} {name}: {outcome}")
    return any(outcome == "FAILED" for _, outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
