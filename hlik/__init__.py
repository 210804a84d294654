"""Generalized linear mixed models by hierarchical likelihood, quadrature, iGLM and NUTS."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hlik.errors import FitWarning, InputError, NotEstimableError
from hlik.model import Model
from hlik.parts import Part
from hlik.solution import Solution
from hlik.terms import Term

if TYPE_CHECKING:
    from hlik.api import compare, fit
    from hlik.estimators import estimate
    from hlik.result.fit import Fit, load

__all__ = [
    "Fit",
    "FitWarning",
    "InputError",
    "Model",
    "NotEstimableError",
    "Part",
    "Solution",
    "Term",
    "compare",
    "estimate",
    "fit",
    "load",
]

# Imported on first use: a study's worker needs no pandas, and a program that only builds models needs no Numba.
_HOMES = {"fit": "api", "compare": "api", "estimate": "estimators", "Fit": "result.fit", "load": "result.fit"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"hlik.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'hlik' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
