"""R's lme4."""

from numpy.random import Generator

from hlik import Model
from methods import Estimates, register
from methods._peers import PEER_FAMILIES
from methods._rscript import r_estimates, r_install, r_installed


@register(
    "glmer",
    colour="#999933",
    order=500,
    families=PEER_FAMILIES,
    default=False,
    cost=30,
    available=r_installed("lme4"),
    install=r_install("lme4"),
    revision=1,
)
def glmer(model: Model, rng: Generator) -> Estimates:
    """lme4's glmer, by the Laplace approximation."""
    return r_estimates(model, "glmer.R", "laplace")
