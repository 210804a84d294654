"""A table as Markdown and as LaTeX."""

import re
import unicodedata
from collections.abc import Callable

import pandas as pd

from harness.report.labels import rendered
from harness.report.parts import Table

NUMERIC = re.compile(r"[▼▲<>!°]? ?[-−–+(]?([\d∞].{0,30})?")
# An underscore inside a word, an ampersand that starts no entity and a bracket that starts no link are plain already.
MARKDOWN = re.compile(r"[|*<`~$\\]|(?<![^\W_])_|_(?![^\W_])|&(?=#?\w+;)|\](?=[(\[:])|\[(?=\^)")
TEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "–": "--"},
    **{"|": r"\textbar{}", "<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"},
    **{"`": r"\textasciigrave{}", "°": r"\textdegree{}", "“": "``", "”": "''"},
    **{"±": r"$\pm$", "−": "$-$", "×": r"$\times$", "÷": r"$\div$", "∞": r"$\infty$", "†": r"$\dagger$"},
}


def is_numeric(column: pd.Series) -> bool:
    """Whether a column of text holds mostly numbers, and so is set flush right."""
    return 2 * sum(bool(NUMERIC.fullmatch(str(cell))) for cell in column.tolist()) > len(column)


def markdown(table: Table, cell: Callable[[str], str] | None = None) -> str:
    """The cells alone, as a pipe table. With `cell=str`, they are Markdown already."""
    rule = ["---:" if is_numeric(column) else "---" for _, column in table.cells.items()]
    head, *body = (map(cell or _as_markdown, row) for row in _rows(table))
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


def markdown_document(table: Table) -> str:
    return f"**{_as_markdown(table.title)}**\n\n{markdown(table)}\n{_as_markdown(table.caption)}".rstrip() + "\n"


def latex(table: Table) -> str:
    """A table environment that needs the package booktabs."""
    columns = "".join("r" if is_numeric(column) else "l" for _, column in table.cells.items())
    head, *body = (" & ".join(map(_as_latex, row)) + r" \\" for row in _rows(table))
    caption = _as_latex(f"{table.title}. {table.caption}".strip())
    lines = [r"% Needs \usepackage{booktabs}", r"\begin{table}", r"\centering\footnotesize", rf"\caption{{{caption}}}"]
    lines += [rf"\label{{tab:{table.name}}}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])


def _rows(table: Table) -> list[list[str]]:
    return [[str(cell) for cell in row] for row in [table.cells.columns, *table.cells.to_numpy()]]


def _as_markdown(text: str) -> str:
    def plain(part: str) -> str:
        return MARKDOWN.sub(r"\\\g<0>", part)

    # Where Markdown has no formulas, it reads their characters as it does any others.
    return rendered(text, plain, lambda tex: plain(f"${tex}$") if re.search(r"[|*<`]|\]\(", tex) else f"${tex}$")


def _as_latex(text: str) -> str:
    return rendered(text, lambda part: "".join(map(_tex, part)))


def _tex(character: str) -> str:
    if character.isascii() or character in TEX:
        return TEX.get(character, character)
    if greek := re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)(\w+)", unicodedata.name(character, "")):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return character
