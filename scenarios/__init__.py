"""What a study simulates: a user's generators, scenarios from a fit, and the paper's hospital visits."""

from scenarios.dataset import Dataset, Truth
from scenarios.generators import generator
from scenarios.pilot import from_fit
from scenarios.scenario import Scenario
from scenarios.selection import builtin, select

__all__ = ["Dataset", "Scenario", "Truth", "builtin", "from_fit", "generator", "select"]
