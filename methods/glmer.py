"""R's lme4."""

from functools import partial

from numpy.random import Generator

from hlik import Model
from methods import Estimates, register
from methods._peers import PEER_FAMILIES
from methods._rscript import SCRIPTS, r_estimates, r_install, r_installed, session

register_lme4 = partial(
    register,
    default=False,
    slopes=True,
    available=r_installed("lme4"),
    install=r_install("lme4"),
    warm_up=lambda model: session(SCRIPTS / "glmer.R"),
)


@register_lme4("glmer", colour="#999933", order=500, families=PEER_FAMILIES, cost=30, revision=3)
def glmer(model: Model, rng: Generator) -> Estimates:
    """lme4's glmer, by the Laplace approximation."""
    return r_estimates(model, "glmer.R", "laplace")


@register_lme4("lmer", colour="#666633", order=500, families=("gaussian",), cost=0.1, revision=1)
def lmer(model: Model, rng: Generator) -> Estimates:
    """lme4's lmer, by REML, with normal intervals."""
    return r_estimates(model, "glmer.R", "restricted")
