"""The functions that a formula may call."""

from hlik.formula.functions.registry import FUNCTIONS

__all__ = ["FUNCTIONS"]
