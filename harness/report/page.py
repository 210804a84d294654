"""Writes a page as one HTML file that needs no other, with its tables beside it as LaTeX and Markdown."""

import base64
import re
import struct
from pathlib import Path

from harness.report import export
from harness.report.labels import without_tex
from harness.report.parts import FigureFile, Page, Table, flatten
from harness.report.style import DPI
from harness.store import write_atomically
from harness.summary.text import MARKS

FILE = "index.html"
SUBSCRIPT = re.compile(r"\bp_(?:\{(β,u)\}|(u)\b)")  # of the adjusted profile likelihoods in methods' descriptions
WRAPS_AT = 24  # characters of a column that may take several lines


def write(page: Page, folder: Path) -> list[Path]:
    """Return the page's path, and then those of its tables and figures. The figures must be in `folder` already."""
    from jinja2 import Environment, PackageLoader, StrictUndefined
    from markupsafe import Markup, escape

    def png(name: str) -> bytes:
        return (folder / f"{name}.png").read_bytes()

    environment = Environment(
        loader=PackageLoader("harness.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "embedded": lambda name: base64.b64encode(png(name)).decode(),
        "inches": lambda name: round(struct.unpack(">I", png(name)[16:20])[0] / DPI, 2),  # the header's width
        "kind": lambda block: type(block).__name__,
        "unbroken": lambda cell: re.sub(r"(±|^\W) ", "\\1\u00a0", cell),  # a line may break only before the ±
        "layout": _layout,
        "plain": without_tex,
        "text": lambda text: Markup(SUBSCRIPT.sub(r"p<sub>\1\2</sub>", str(escape(without_tex(str(text)))))),
    }
    environment.tests["numeric"] = export.is_numeric
    environment.tests["flagged"] = lambda cell: str(cell).startswith(tuple(MARKS.values()))
    texts = {folder / FILE: environment.get_template("page.html").render(page=page)}
    figures = []
    for block in flatten([*page.figures, *page.blocks]):
        if isinstance(block, FigureFile):
            figures += [folder / f"{block.name}.{end}" for end in ("png", "pdf")]
        elif isinstance(block, Table) and block.name:
            texts[folder / "tables" / f"{block.name}.tex"] = export.latex(block)
            texts[folder / "tables" / f"{block.name}.md"] = export.markdown_document(block)
    for path, text in texts.items():
        write_atomically(path, text.encode())
    return [*texts, *figures]


def _layout(table: Table) -> str:
    """The style sheet's variables for a table that stacks: how wide it is unstacked, and its columns when stacked."""
    assert table.narrow is not None
    roles, characters = [table.narrow.role(place) for place in range(table.cells.shape[1])], 0
    for role, (name, cells) in zip(roles, table.cells.items(), strict=True):
        longest = max(len(text) for text in [*cells, *(f"{word} " for word in str(name).split())])
        characters += 2 + (min(longest, WRAPS_AT) if role == "line" else longest)
    columns = len(roles) - roles.count("label")
    return f"--characters: {characters}; --columns: {columns}; --results: {roles.count('result')}"
