"""Performance measures with Monte Carlo errors, from the fits in a results folder."""

from harness.summary.closing import closing_table
from harness.summary.tables import FILES, Summary, load
from harness.summary.update import summarize

__all__ = ["FILES", "Summary", "closing_table", "load", "summarize"]
