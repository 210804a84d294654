import bz2
import decimal
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from hlik import FitWarning, InputError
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


def workbook(merged=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for area in merged:
            sheet.merge_cells(area)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def quoted(text, separator):
    return "".join(separator.join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in text.splitlines())


def as_r_writes(separator, quote='"'):
    header = [f"{quote}{name}{quote}" for name in COLUMNS]
    rows = [
        [f"{quote}{i}{quote}", f"{quote}{label}{quote}", k or "NA", f"{quote}{site}{quote}", days, str(died).upper()]
        for i, (label, k, site, days, died) in enumerate(ROWS, start=1)
    ]
    return "".join(separator.join(map(str, row)) + "\n" for row in [header, *rows])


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
    "write.table": as_r_writes(" "),
    "write.table with commas": as_r_writes(","),
    "write.table without quotes": as_r_writes("\t", quote=""),
    "xlsx with a header of two merged rows": workbook(["A1:A2", "B1:B2"], s=[COLUMNS, [], *ROWS]),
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
        (CLEAN.replace("007", "#SPILL!"), "'id', row 2: '#SPILL!'"),
        (CLEAN.replace("007", "#¡VALOR!"), "spreadsheet's error"),
        ("id,k,site,days,died\n1,4,1,a,2,0\n2,3,25,b,3,1\n", "Row 2 has 6 cell.*row names"),
        (workbook(["B3:C3"], s=[COLUMNS, *ROWS]), "'site', row 3: the cell is merged"),
        (CLEAN + "Total,7.35,all,1237,TRUE,\n", "row of totals"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (workbook(visits=[COLUMNS])[:500], "damaged xlsx"),
        (b"PAR1 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0", "Save it as"),
        (bytes(range(256)), "not CSV"),
    ],
    ids=range(19),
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


def test_stray_quotes_ask_what_they_mean(read):
    content = 'g\tnote\ty\na\t"big\t1\nb\tx\t2\nc\t5 ft 3"\t3\nd\tx\t4\n'
    with pytest.raises(InputError, match="quote in row 2 is closed only in row 4"):
        read(content, ["g", "y"])
    assert read(content, ["g", "y"], quote="none").y.tolist() == [1, 2, 3, 4]
    assert read(content, ["g", "y"], quote="double").y.tolist() == [3, 4]


def test_a_note_of_several_lines_is_one_cell_even_with_as_many_commas_as_a_row(read):
    assert read('g,y,note\na,1,"seen\nwell, alert, home"\nb,2,\n', ["g", "y"]).y.tolist() == [1, 2]


def test_quotes_within_quotes_as_csv_and_as_r_write_them(read):
    assert read('id,y\n"a ""b"" , c",1\n"a ""b"", c",2\n', None).id.tolist() == ['a "b" , c', 'a "b", c']
    assert read('"id" "y"\n"1" "3\\"" 1\n"2" "a \\"b\\" c" 2\n', None).id.tolist() == ['3"', 'a "b" c']
    assert read('"id" "y"\n"5\\" tall" 1\n', None).id.tolist() == ['5" tall']


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        (["7", "7.0", "10.00", "007"], ["007", "7", "10"]),
        (["7.0", "8.0"], ["7.0", "8.0"]),
        (["250", "250.0", "250.1"], ["250", "250.0", "250.1"]),
    ],
)
def test_a_whole_number_is_one_label_with_or_without_its_point(read, labels, levels):
    assert read("id\n" + "\n".join(labels), ["id"]).id.cat.categories.tolist() == levels


def test_a_merged_cell_labels_each_of_its_rows_and_adds_none(read):
    rows = [["id", "y"], ["a", 1], [None, 2], [None, 3], ["b", 4], [], [None, 5]]
    table = read(workbook(["A2:A4", "A5:A6", "B5:B6"], s=rows), None)
    assert table.dropna().to_numpy().tolist() == [["a", 1], ["a", 2], ["a", 3], ["b", 4]]
    assert table.index.tolist() == [2, 3, 4, 5, 7]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ('<c r="B2"><f>1+1</f><v>2</v></c>', 2),
        ('<c r="B2" t="str"><f>""</f><v></v></c>', np.nan),
        ('<c r="B2"><f>1+1</f><v></v></c>', "refused"),
        ('<c t="str"><f>1+1</f></c>', "refused"),
        ('<c r="B2"><f>1+1</f><v>0</v></c>', "refused"),  # XlsxWriter's stand-in
    ],
)
def test_a_formula_counts_only_with_a_calculated_value(read, cell, value):
    content = io.BytesIO()
    plain = zipfile.ZipFile(io.BytesIO(workbook(s=[["id", "y"], ["a", 777]])))
    with plain, zipfile.ZipFile(content, "w") as edited:
        for name in plain.namelist():
            edited.writestr(name, plain.read(name).replace(b'<c r="B2" t="n"><v>777</v></c>', cell.encode()))
    assert read(content.getvalue(), ["id"]).id.tolist() == ["a"]
    if value == "refused":
        with pytest.raises(InputError, match="'y', row 2: the cell has a formula that was never calculated"):
            read(content.getvalue(), ["id", "y"])
    else:
        np.testing.assert_array_equal(read(content.getvalue(), ["id", "y"]).y, [value])


def parquet(column, **options):
    stream = io.BytesIO()
    pyarrow.parquet.write_table(pa.table({"id": column}), stream, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        (pa.array([b"\xc8\x01", b"\xc8\x02", None], pa.binary(2)), ["c801", "c802"]),
        (pa.array([b"b", "é".encode(), None]).dictionary_encode(), ["b", "é"]),
        (pa.array([decimal.Decimal(10**18 + 1), decimal.Decimal(10**18), None]), [10**18 + 1, 10**18]),
        (pa.array([decimal.Decimal(10**30 + 1), decimal.Decimal(10**30), None]), [str(10**30 + 1), str(10**30)]),
    ],
)
def test_parquets_binary_and_decimal_identifiers_stay_apart(read, column, labels):
    found = read(parquet(column), ["id"]).id
    assert found.dropna().tolist() == labels
    assert found.isna().tolist() == [False, False, True]


def test_a_decimal_measurement_is_the_nearest_float(read):
    assert read(parquet([decimal.Decimal("4.1"), decimal.Decimal("0.3")]), labels=[], columns=None).id.tolist() == [
        4.1,
        0.3,
    ]


def test_a_parquet_page_must_match_its_checksum(read):
    options = {"write_page_checksum": True, "compression": "none", "write_statistics": False}
    content = parquet([4.1, 3.25], **options).replace(np.float64(4.1).tobytes(), np.float64(4.2).tobytes())
    with pytest.raises(InputError, match="damaged"):
        read(content, ["id"])


def test_a_factor_of_numbers_stays_one_as_pandas_wrote_it(read):
    table = pd.DataFrame({"stage": pd.Categorical([3, 1, 2], ordered=True), "dose": [3, 1, 2]})
    assert read(table.to_parquet(), None).dtypes.tolist() == table.dtypes.tolist()


@pytest.mark.parametrize("spelling", ["#NULL!", "#N/A", "#¡NULO!", "#NV", "#Н/Д"])
def test_a_spreadsheets_word_for_no_value_is_missing(read, spelling):
    assert_clean(read(CLEAN.replace(",,", f",{spelling},")))
    assert_clean(read(workbook(s=[COLUMNS, *ROWS[:2], [10, spelling, *ROWS[2][2:]]])))


@pytest.mark.parametrize(
    "error", ["#VALUE!", "#NUM!", "#NAME?", "#REF!", "#CALC!", "#WERT!", "#ЗНАЧ!", "#Error", "Err:502", "#####"]
)
def test_a_spreadsheets_other_errors_are_never_labels(read, error):
    for content in (CLEAN.replace("007", error), workbook(s=[COLUMNS, [error, *ROWS[0][1:]]])):
        with pytest.raises(InputError, match=r"'id', row 2: .* is a spreadsheet's error"):
            read(content)


def test_formatted_empty_cells_are_not_part_of_the_table(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(s=[COLUMNS, *ROWS])))
    for row in range(1, 9):
        book.active.cell(row, 16_384).number_format = "0.0"
    book.save(content := io.BytesIO())
    table = read(content.getvalue(), None)
    assert list(table) == COLUMNS
    assert_clean(table)


def zipped(parts):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return content.getvalue()


OTHER_KINDS = {
    "compressed with bzip2": bz2.compress(CLEAN.encode(), 1),
    "compressed with xz": lzma.compress(CLEAN.encode()),
    "compressed with Zstandard": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "It is gzipped": gzip.compress(parquet([1])),
    "an R data file": gzip.compress(b"X\n\0\0\0\3\0\4\5\0"),
    "a zip archive": zipped({"visits.csv": CLEAN}),
    "an OpenDocument file": zipped({"mimetype": "", "content.xml": ""}),
    "a binary Excel workbook": zipped({"xl/workbook.bin": ""}),
    "Strict Open XML": zipped({"xl/workbook.xml": "", "_rels/.rels": "purl.oclc.org/ooxml/officeDocument"}),
}


@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_a_sound_file_of_another_kind_is_named(read, kind):
    with pytest.raises(InputError, match=kind):
        read(OTHER_KINDS[kind])


@pytest.mark.parametrize("name", ["PAR1", "ARROW1", "BZh9"])
def test_a_first_column_may_be_named_like_a_formats_signature(read, name):
    assert read(f"{name},y\n1,2\n", None).to_dict("list") == {name: [1], "y": [2]}


@pytest.mark.parametrize(
    ("content", "options"),
    [(CLEAN, {"sheet": "s"}), (workbook(s=[["id"], [1]]), {"separator": ";"}), (parquet([1]), {"header_row": 2})],
    ids=["text", "workbook", "Parquet"],
)
def test_an_option_for_another_format_is_pointed_out(read, content, options):
    with pytest.warns(FitWarning, match=f"{next(iter(options))}=.* has no effect"):
        read(content, ["id"], **options)
