"""What a zip archive is, and how far it expands, before it is opened as a workbook."""

import re
from zipfile import ZipFile, ZipInfo

from hlik.errors import InputError
from hlik.tables.budget import Budget
from hlik.tables.signatures import SAVE, UNPACK

# Sheets are read a row at a time, and images and pivot tables not at all. These parts are held whole.
_HELD_WHOLE = re.compile(r"(sharedStrings|styles|workbook|theme\d*|core|custom|Types\])\.xml$|\.rels$", re.IGNORECASE)
HELD_BYTES = 3  # of memory, for each byte of such a part
# Every cell of an ordinary sheet has its own address, so it shrinks 5 to 30 times. A part that shrinks much more may
# be a single row of empty elements, which are all held at once.
ORDINARY_RATIO = 100
ELEMENT_BYTES = 30  # of memory, for each byte of such elements


def check_archive(archive: ZipFile, budget: Budget) -> None:
    """No part can expand beyond the size that it declares, since zipfile stops there."""
    names = set(archive.namelist())
    if {"mimetype", "content.xml"} <= names:
        raise InputError(f"It is an OpenDocument file. {SAVE}")
    if "xl/workbook.bin" in names:
        raise InputError(f"It is a binary Excel workbook (xlsb). {SAVE}")
    if names & {"word/document.xml", "ppt/presentation.xml"}:
        raise InputError(f"It is a Word or PowerPoint document. {SAVE}")
    if "[Content_Types].xml" not in names and not any(name.startswith("xl/") for name in names):
        raise InputError(f"It is a zip archive, and not an xlsx workbook. {UNPACK}")
    budget.check(sum(map(_memory, archive.infolist())), "its parts, once unpacked,")
    if "_rels/.rels" in names and b"purl.oclc.org/ooxml/" in archive.read("_rels/.rels"):
        raise InputError("It is a Strict Open XML workbook. Save it as an ordinary Excel workbook (xlsx), or as CSV.")


def _memory(part: ZipInfo) -> int:
    is_held = _HELD_WHOLE.search(part.filename) is not None
    if part.file_size > ORDINARY_RATIO * part.compress_size and (is_held or "sheet" in part.filename):
        return ELEMENT_BYTES * part.file_size
    return HELD_BYTES * part.file_size if is_held else 0
