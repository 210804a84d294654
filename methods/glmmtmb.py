"""R's glmmTMB."""

from numpy.random import Generator

from hlik import Model
from methods import Estimates, register
from methods._peers import PEER_FAMILIES
from methods._rscript import SCRIPTS, r_estimates, r_install, r_installed, session


@register(
    "glmmTMB",
    colour="#aa4499",
    order=501,
    families=(*PEER_FAMILIES, "gaussian"),
    slopes=True,
    default=False,
    cost=5,
    available=r_installed("glmmTMB"),
    install=r_install("glmmTMB"),
    warm_up=lambda model: session(SCRIPTS / "glmmtmb.R"),
    revision=1,
)
def glmmtmb(model: Model, rng: Generator) -> Estimates:
    """glmmTMB, by the Laplace approximation."""
    return r_estimates(model, "glmmtmb.R", "laplace")
