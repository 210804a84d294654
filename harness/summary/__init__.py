"""Performance measures with Monte Carlo errors, from the fits in a results folder."""

from harness.summary.tables import FILES, Summary, load
from harness.summary.terminal import closing_table
from harness.summary.update import summarize

__all__ = ["FILES", "Summary", "closing_table", "load", "summarize"]
