"""Simulated hospital visits: the paper's scenarios, users' own, and the synthetic cohort in `scenarios.cohort`."""

from scenarios.dataset import Dataset, Truth
from scenarios.scenario import Scenario
from scenarios.selection import builtin, select

__all__ = ["Dataset", "Scenario", "Truth", "builtin", "select"]
