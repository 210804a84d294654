"""Outcome distributions. JAX is imported only for those that need it."""

from hlik.families.base import Family
from hlik.families.closed_form import Logit, Poisson
from hlik.model import Model


def family_of(model: Model) -> Family:
    if model.family == "poisson":
        return Poisson()
    if model.family == "binomial" and model.link == "logit":
        return Logit()
    if callable(model.family):
        from hlik.families.automatic import Automatic

        # Traced anew for each fit, because the function may read variables that have changed since the last.
        return Automatic(model.family)
    from hlik.families.densities import built_in

    return built_in(model.family, model.link)
