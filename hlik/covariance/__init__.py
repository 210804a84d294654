"""The covariance structures of a term. A new one is a file here, with its name in `BY_NAME`."""

from hlik.covariance.base import Structure, VarianceScale
from hlik.covariance.diagonal import Diagonal
from hlik.covariance.unstructured import Unstructured

BY_NAME: dict[str, type[Structure]] = {"scalar": Diagonal, "diagonal": Diagonal, "unstructured": Unstructured}

__all__ = ["BY_NAME", "Diagonal", "Structure", "VarianceScale"]
