"""Generalized linear mixed models by hierarchical likelihood, quadrature, iGLM and NUTS."""

from hlik.api import fit
from hlik.errors import FitWarning, InputError, NotEstimableError
from hlik.estimators import estimate
from hlik.model import Model
from hlik.result.fit import Fit
from hlik.result.storage import load
from hlik.solution import Solution

__all__ = ["Fit", "FitWarning", "InputError", "Model", "NotEstimableError", "Solution", "estimate", "fit", "load"]
