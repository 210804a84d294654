"""Outcome distributions. Looking one up imports neither Numba nor JAX."""

import pkgutil
from collections.abc import Callable
from importlib import import_module

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.families import builtin
from hlik.families.base import Family
from hlik.families.custom import Custom, LogDensity
from hlik.families.links import LINKS
from hlik.families.synonyms import BINOMIAL_LINKS, family_advice

__all__ = ["FAMILIES", "Family", "LogDensity", "find_family", "saved_family"]


def _discover() -> dict[str, dict[str, Family]]:
    found: dict[str, dict[str, Family]] = {}
    for module in pkgutil.iter_modules(builtin.__path__, f"{builtin.__name__}."):
        for family in import_module(module.name).FAMILIES:
            found.setdefault(family.name, {})[family.link.name] = family
    return found


FAMILIES = _discover()  # by name, then by link; the first link is the default


def find_family(family: str | LogDensity, link: str | None = None) -> Family:
    """The family with this name, or with this JAX log-density."""
    if isinstance(family, str):
        if family not in FAMILIES:
            raise InputError(f"Unknown family {family!r}. {family_advice(family, FAMILIES)}")
    elif isinstance(family, type) or not callable(family):  # such as those of statsmodels
        kind = family.__name__ if isinstance(family, type) else type(family).__name__
        raise InputError(f"The family must be a name or a log-density, not {kind}. {family_advice(kind, FAMILIES)}")
    links = list(LINKS if callable(family) else FAMILIES[family])
    if link is not None and link not in links:
        raise InputError(f"The link {link!r} is not available for this family. Choose from {', '.join(links)}.")
    link = link or links[0]
    return Custom(family, LINKS[link]) if callable(family) else FAMILIES[family][link]


def carried_link(link: str, old: str | LogDensity, new: str) -> str | None:
    """The link of a model that changes its family, or None for the usual one.

    The log link of a Poisson model says nothing of what a binomial one should have. A choice of latent error does.
    """
    family = FAMILIES.get(new, {}).get(link)
    return link if new == old or (family is not None and is_latent_link(link, family)) else None


def is_latent_link(link: str, family: Family) -> bool:
    """Whether it chooses the error of a latent variable, in place of the logistic one."""
    return link in BINOMIAL_LINKS and (family.takes_trials or family.is_ordinal)


def saved_family(
    name: str, link: str, mean: Callable[[Floats, Floats], Floats] | None = None, parameter_names: tuple[str, ...] = ()
) -> Family:
    """The family that had this `name`. Of a user's log-density, only what the other arguments give is left."""
    if name in FAMILIES:
        return find_family(name, link)
    family = Custom(_not_saved, LINKS[link], mean)
    family.name, family.parameter_names = name, parameter_names
    return family


def _not_saved(y: float, eta: float) -> float:
    raise InputError("A saved fit does not keep a family that was given as a function. Fit the model again.")
