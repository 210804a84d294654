"""Open a text file that may be gzipped, in the encoding that it shows or that the user gives."""

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import IO, cast

from hlik.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def standard_name(encoding: str) -> str:
    try:
        b"x".decode(encoding, "ignore")
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is not a known encoding. Common ones are utf-8, cp1252 and utf-16.") from None
    return codecs.lookup(encoding).name


def open_bytes(file: Path) -> IO[bytes]:
    with file.open("rb") as stream:
        compressed = stream.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(file)) if compressed else file.open("rb")


def open_text(file: Path, encoding: str) -> IO[str]:
    if encoding == "utf-8":  # bytes of another encoding are kept, and matter only if a wanted cell has one
        return io.TextIOWrapper(open_bytes(file), "utf-8-sig", "surrogateescape", newline="")
    return io.TextIOWrapper(open_bytes(file), encoding, newline="")


def find_encoding(file: Path, given: str | None) -> str:
    with open_bytes(file) as stream:
        start = stream.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is not None:
        return given
    even, odd = start[0::2].count(0), start[1::2].count(0)  # UTF-16 pads each ASCII character with a zero
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError("It is not CSV, Parquet or xlsx, nor a Stata, SPSS or SAS data set.")
    return "utf-8"
