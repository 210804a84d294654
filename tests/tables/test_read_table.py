import csv
import gzip
import io
import random
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hlik import InputError
from hlik.formula import build
from hlik.tables import read_table

CLEAN = "id,k,site,days,died,note\n007,4.1,Zürich,1200,TRUE,a\n7,3.25,New York,35,FALSE,b\n10,,Zürich,2,FALSE,c\n"
COLUMNS = ["id", "k", "site", "days", "died"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [["007", 4.1, "Zürich", 1200, True], [7, 3.25, "New York", 35, False], [10, None, "Zürich", 2, False]]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS, labels=("id",), **options):
        path = tmp_path / "visits"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, labels=labels, **options)

    return read


def assert_clean(table):
    assert table.id.tolist() == ["007", "7", "10"]
    np.testing.assert_array_equal(table.k, [4.1, 3.25, np.nan])
    assert table.site.tolist() == ["Zürich", "New York", "Zürich"]
    assert table.days.tolist() == [1200, 35, 2]
    assert table.died.dtype == bool
    assert table.died.tolist() == [True, False, False]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def quoted(text, separator):
    return "".join(separator.join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in text.splitlines())


SAVED_FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzipped UTF-16 with tabs": gzip.compress(CLEAN.replace(",", "\t").encode("utf-16")),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "exponents": CLEAN.replace("1200", "1.2E+03"),
    "separator line": "sep=;\n" + EUROPEAN,
    "spaces": CLEAN.replace(",", " , "),
    "quotes": quoted(CLEAN, ","),
    "spaces around quotes": quoted(CLEAN, " , "),
    "no-break space": CLEAN.replace("New York", "New\u00a0York"),
    "separate accent": CLEAN.replace("ü", unicodedata.normalize("NFD", "ü"), 1),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,,,\n"),
    "rows of separators": CLEAN + ",,,,,\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "title": "Potassium, by visit\n\nRows,3\n" + CLEAN,
    "two-row header": "Patient,Lab,,Stay,,\n" + CLEAN,
    "missing spelt out": CLEAN.replace(",,", ",NA,"),
    "line break in a name": "".join(f"x,{line}\n" for line in CLEAN.splitlines()).replace("x", '"a\nb"', 1),
    "line break in a cell": CLEAN.replace(",b\n", ',"b,\nb"\n'),
    "xlsx": workbook(visits=[COLUMNS, *ROWS]),
    "xlsx with a title and margin": workbook(visits=[["Visits"], [], *([None, *row] for row in [COLUMNS, *ROWS])]),
    "xlsx with typed numbers": workbook(visits=[COLUMNS, ["007", "4,1", "Zürich ", "1200", "true"], [], *ROWS[1:]]),
}


@pytest.mark.parametrize("columns", [COLUMNS, None], ids=["wanted", "all"])
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_saved_form_gives_the_clean_table(read, form, columns):
    assert_clean(read(SAVED_FORMS[form], columns))


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}, "'site', row 2: the text is not UTF-8.*'Zürich'"),
        (CLEAN.replace(",", ":"), {"separator": ":"}, "--separator"),
        (workbook(old=[COLUMNS, ROWS[0]], new=[COLUMNS, *ROWS]), {"sheet": "new"}, "'old', 'new'"),
        ("\n" * 300 + CLEAN, {"header_row": 301}, "first 200 rows"),
    ],
    ids=["encoding", "separator", "sheet", "header_row"],
)
def test_what_is_ambiguous_asks_for_an_option(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content)
    assert_clean(read(content, **options))


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("x;y\n1.234;1\n5;2\n", 1.234, 1234),
        ('x,y\n"1,234",1\n5,2\n', 1234, 1.234),
        ("x\ty\n1.234\t1\n5\t2", 1.234, 1234),
    ],
)
def test_a_mark_that_reads_both_ways_is_not_guessed(read, content, point, comma):
    with pytest.raises(InputError, match=r"'x', row 2: .*decimal"):
        read(content, None)
    assert read(content, None, decimal=".").x.tolist() == [point, 5]
    assert read(content, None, decimal=",").x.tolist() == [comma, 5]


def test_a_workbooks_own_numbers_need_no_decimal_mark(read):
    assert read(workbook(s=[["x"], [1.234], ["2,5"]]), ["x"]).x.tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (CLEAN.replace("days", "dayz"), "no column 'days'. Did you mean 'dayz'"),
        (CLEAN.replace("note", "k"), "2 columns named 'k'"),
        (CLEAN.replace("3.25", "3,25"), "Row 3 has 7 cell"),
        (CLEAN.removesuffix(",FALSE,c\n"), "Row 4 has 4 cell"),
        (CLEAN.replace(",a\n", ',"a\n'), "Row 2 has a quote that is not closed"),
        (CLEAN.replace(",a\n", ',"a\n').replace(",c\n", ',"c"\n'), "Row 2 has a quote that is not closed"),
        (CLEAN.replace("4.1", "#DIV/0!"), "'k', row 2: '#DIV/0!'"),
        (CLEAN + "Total,7.35,all,1237,TRUE,\n", "row of totals"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (workbook(visits=[COLUMNS])[:500], "damaged xlsx"),
        (b"PAR1 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0", "Save it as"),
        (bytes(range(256)), "not CSV"),
    ],
    ids=range(15),
)
def test_a_broken_file_names_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    "options", [{"encoding": "latin-99"}, {"separator": ";;"}, {"decimal": ";"}, {"header_row": 0}]
)
def test_a_wrong_option_is_shown(read, options):
    with pytest.raises(InputError, match=str(*options.values())):
        read(CLEAN, **options)


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)


def test_only_the_wanted_columns_matter(read):
    table = read(CLEAN.upper().replace(",A\n", ",#REF!\n").encode("cp1252"), ["days", "id"])
    assert table.to_dict("list") == {"days": [1200, 35, 2], "id": ["007", "7", "10"]}


def test_the_sheet_with_the_columns_is_found(read):
    assert_clean(read(workbook(notes=[["About these data"]], visits=[COLUMNS, *ROWS])))


def test_labels_keep_every_digit_and_sort_by_value(read):
    labels = ["1.1", "1.10", "9", "10", "1e3", "12345678901234567890", "12345678901234567891"]
    assert read("id\n" + "\n".join(reversed(labels)), ["id"]).id.cat.categories.tolist() == labels


@pytest.mark.parametrize("content", [CLEAN.replace(",,", ",<2.5,"), EUROPEAN.replace(";;", ";<2,5;")])
def test_a_stray_value_is_reported_with_its_row_in_the_file(read, content):
    with pytest.raises(InputError, match=r"Column 'k', row 6 of the file: '<2.5' is not a number"):
        build("died ~ k + (1|id)", read("Title\n\n" + content), family="binomial")


def test_parquet_keeps_its_types(tmp_path):
    table = pd.DataFrame(
        {
            "id": pd.array([2**60, 2**60 + 1, None, 5], dtype="Int64"),
            "dose": pd.Categorical(["high", "low", "low", "low"], ["low", "high"]),
            "died": pd.array([True, False, True, None]),
            "unused": 0.5,
        }
    )
    table.set_index("id").to_parquet(tmp_path / "t")
    found = read_table(tmp_path / "t", ["died", "dose", "id"], labels=["id"])
    built = build("died ~ dose + (1|id)", found, family="binomial")
    assert list(found) == ["died", "dose", "id"]
    assert built.model.names == ("(Intercept)", "dosehigh")
    assert built.design.group_levels["id"].tolist() == [2**60, 2**60 + 1]
    assert built.missing == {"died": 1, "id": 1}


@pytest.mark.parametrize("seed", range(40))
def test_any_table_survives_being_written(read, seed):
    rng = random.Random(seed)
    pieces = ["a", "é", "7", " b", ",", ";", "\t", "|", *(['"', "\n"] if seed % 2 else [])]
    rows = [["p" + "".join(rng.choices(pieces, k=3)) + "q", rng.gauss(0, 10 ** rng.randint(-5, 9))] for _ in range(30)]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=rng.choice(",;\t|"), quoting=quoting).writerows([["id", "x"], *rows])
    table = read(text.getvalue().encode(rng.choice(["utf-8", "utf-16"])), ["id", "x"])
    assert table.to_numpy().tolist() == rows
