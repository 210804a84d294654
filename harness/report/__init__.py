"""Figures, verdicts and the HTML page, drawn from a results folder's summary tables."""
