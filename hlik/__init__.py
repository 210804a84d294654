"""Generalized linear mixed models by hierarchical likelihood, quadrature, iGLM and NUTS."""

from hlik.errors import FitWarning, InputError, NotEstimableError
from hlik.model import Model
from hlik.solution import Solution

__all__ = ["FitWarning", "InputError", "Model", "NotEstimableError", "Solution"]
