"""What the terminal says of the answers and the test, ahead of the closing table."""

from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from harness.solve.answers import FILE
from harness.solve.wording import Solved
from harness.store import Results
from harness.summary.parameters import cautions
from hlik.result.text import printable

MOST_ROWS = 12


def announce(folder: Path, console: Console, *, is_asked: bool = True) -> None:
    """Bring solved.csv up to date with the fits. Show it if this run asked the question, or has lost the answer."""
    results = Results(folder)
    if solved := Solved.read(results):
        solved.write()
    if solved and (is_asked or solved.answers is None):
        for sentence in solved.sentences():
            console.print(sentence)
        if solved.needs_table:
            cells = solved.table()
            table = Table(*(Column(Text(printable(name))) for name in cells), box=box.SIMPLE_HEAD, pad_edge=False)
            for row in cells.head(MOST_ROWS).to_numpy():
                table.add_row(*(Text(printable(text)) for text in row))
            console.print(table, soft_wrap=False)
            if len(cells) > MOST_ROWS:
                console.print(f"All {len(cells):,} are in {folder / FILE}.")
    for sentence in cautions(results, results.scenarios, results.methods):
        console.print(sentence)
