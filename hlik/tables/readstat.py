"""Call ReadStat in a process of its own, because some damaged files crash it.

That process runs this file as a script. It imports nothing of hlik, so that it starts quickly.
"""

import os
import pickle
import subprocess
import sys
import unicodedata
from typing import Any

MOST_ROWS_PER_BYTE = 1100  # beyond what zlib can compress

# The names of all columns; the values of the wanted ones; and their value labels.
Contents = tuple[list[str], dict[str, Any], dict[str, dict[Any, str]]]


class ReadStatError(Exception):
    """The file could not be read, for the reason given."""


def read_apart(reader: str, path: str, wanted: tuple[str, ...] | None, encoding: str | None) -> Contents:
    """What pyreadstat's function `reader` finds, for at least the `wanted` columns."""
    child = subprocess.run(
        [sys.executable, "-P", __file__],
        input=pickle.dumps((reader, path, wanted, encoding)),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )
    if child.returncode == 1:  # Python itself failed, as when the library is not installed
        raise RuntimeError(child.stderr.decode(errors="replace"))
    if child.returncode:
        raise ReadStatError("it crashed the reader, or needed more memory than there is")
    result = pickle.loads(child.stdout)
    if isinstance(result, str):
        raise ReadStatError(result)
    return result


def _read(read: Any, path: str, wanted: tuple[str, ...] | None, encoding: str | None) -> Contents:
    import numpy as np

    _, about = read(path, encoding=encoding, output_format="dict", metadataonly=True)
    if (about.number_rows or 0) > MOST_ROWS_PER_BYTE * os.path.getsize(path):
        raise ValueError(f"it claims to have {about.number_rows} rows")
    names = [name for name in about.column_names if name]
    kept = [name for name in names if wanted is None or _folded(name) in map(_folded, wanted)]
    if not kept:
        return names, {}, {}
    table, about = read(path, encoding=encoding, output_format="dict", usecols=kept)
    columns = {}
    for name in kept:
        values = table.pop(name)
        first = next((value for value in values if value is not None and value == value), 0.0)
        is_number = isinstance(first, int | float | np.number)
        columns[name] = np.asarray(values, dtype=np.float64 if is_number else object)
    return names, columns, about.variable_value_labels


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()


def _main() -> None:
    import pyreadstat

    reader, *arguments = pickle.load(sys.stdin.buffer)
    result: Contents | str
    try:
        result = _read(getattr(pyreadstat, reader), *arguments)
    except Exception as error:  # a damaged file raises errors of many kinds
        result = str(error) or type(error).__name__
    pickle.dump(result, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    _main()
