"""Intervals, Wald tests and the tables of estimates."""
