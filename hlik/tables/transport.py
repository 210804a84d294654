"""A SAS transport file is a library of data sets, one after another, which ReadStat would run together."""

import re
from collections.abc import Iterator
from pathlib import Path

from hlik.errors import InputError, did_you_mean
from hlik.tables.header import Request, matches
from hlik.tables.readstat import Source, column_names

RECORD = 80  # bytes; each header starts one
LIBRARY_HEADER = 3 * RECORD
_BLOCK = 2**14 * RECORD
_HEADER = re.compile(rb"HEADER RECORD\*{7}(LIBRARY |LIBV8   |MEMBER  |MEMBV8  )HEADER RECORD!{7}")
_NAME_WIDTH = {b"MEMBER  ": 8, b"MEMBV8  ": 32}


def choose_data_set(source: Source, request: Request, name: str | None) -> Source:
    """The one of that name, or else the one with the wanted columns, as among the sheets of a workbook."""
    members = [(title, source._replace(spans=spans)) for title, spans in _members(Path(source.path))]
    if not members:
        return source
    if name is not None:
        titles = [title for title, _ in members]
        members = [(title, member) for title, member in members if title.casefold() == str(name).casefold()]
        if not members:
            raise InputError(f"It has no data set {name!r}. {did_you_mean(str(name), titles)}")
    if len(members) == 1:
        return members[0][1]
    counts = [matches(names, request) for names in column_names([member for _, member in members])]
    complete = [pair for pair, count in zip(members, counts, strict=True) if count == len(request.folded)]
    if len(complete) == 1:
        return complete[0][1]
    titles = [repr(title) for title, _ in complete or members]
    if not complete:
        raise InputError(
            f"None of its data sets {', '.join(titles)} has all of the columns {', '.join(request.columns or ())}. "
            "Join them into one table, or choose one with --sheet."
        )
    raise InputError(
        f"The table could be any of the data sets {', '.join(titles)}. Choose one with --sheet (in Python, sheet=)."
    )


def _members(file: Path) -> Iterator[tuple[str, tuple[range, ...]]]:
    """Each data set's name, and the bytes that make a library of it alone. Libraries too may follow one another."""
    size = file.stat().st_size
    if size % RECORD:  # it does not record its number of rows
        raise InputError("It is a SAS transport file that is cut short.")
    with file.open("rb") as stream:
        headers = []
        for start in range(0, size, _BLOCK):
            found = _HEADER.finditer(stream.read(_BLOCK))
            headers += [(start + header.start(), header[1]) for header in found if header.start() % RECORD == 0]
        library = range(LIBRARY_HEADER)
        for (start, kind), (end, _) in zip(headers, [*headers[1:], (size, b"")], strict=False):
            if kind not in _NAME_WIDTH:
                library = range(start, start + LIBRARY_HEADER)
                continue
            stream.seek(start + 2 * RECORD + 8)
            title = stream.read(_NAME_WIDTH[kind]).decode(errors="replace").strip(" \0")
            is_whole_file = (start, end) == (LIBRARY_HEADER, size)
            yield title, () if is_whole_file else (library, range(start, end))
