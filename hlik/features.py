"""What a model may have beside a family and random intercepts, and the form in which a path says what it serves.

A model states all its features, and a path lists those that it serves. So a new feature is refused everywhere, until
someone who has checked a path adds it to that path's list.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from hlik.covariance import BY_NAME
from hlik.covariance.patterned import Patterned
from hlik.errors import listed
from hlik.families import FAMILIES, Family


class Feature(NamedTuple):
    name: str
    text: str  # as in "The model has ..."
    is_structure: bool = False
    instead: str = ""  # what a path that lacks it needs


def structure_feature(name: str) -> Feature:
    """That of a term with several effects, whose covariance has this structure."""
    return Feature(name, f"the covariance structure {name}", is_structure=True)


WEIGHTS = Feature("weights", "weights")
SLOPES = Feature("slopes", "random slopes", instead="random intercepts, and takes no other term")
WIDE_LARGEST_FACTOR = Feature("wide", "several effects in its largest factor", instead="that factor to have one effect")
ZERO_PART = Feature("zero", "a predictor for the zeros")
DISPERSION_PART = Feature("dispersion", "a predictor for the dispersion")
PART_EFFECTS = Feature("part effects", "random effects outside the mean")
CATEGORIES = Feature("categories", "an ordinal outcome")
TIMES = Feature("times", "a time to an event as its outcome")
RESIDUAL_COVARIANCE = Feature("residual covariance", "correlated residuals")
OTHER_DISTRIBUTIONS = Feature("ranef_family", "random effects that are not normal")
SMOOTHS = Feature("smooths", "a smooth term")
# What a model has when its rows need more than one outcome and one predictor.
WIDER_ROWS = frozenset({ZERO_PART, DISPERSION_PART, PART_EFFECTS, CATEGORIES, TIMES})
DIAGONAL = structure_feature("diagonal")
UNSTRUCTURED = structure_feature("unstructured")
PLAIN_SLOPES = frozenset({SLOPES, WIDE_LARGEST_FACTOR, DIAGONAL, UNSTRUCTURED})  # all that (x|g) and (x||g) can bring
PATTERNS = frozenset(structure_feature(name) for name, kind in BY_NAME.items() if issubclass(kind, Patterned))


def feature_named(name: str) -> Feature:
    known = WEIGHTS, SLOPES, WIDE_LARGEST_FACTOR, RESIDUAL_COVARIANCE, OTHER_DISTRIBUTIONS, SMOOTHS, *WIDER_ROWS
    return next((feature for feature in known if feature.name == name), structure_feature(name))


def every_family(family: Family) -> bool:
    return True


@dataclass(frozen=True, kw_only=True)
class Support:
    """The models that a path serves. By default, random intercepts without weights."""

    families: Callable[[Family], bool] = every_family
    features: frozenset[Feature] = frozenset()
    every_structure: bool = False  # the path knows a covariance only through `Structure`, so any will do

    def lacks(self, features: Iterable[Feature]) -> list[Feature]:
        """Those among them that it does not serve."""
        return [one for one in features if not (one in self.features or (one.is_structure and self.every_structure))]

    def serves(self, family: Family, features: Iterable[Feature]) -> bool:
        return self.families(family) and not self.lacks(features)

    @property
    def links(self) -> dict[str, list[str]]:
        """The named families that it serves, each with the links under which it does."""
        served = {name: [link for link in links if self.families(links[link])] for name, links in FAMILIES.items()}
        return {name: links for name, links in served.items() if links}

    @property
    def families_text(self) -> str:
        return listed(
            name if len(links) == len(FAMILIES[name]) else f"{name} ({' or '.join(links)} link)"
            for name, links in self.links.items()
        )
