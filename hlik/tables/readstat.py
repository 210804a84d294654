"""Call ReadStat in a process of its own, because some damaged files crash it.

That process runs this file as a script. It imports nothing of hlik, so that it starts quickly.
"""

import codecs
import io
import os
import pickle
import subprocess
import sys
import unicodedata
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

MOST_ROWS_PER_BYTE = 1100  # beyond what zlib can compress
CELL_BYTES = 40  # a Python number in a list, and then in an array
SAMPLED_ROWS = 100
KILLED = -9  # as the system ends a process when memory runs out


class Source(NamedTuple):
    reader: str  # pyreadstat's function
    path: str
    encoding: str | None
    spans: tuple[range, ...] = ()  # the bytes to read, if not all


class Column(NamedTuple):
    values: Any  # an array of floats or of text
    labels: dict[float, str]
    display: str  # its format, such as DATE11


class ReadStatError(Exception):
    """The file could not be read, for the reason given."""


class TooManyRowsError(MemoryError):
    """Its arguments are a number of rows that the file has at least, and the bytes that they need."""


def column_names(sources: list[Source]) -> list[list[str]]:
    return _run_apart("names", [tuple(source) for source in sources])


def read_columns(source: Source, wanted: tuple[str, ...] | None, memory: int) -> tuple[list[str], dict[str, Column]]:
    """The names of all columns, and at least the `wanted` ones, if they fit in `memory` bytes."""
    names, columns = _run_apart("columns", tuple(source), wanted, memory)
    return names, {name: Column(*column) for name, column in columns.items()}


def _run_apart(task: str, *arguments: Any) -> Any:
    """Only built-in types and arrays cross over, since the other process knows this module by another name."""
    child = subprocess.run(
        [sys.executable, "-P", __file__],
        input=pickle.dumps((task, arguments)),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )
    if child.returncode == KILLED or b"MemoryError" in child.stderr:
        raise MemoryError
    if child.returncode == 1:  # Python itself failed, as when the library is not installed
        raise RuntimeError(child.stderr.decode(errors="replace"))
    if child.returncode:
        raise ReadStatError("it crashed the reader")
    outcome, result = pickle.loads(child.stdout)
    if outcome == "too many rows":
        raise TooManyRowsError(*result)
    if outcome == "failed":
        raise ReadStatError(result)
    return result


class _Spans(io.RawIOBase):
    """Some stretches of a file, as if they were all of it."""

    def __init__(self, stream: io.BufferedReader, spans: tuple[range, ...]) -> None:
        self.stream = stream
        self.spans = spans
        self.position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, sum(map(len, self.spans)))[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        skipped = self.position
        for span in self.spans:
            if skipped < len(span):
                self.stream.seek(span[skipped])
                count = self.stream.readinto(buffer[: len(span) - skipped])
                self.position += count
                return count
            skipped -= len(span)
        return 0


def _read(source: Source, **options: Any) -> tuple[dict[str, Any], Any]:
    import pyreadstat

    read = getattr(pyreadstat, source.reader)
    options |= {"output_format": "dict", "disable_datetime_conversion": True}  # its times wrap at 24 hours
    if source.encoding is not None:
        options["encoding"] = "ISO-8859-1"  # which keeps every byte for `_decoder`
    if not source.spans:
        return read(source.path, **options)
    with open(source.path, "rb") as stream:
        return read(io.BufferedReader(_Spans(stream, source.spans)), **options)


def _decoder(encoding: str | None, errors: str = "strict") -> Callable[[str], str]:
    """Python decodes, since ReadStat's iconv has other names for the encodings, and lacks some."""
    if encoding is None:
        return str
    decoder = codecs.getincrementaldecoder(encoding)  # a field of fixed width may end within a character
    return cache(lambda text: decoder(errors).decode(text.encode("latin-1")))


def _names(sources: list[tuple[Any, ...]]) -> list[list[str]]:
    return [list(_stored_names(source, _read(source, metadataonly=True)[1])) for source in map(Source._make, sources)]


def _stored_names(source: Source, about: Any) -> dict[str, str]:
    """Each column's name, and that by which ReadStat knows it."""
    decode = _decoder(source.encoding, "backslashreplace")
    return {decode(name): name for name in about.column_names if name}


def _columns(fields: tuple[Any, ...], wanted: tuple[str, ...] | None, memory: int) -> tuple[list[str], dict[str, Any]]:
    import numpy as np

    source = Source(*fields)
    _, about = _read(source, metadataonly=True)
    if (about.number_rows or 0) > MOST_ROWS_PER_BYTE * os.path.getsize(source.path):
        raise ValueError(f"it claims to have {about.number_rows} rows")
    names = _stored_names(source, about)
    folded = set(map(_folded, wanted or ()))
    kept = {name: stored for name, stored in names.items() if wanted is None or _folded(name) in folded}
    if not kept:
        return list(names), {}
    _limit_memory(memory)
    table, about = _read_within(source, list(kept.values()), about, memory)
    decode = _decoder(source.encoding)
    columns = {}
    for name, stored in kept.items():
        values = table.pop(stored)
        is_text = about.readstat_variable_types[stored] == "string"
        if is_text and source.encoding is not None:
            values = [value and decode(value) for value in values]
        meanings = about.variable_value_labels.get(stored, {})
        labels = {float(code): decode(label) for code, label in meanings.items() if isinstance(code, int | float)}
        display = about.original_variable_types[stored] or ""
        columns[name] = np.asarray(values, dtype=object if is_text else np.float64), labels, display
    return list(names), columns


def _read_within(source: Source, names: list[str], about: Any, memory: int) -> tuple[dict[str, Any], Any]:
    """Some files do not record their number of rows, and those are read only as far as they could fit."""
    rows = about.number_rows or 0
    row_bytes: float = CELL_BYTES * len(names)
    texts = [name for name in names if about.readstat_variable_types[name] == "string"]
    widest = sum(about.variable_storage_width[name] or memory for name in texts)  # Stata's strL has no width
    if rows * row_bytes <= memory < rows * (row_bytes + widest):
        sample, _ = _read(source, usecols=texts, row_limit=SAMPLED_ROWS)
        row_bytes += sum(len(value or "") for name in texts for value in sample[name]) / min(rows, SAMPLED_ROWS)
    too_many = min(int(memory / row_bytes) + 1, 2**31 - 1)
    if rows < too_many:
        table, about = _read(source, usecols=names, row_limit=0 if rows else too_many)
        rows = about.number_rows
    if rows >= too_many:
        raise TooManyRowsError(rows, rows * row_bytes)
    return table, about


def _limit_memory(memory: int) -> None:
    """Should the estimate be too low, this process fails by itself, before the system ends some other one."""
    if sys.platform == "linux":
        import resource

        with open("/proc/self/statm") as sizes:
            limit = int(sizes.read().split()[5]) * resource.getpagesize() + memory
        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if soft == resource.RLIM_INFINITY or limit < soft:
            resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()


def _main() -> None:
    import pyreadstat  # noqa: F401  (if it is absent, the file is not to blame)

    tasks: dict[str, Callable[..., Any]] = {"names": _names, "columns": _columns}
    task, arguments = pickle.load(sys.stdin.buffer)
    try:
        answer = "done", tasks[task](*arguments)
    except TooManyRowsError as error:
        answer = "too many rows", error.args
    except MemoryError:
        raise
    except Exception as error:  # a damaged file raises errors of many kinds
        answer = "failed", str(error) or type(error).__name__
    pickle.dump(answer, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    _main()
