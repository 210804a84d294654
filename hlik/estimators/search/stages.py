"""The clock of a fit: seconds by stage, and a line of progress on standard error."""

import sys
from time import perf_counter

from hlik.jit.policy import has_terminal

QUIET_SECONDS = 2.0  # with progress=None, a shorter fit shows nothing
REDRAW_SECONDS, PLAIN_SECONDS = 0.2, 10.0


class Stages:
    def __init__(self, method: str, progress: bool | None) -> None:
        self.timings: dict[str, float] = {}
        self.passes = 0
        self.is_wanted = bool(progress)
        self._method = method
        self._redraws = has_terminal()
        self._stage = "setup"
        self._began = self._stage_began = perf_counter()
        self._shown = False
        delay = {True: 0.0, False: float("inf"), None: QUIET_SECONDS if self._redraws else float("inf")}[progress]
        self._show_from = self._next_line = self._began + delay

    def begin(self, stage: str) -> None:
        """End the current stage. A stage that is entered again goes on adding up."""
        now = perf_counter()
        self.timings[self._stage] = self.timings.get(self._stage, 0.0) + now - self._stage_began
        self._stage, self._stage_began, self._next_line = stage, now, self._show_from

    def count_pass(self) -> None:
        self.passes += 1
        if perf_counter() >= self._next_line:
            self._show(f"{self._stage}, pass {self.passes} over the data")

    def announce(self, activity: str) -> None:
        """Show a stage that is known to be long, and cannot report while it runs."""
        if self._show_from < float("inf"):
            self._show(activity)

    def finish(self) -> None:
        self.begin("")
        if self._shown and self._redraws:
            print(f"\r{'':78}\r", end="", file=sys.stderr, flush=True)

    def _show(self, activity: str) -> None:
        now = perf_counter()
        line = f"hlik {self._method}: {activity}, {now - self._began:.0f} s"
        print(f"\r{line:<78}" if self._redraws else line + "\n", end="", file=sys.stderr, flush=True)
        self._next_line, self._shown = now + (REDRAW_SECONDS if self._redraws else PLAIN_SECONDS), True
