"""Stata, SPSS and SAS data sets, read by ReadStat: numbers, text, dates and labelled codes."""

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hlik.arrays import Floats
from hlik.errors import FitWarning, InputError
from hlik.formula.rows import FILE_ROW
from hlik.tables.cells import as_labels, tidied
from hlik.tables.header import Request, locate, tidy
from hlik.tables.readstat import ReadStatError, read_apart


class Format(NamedTuple):
    name: str
    reader: str  # pyreadstat's function
    signature: bytes  # a pattern for the first bytes


TRANSPORT = Format("SAS transport", "read_xport", rb"HEADER RECORD\*{7}LIB")
FORMATS = (
    Format("Stata", "read_dta", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),  # from Stata 13, and before it
    Format("SPSS", "read_sav", rb"\$FL[23]"),
    Format("SAS", "read_sas7bdat", rb"\x00{12}\xc2\xea\x81\x60"),
    TRANSPORT,
)
TRANSPORT_RECORD = 80  # bytes


def statistical_format(start: bytes) -> Format | None:
    return next((kind for kind in FORMATS if re.match(kind.signature, start)), None)


def read_statistical(
    file: Path, kind: Format, request: Request, encoding: str | None, value_labels: bool
) -> pd.DataFrame:
    if kind is TRANSPORT and file.stat().st_size % TRANSPORT_RECORD:  # it does not record its number of rows
        raise InputError("It is a SAS transport file that is cut short.")
    try:
        names, table, meanings = read_apart(kind.reader, str(file), request.columns, encoding)
    except ReadStatError as error:
        if re.search("encoding|character set|codec", str(error)):
            raise InputError("Its text is not in the encoding that it declares. Give that with --encoding.") from None
        raise InputError(f"This {kind.name} file is damaged or cut short: {error}.") from None
    if len({len(values) for values in table.values()}) > 1:
        raise InputError(f"This {kind.name} file is damaged or cut short: its columns differ in length.")
    columns = {}
    for name, position in locate(names, request.columns).items():
        stored, is_label = names[position], name in request.labels
        if table[stored].dtype == object:
            columns[name] = _text_or_times(table[stored], is_label=is_label)
        else:
            labels = meanings.get(stored, {}) if value_labels else {}
            columns[name] = _numbers_or_factor(name, table[stored], labels, is_label=is_label)
    frame = pd.DataFrame(columns, copy=False)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name=FILE_ROW)
    return frame


def _text_or_times(values: NDArray[np.object_], *, is_label: bool) -> Any:
    if pd.api.types.infer_dtype(values, skipna=True) != "string":
        return values
    text = tidied(pa.chunked_array([pa.array(values, pa.string(), from_pandas=True)]))
    text = pc.if_else(pc.equal(text, ""), None, text)
    return as_labels(text) if is_label else pd.array(text, dtype="str")


def _numbers_or_factor(name: str, numbers: Floats, meanings: dict[Any, str], *, is_label: bool) -> Any:
    if not meanings:
        return numbers
    positions, codes = pd.factorize(numbers, sort=True)
    labelled = np.isin(codes, [code for code in meanings if not isinstance(code, str)])
    # 0 and 1 give the same fit as their labels would, and can also be the outcome of any family.
    if labelled.any() and (is_label or (labelled.all() and not set(codes) <= {0, 1})):
        return pd.Categorical.from_codes(positions, pd.Index(_level_names(codes, meanings), dtype="str"))
    if not labelled.all():
        _warn_of_missing_codes(name, codes[labelled], codes[~labelled], meanings)
    return numbers


def _level_names(codes: Floats, meanings: dict[Any, str]) -> list[str]:
    """Two hospitals may share a name, and must stay two levels."""
    texts = [np.format_float_positional(code, trim="-") for code in codes]
    names = [tidy(str(meanings.get(code) or "")) or text for code, text in zip(codes, texts, strict=True)]
    uses = Counter(names)
    apart = [name if uses[name] == 1 else f"{name} ({text})" for name, text in zip(names, texts, strict=True)]
    return apart if len(set(apart)) == len(apart) else texts


def _warn_of_missing_codes(name: str, labelled: Floats, plain: Floats, meanings: dict[Any, str]) -> None:
    """A labelled value that lies apart from the measurements, such as 999 for "unknown", is seldom one of them."""
    for code in labelled:
        if code < min(0, plain.min()) or (code > plain.max() + 1 and re.fullmatch("9+|9+[6-8]|8{2,}", f"{code:.0f}")):
            warnings.warn(
                f"Column {name!r} has the value {code:g}, labelled {meanings[code]!r}, which is used as a number. "
                "If it stands for no value, make it missing in the file.",
                FitWarning,
                stacklevel=5,
            )
