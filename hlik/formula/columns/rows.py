"""The complete rows of the columns that a formula uses, and errors that point back into the user's table."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from hlik.arrays import Mask
from hlik.errors import InputError, did_you_mean
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.labels import TEXT, as_levels, as_text, is_text

Column = NDArray[Any] | Factor

FILE_ROW = "file row"  # the name of an index that holds row numbers as a spreadsheet shows them
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_CONSTANTS = {"T": "TRUE", "True": "TRUE", "F": "FALSE", "False": "FALSE", "pi": "3.14159265359"}
_TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")


class Rows:
    """The rows of `data` that have a value in each of `names`. Numeric columns are viewed, not copied."""

    def __init__(self, data: Any, names: Sequence[str]) -> None:
        self.frame = frame = as_frame(data)
        self.index = frame.index
        self.used: Mask = np.ones(len(frame), dtype=bool)
        self.missing: dict[str, int] = {}
        self._columns: dict[str, Column] = {}
        self._complete: dict[str, Column] = {}
        self._labels = [str(label) for label in np.asarray(frame.columns.array).tolist()]
        for name in names:
            self._columns[name], absent = _load(_find(frame, self._labels, name), name)
            if absent is not None and absent.any():
                self.missing[name] = int(np.count_nonzero(absent))
                self.used &= ~absent
        self.count = int(np.count_nonzero(self.used))

    @property
    def all_used(self) -> bool:
        return self.count == len(self.used)

    def leave_out(self, unwanted: Mask) -> None:
        """Drop more rows. `unwanted` has an entry for each row that is still in use."""
        self.used[self.used] = ~unwanted
        self._complete.clear()
        self.count = int(np.count_nonzero(self.used))

    def __getitem__(self, name: str) -> Column:
        if name not in self._complete:
            column = self._columns[name]
            if isinstance(column, Factor):
                column = column if self.all_used else replace(column, codes=column.codes[self.used])
                self._complete[name] = column.without_unused_levels()
            else:
                self._complete[name] = column if self.all_used else column[self.used]
        return self._complete[name]

    def all_levels(self, name: str) -> pd.Index:
        """The labels of a column that is a factor, with those that no complete row has."""
        column = self._columns[name]
        assert isinstance(column, Factor)
        return column.levels

    def series(self, name: str) -> pd.Series:
        return self.frame.iloc[:, self._labels.index(name)]

    def whole_column(self, values: object) -> Any:
        """The column with all its rows, if `values` are its complete ones, and otherwise None."""
        return next((self._columns[name] for name, complete in self._complete.items() if complete is values), None)

    def error(self, row: int, names: Sequence[str], problem: str, *, values: bool = False) -> InputError:
        """The `problem` at a position among the complete rows, with the table's own column names and row label."""
        position = int(np.flatnonzero(self.used)[row])
        label = self.index[position : position + 1].tolist()[0]
        if self.index.name == FILE_ROW:
            where = f"row {label} of the file"
        elif label == position:
            where = f"row {position} (counting from 0)"
        else:
            where = f"row {label!r} (position {position}, counting from 0)"
        if values:
            problem += ", where " + " and ".join(f"{name} is {self._shown(name, position)}" for name in names)
        return InputError(f"Column{'s' * (len(names) > 1)} {' and '.join(map(repr, names))}, {where}: {problem}.")

    def _shown(self, name: str, position: int) -> str:
        column = self._columns[name]
        return repr(column.label(position)) if isinstance(column, Factor) else f"{column[position]:.15g}"


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame from a DataFrame, an Arrow or Polars table, or a mapping of columns or of single values."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data), index=[0] if all(map(np.isscalar, data.values())) else None, copy=False)
        except ValueError as error:
            raise InputError(f"The data do not form a table: {error}") from error
    raise InputError(
        f"The data must be a pandas DataFrame, not {type(data).__name__}. hlik.tables.read_table reads one from a file."
    )


def _find(frame: pd.DataFrame, labels: list[str], name: str) -> Any:
    """A Series, or the bare array of a column of plain numbers, text or categories."""
    if name not in labels:
        hint = "It is in the index: call reset_index()." if name in frame.index.names else did_you_mean(name, labels)
        hint = f"For the constant, write {_CONSTANTS[name]}. {hint}" if name in _CONSTANTS else hint
        raise InputError(f"The data have no column {name!r}. {hint if labels else 'The table is empty.'}")
    if (count := labels.count(name)) > 1:
        raise InputError(f"The data have {count} columns named {name!r}.")
    position = labels.index(name)
    # Making a Series of every column would take a tenth of a small fit. This method is private, so it may go away.
    with suppress(AttributeError):
        values = frame._get_column_array(position)
        if isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype) or (
            isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
        ):
            return values
    return frame[frame.columns[position]]


def _load(series: Any, name: str) -> tuple[Column, Mask | None]:
    """The column as numbers, booleans or a factor, and where it is missing."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        usual = np.float64 if dtype.itemsize > 8 else dtype.newbyteorder("=")
        values = np.asarray(series, dtype=usual).view()
        values.flags.writeable = False
        has_nan = dtype.kind == "f" and len(values) and math.isnan(values[values.argmax()])  # argmax stops at a NaN
        return values, np.isnan(values) if has_nan else None
    if isinstance(dtype, pd.SparseDtype):
        return _load(series.sparse.to_dense(), name)
    if isinstance(dtype, pd.CategoricalDtype):
        levels = as_levels(dtype.categories)
        if levels is dtype.categories or levels.is_unique:
            codes = getattr(series, "array", series).codes
            return _with_blanks_missing(Factor(codes.astype(np.int32), levels, "declared", name))
        series = pd.Series(series)
    if dtype.kind in "biu":  # nullable, and kept as integers because a float cannot hold a long identifier
        return series.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0)), series.isna().to_numpy()
    content = "string" if isinstance(dtype, pd.StringDtype) else infer_dtype(series, skipna=True)
    if dtype.kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers.")
    if content == "boolean":
        return _load(series.astype("boolean"), name)
    if content == "integer":
        try:
            return _load(series.astype("Int64"), name)
        except (OverflowError, TypeError):
            content = "string"
    if dtype.kind == "f" or content in _NUMBERS:
        values = series.to_numpy(dtype=np.float64, na_value=np.nan)
        return values, np.isnan(values)
    is_time = dtype.kind in "mM" or content in _TIMES
    text = series if isinstance(dtype, pd.StringDtype) else as_text(series)
    return _text_factor(pa.array(text), "time" if is_time else "text", name)


def _text_factor(text: Any, origin: Literal["text", "time"], name: str) -> tuple[Factor, Mask | None]:
    """With the labels in order of code point. Arrow does this several times faster than pandas on a small table."""
    encoded = text.dictionary_encode()
    encoded = encoded.combine_chunks() if isinstance(encoded, pa.ChunkedArray) else encoded
    labels, first_seen = encoded.dictionary, encoded.indices
    order = pc.array_sort_indices(labels).to_numpy()
    order = order[~_blank(labels)[order]]
    rank = np.full(len(labels) + 1, -1, dtype=np.int32)
    rank[order] = np.arange(len(order))
    codes = rank[(first_seen.fill_null(-1) if first_seen.null_count else first_seen).to_numpy()]
    levels = pd.Index(pd.arrays.ArrowStringArray(labels.take(order), dtype=TEXT), copy=False)
    return Factor(codes, levels, origin, name), codes < 0


def _with_blanks_missing(factor: Factor) -> tuple[Factor, Mask]:
    if is_text(factor.levels) and (blank := _blank(pa.array(factor.levels.array))).any():
        factor = factor.reordered(np.flatnonzero(~blank))
    return factor, factor.codes < 0


def _blank(labels: Any) -> Mask:
    return pc.binary_length(pc.utf8_trim_whitespace(labels)).to_numpy() == 0
