"""summary.json: the format of the summary tables, their checksums, and the fits that they are of."""

import json
from pathlib import Path
from typing import Any

from hlik.errors import InputError

FILE = "summary.json"
FORMAT = 4
SAME_ROWS_SINCE = 2  # later formats only add tables, and guard their text
GUARDED_SINCE = 3  # from here, the CSV files guard their text against spreadsheets


def read(folder: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged."""
    path = folder / FILE
    try:
        index = json.loads(path.read_bytes())
        version = int(index["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, but this version of hlik reads up to {FORMAT}. Upgrade hlik.")
    return index | {"format_version": version}


def is_guarded(folder: Path) -> bool:
    return read(folder).get("format_version", FORMAT) >= GUARDED_SINCE
