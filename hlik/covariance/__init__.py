"""The covariance structures of a term. A new one is a file here, with its name in `BY_NAME`."""

from hlik.covariance.autoregressive import Autoregressive, HeterogeneousAutoregressive
from hlik.covariance.base import Structure, VarianceScale
from hlik.covariance.compound_symmetry import CompoundSymmetry, HomogeneousCompoundSymmetry
from hlik.covariance.diagonal import Diagonal
from hlik.covariance.identity import ScaledIdentity
from hlik.covariance.ornstein_uhlenbeck import OrnsteinUhlenbeck
from hlik.covariance.toeplitz import HomogeneousToeplitz, Toeplitz
from hlik.covariance.unstructured import Unstructured

BY_NAME: dict[str, type[Structure]] = {
    "scalar": Diagonal,
    "diagonal": Diagonal,
    "unstructured": Unstructured,
    "homdiag": ScaledIdentity,
    "cs": CompoundSymmetry,
    "homcs": HomogeneousCompoundSymmetry,
    "ar1": Autoregressive,
    "hetar1": HeterogeneousAutoregressive,
    "toep": Toeplitz,
    "homtoep": HomogeneousToeplitz,
    "ou": OrnsteinUhlenbeck,
}
# What lme4's hom = FALSE and hom = TRUE choose between: an SD for each effect, or one for all.
BY_HOM = (("diagonal", "homdiag"), ("cs", "homcs"), ("hetar1", "ar1"), ("toep", "homtoep"))

__all__ = ["BY_NAME", "Diagonal", "Structure", "VarianceScale"]
