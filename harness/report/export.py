"""A table as Markdown and as LaTeX."""

import re
import unicodedata

import pandas as pd

from harness.report.labels import FORMULA
from harness.report.parts import Table

NUMERIC = re.compile(r"[▼▲<>]? ?[-−–+(]?([\d∞].{0,30})?")
TEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "–": "--"},
    **{"|": r"\textbar{}", "<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"},
    **{"±": r"$\pm$", "−": "$-$", "×": r"$\times$", "÷": r"$\div$", "∞": r"$\infty$", "†": r"$\dagger$"},
}


def is_numeric(column: pd.Series) -> bool:
    """Whether a column of text holds mostly numbers, and so is set flush right."""
    return 2 * sum(bool(NUMERIC.fullmatch(str(cell))) for cell in column.tolist()) > len(column)


def markdown(table: Table) -> str:
    """The cells alone, as a pipe table."""
    rule = ["---:" if is_numeric(column) else "---" for _, column in table.cells.items()]
    head, *body = ([re.sub(r"([|*<])", r"\\\1", cell) for cell in row] for row in _rows(table))
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


def markdown_document(table: Table) -> str:
    return f"**{table.title}**\n\n{markdown(table)}\n{table.caption}".rstrip() + "\n"


def latex(table: Table) -> str:
    """A table environment that needs the package booktabs."""
    columns = "".join("r" if is_numeric(column) else "l" for _, column in table.cells.items())
    head, *body = (" & ".join(map(_escaped, row)) + r" \\" for row in _rows(table))
    caption = _escaped(f"{table.title}. {table.caption}".strip())
    lines = [r"% Needs \usepackage{booktabs}", r"\begin{table}", r"\centering\footnotesize", rf"\caption{{{caption}}}"]
    lines += [rf"\label{{tab:{table.name}}}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])


def _rows(table: Table) -> list[list[str]]:
    return [[" ".join(str(cell).split()) for cell in row] for row in [table.cells.columns, *table.cells.to_numpy()]]


def _escaped(text: str) -> str:
    """Formulas stay as they are. Splitting puts them at the odd places."""
    parts = enumerate(FORMULA.split(text))
    return "".join(f"${part}$" if place % 2 else "".join(map(_tex, part)) for place, part in parts)


def _tex(character: str) -> str:
    if character.isascii() or character in TEX:
        return TEX.get(character, character)
    if greek := re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)(\w+)", unicodedata.name(character, "")):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return character
