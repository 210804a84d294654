"""A bar with the time left on a terminal, and a plain line now and then elsewhere."""

import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar
from rich.text import Text

from hlik.result.text import printable

FIRST_LINE_SECONDS = 60.0
LINE_SPACING = 5  # each line comes this many times later than the last: at 1, 5, 25 and 125 minutes


def printable_lines(text: str) -> str:
    """Of its control characters, only the line breaks still act."""
    return "\n".join(map(printable, text.split("\n")))


class _PlainConsole(Console):
    def render_str(self, text: str, **options: Any) -> Text:
        return super().render_str(printable_lines(text), **options)


def plain_console(*, quiet: bool = False) -> Console:
    """Prints text as it is: names and paths may hold brackets, and a wrapped path cannot be pasted."""
    return _PlainConsole(quiet=quiet, markup=False, highlight=False, emoji=False, soft_wrap=True)


class Progress:
    """Progress through one stage. `weights` says how long a fit of each scenario takes, relative to the others.

    Without a `title`, its start and its end are not announced.
    """

    def __init__(
        self, console: Console, title: str | None, fits: Mapping[str, int], weights: Mapping[str, float]
    ) -> None:
        self.console = console
        self.title = title
        self.weights = weights
        self.total, self.total_work = sum(fits.values()), sum(weights[name] * count for name, count in fits.items())
        self.done, self.work, self.failed = 0, 0.0, 0
        self._began = time.monotonic()
        self._next_line = FIRST_LINE_SECONDS
        self._first: tuple[float, float] | None = None  # time and work at the first result: start-up predicts nothing
        self._bar = Bar(
            BarColumn(bar_width=24), TextColumn("{task.description}", markup=False), console=console, transient=True
        )
        self._task = self._bar.add_task("", total=self.total_work)

    def __enter__(self) -> Self:
        if self.title is not None:
            self.console.print(f"Fitting {self.title}: {self.total:,} fits.")
        if self.console.is_interactive:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self.console.is_interactive:
            self._bar.stop()
        if self.title is not None:
            self.console.print(f"{self._counts()} in {_clock(time.monotonic() - self._began)}.")

    def advance(self, scenario: str, fits: int, failed: int) -> None:
        self.done += fits
        self.failed += failed
        self.work += fits * self.weights[scenario]
        self._first = self._first or (time.monotonic(), self.work)

    def show(self) -> None:
        now = time.monotonic()
        line = self._counts()
        if self._first and self.work > self._first[1]:
            pace = (now - self._first[0]) / (self.work - self._first[1])
            line += f", about {_clock(pace * max(0, self.total_work - self.work))} left"
        if self.console.is_interactive:
            self._bar.update(self._task, completed=self.work, description=line)
        elif now - self._began > self._next_line:
            self._next_line = LINE_SPACING * (now - self._began)
            self.console.print(line)

    def _counts(self) -> str:
        return f"{self.done:,} of {self.total:,} fits" + (f" ({self.failed:,} failed)" if self.failed else "")


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
