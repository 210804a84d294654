"""What openpyxl's streaming reader does not tell about a sheet: its merged cells, and formulas without a value."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import iterparse
from zipfile import ZipFile

from hlik.errors import InputError

_TAG = rb"<(?:\w+:)?"
LONGEST_TEXT = 2**24  # bytes; Excel allows a cell 32,767 characters


class Area(NamedTuple):
    """Columns and rows count from 1, and both ends are included."""

    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def of(cls, reference: str) -> "Area":
        from openpyxl.utils import range_boundaries

        return cls(*map(int, range_boundaries(reference)))


def merged_areas(archive: ZipFile, sheet: str) -> list[Area]:
    references = _search(archive, sheet, _TAG + rb"""mergeCell\s[^>]*?ref=["']([^"']+)""")
    return [Area.of(reference.decode()) for reference in references]


def uncalculated_areas(archive: ZipFile, workbook: str, sheet: str) -> list[Area]:
    """Programs that write formulas do not calculate them. Some leave out the value, and some put 0 in its place."""
    if not any(_search(archive, sheet, _TAG + rb"f[\s>/]")):
        return []
    absent, zeros, calculated = [], [], False
    for area, value in _formulas(archive, sheet):
        if value is None:
            absent.append(area)
        elif value == "0":
            zeros.append(area)
        else:
            calculated = True
    asks_for_calculation = any(_search(archive, workbook, rb"""fullCalcOnLoad=["'](?:1|true)"""))
    return absent + zeros if asks_for_calculation and not calculated else absent


def _formulas(archive: ZipFile, sheet: str) -> Iterator[tuple[Area, str | None]]:
    """The cells that each formula fills, and its saved value."""
    row = 0
    with archive.open(sheet) as stream:
        for _, element in iterparse(stream):
            if not element.tag.endswith("}row"):
                continue
            row, column = int(float(element.get("r", row + 1))), 0
            namespace = element.tag.removesuffix("row")
            for cell in element:
                column = Area.of(cell.attrib["r"]).left if "r" in cell.attrib else column + 1
                if (formula := cell.find(f"{namespace}f")) is not None:
                    is_array = formula.get("t") == "array" and "ref" in formula.attrib
                    area = Area.of(formula.attrib["ref"]) if is_array else Area(column, row, column, row)
                    value = cell.findtext(f"{namespace}is" if cell.get("t") == "inlineStr" else f"{namespace}v")
                    yield area, value if value or cell.get("t") in ("str", "inlineStr") else None  # text may be ""
            element.clear()


def _search(archive: ZipFile, part: str, pattern: bytes) -> Iterator[bytes]:
    """The matches within single tags. This is far quicker than parsing, and most sheets have none."""
    with archive.open(part) as stream:
        rest = b""
        while block := stream.read(1 << 20):
            whole, bracket, rest = (rest + block).rpartition(b">")
            if len(rest) > LONGEST_TEXT:
                raise InputError(f"A cell has more than {LONGEST_TEXT:,} bytes, which is too large for a workbook.")
            yield from re.findall(pattern, whole + bracket)
