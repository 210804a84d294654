"""The posterior of a mixed model, by the No-U-Turn sampler."""

from hlik.estimators.nuts.estimator import solve
from hlik.estimators.nuts.posterior import Posterior
from hlik.estimators.nuts.sampler import compile_for, sample

__all__ = ["Posterior", "compile_for", "sample", "solve"]
