"""The compiled functions of `special`, imported on first use, so that a family's file can be read without Numba."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    globals()[name] = value = getattr(import_module("hlik.families.special"), name)
    return value
