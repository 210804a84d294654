"""Figures, verdicts and the HTML page, drawn from a results folder's summary tables."""

from harness.report.page import draw

__all__ = ["draw"]
