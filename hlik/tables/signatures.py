"""Name a file that is sound, but of a kind that is not read."""

import re

from hlik.errors import InputError

START = 512  # bytes that show a file's format
SAVE = "Save it as CSV, Parquet or xlsx."
UNPACK = "Unpack it first."

_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS can open",
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS catalog of formats",
    rb"\x1c\x00{7}ENCRYPTED": "a password-protected SPSS file",
    rb"PARE[\x00-\xff]{0,3}\x00": "an encrypted Parquet file",
    rb"ARROW1\x00|FEA1\x00": "an Arrow file",
    rb"RD[ABX][23]\n|X\n\x00\x00\x00[\x02\x03]": "an R data file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"\x89HDF": "an HDF5 file",
    rb"%PDF": "a PDF",
}
_PACKED = {
    rb"BZh[1-9]1AY&SY": "compressed with bzip2",
    rb"\xfd7zXZ": "compressed with xz",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"[\x00-\xff]{257}ustar(\x0000|  \x00)": "a tar archive",
}


def refuse_other_formats(start: bytes) -> None:
    for formats, advice in ((_OTHER_FORMATS, SAVE), (_PACKED, UNPACK)):
        for signature, description in formats.items():
            if re.match(signature, start):
                raise InputError(f"It is {description}. {advice}")
