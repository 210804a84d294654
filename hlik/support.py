"""Which models each method, solver and special path serves. The refusals and the manual's table come from here.

It needs no compiled code, so a study can plan with it, and a loaded fit can ask about its method.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from hlik.errors import InputError, did_you_mean, listed
from hlik.families import Family
from hlik.families.compiled import Compiled
from hlik.features import (
    CATEGORIES,
    DISPERSION_PART,
    OTHER_DISTRIBUTIONS,
    PART_EFFECTS,
    PATTERNS,
    PLAIN_SLOPES,
    RESIDUAL_COVARIANCE,
    SLOPES,
    SMOOTHS,
    WEIGHTS,
    WIDE_LARGEST_FACTOR,
    WIDER_ROWS,
    Feature,
    Support,
)
from hlik.model import Model
from hlik.parameters import DISPERSION

MAX_NODES = 100


def _is_canonical(family: Family) -> bool:
    return family.is_canonical and not family.parameter_names


def _can_be_sampled(family: Family) -> bool:
    """NUTS calls the family's compiled loop, and has a prior for one dispersion that may be any positive number."""
    is_compiled = isinstance(family, Compiled) and family.can_be_sampled
    return is_compiled and family.parameter_names in ((), (DISPERSION,)) and not family.ranges


# The engine.
QUADRATURE = Support(features=WIDER_ROWS | {WEIGHTS, SLOPES, SMOOTHS, OTHER_DISTRIBUTIONS}, every_structure=True)
LAPLACE = replace(QUADRATURE, features=QUADRATURE.features | {WIDE_LARGEST_FACTOR, RESIDUAL_COVARIANCE})
# The iterative solver is made for the layout of the model's own rows, which other distributions add to.
SOLVERS = {
    "dense": LAPLACE,
    "sparse": LAPLACE,
    "iterative": replace(LAPLACE, features=LAPLACE.features - {OTHER_DISTRIBUTIONS}),
}
EXACT_SOLVERS = ("dense", "sparse")

# Special paths. A model that one does not serve takes the general path.
LINEAR = Support(  # h is quadratic and W constant: Laplace's method is exact, and the rows become cross-products
    families=lambda family: family.is_linear,
    features=frozenset({WEIGHTS, SLOPES, WIDE_LARGEST_FACTOR, RESIDUAL_COVARIANCE}),
    every_structure=True,
)
# The same, but W varies with the parameters, or the coefficients have a penalty.
QUADRATIC = replace(LINEAR, features=LINEAR.features | {DISPERSION_PART, SMOOTHS})
LINEAR_HESSIAN = Support(families=LINEAR.families, features=PLAIN_SLOPES | PATTERNS | {WEIGHTS, RESIDUAL_COVARIANCE})
EXACT_HESSIAN = Support(features=WIDER_ROWS - {PART_EFFECTS} | {WEIGHTS, SMOOTHS})
TWO_FACTOR_QUADRATURE = Support(features=frozenset({WEIGHTS, SMOOTHS}))
REPEATED_GROUPS = Support(features=frozenset({WEIGHTS, CATEGORIES, SMOOTHS}))
POOLED_RATES = Support(families=lambda family: family.pools_by_rate, features=frozenset({SMOOTHS}))
POOLED_TRIALS = Support(families=lambda family: family.pools_by_trials, features=frozenset({SMOOTHS}))

# It needs the derivatives of the rows' covariance by each parameter.
KENWARD_ROGER = LINEAR_HESSIAN


class Route(NamedTuple):
    """Models that a method serves, and the solvers that it can use for them."""

    support: Support
    solvers: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """All that is known of a method but how to run it."""

    name: str
    routes: tuple[Route, ...]  # the first serves the most families
    maximum_likelihood: str = "agh1"  # the method that maximizes the likelihood on which this one rests
    maximizes_loglik: bool = False  # whether its estimates maximize the log-likelihood that it reports
    is_two_stage: bool = False  # θ comes from the restricted likelihood, and then β with θ held
    has_joint_mode: bool = False  # β maximizes h, and not an integral of it
    is_penalized: bool = False  # then profile intervals are part of its definition
    is_sampler: bool = False
    has_df: bool = False  # Satterthwaite's, in every family

    def serves(self, family: Family, features: Mapping[Feature, str]) -> bool:
        return any(route.support.serves(family, features) for route in self.routes)

    def check(self, model: Model) -> None:
        """Refuse a model that it does not serve, and name methods that do."""
        family, features = model.distribution, model.features
        if self.serves(family, features):
            return
        able = [other.name for other in ESTIMATORS.values() if other.serves(family, features)]
        advice = f"Use {' or '.join(able[:2])}." if able else "No other method serves it."
        title = "NUTS" if self.is_sampler else f"The method {self.name}"
        supports = (route.support for route in self.routes)
        nearest = min(supports, key=lambda one: (not one.families(family), len(one.lacks(features))))
        raise InputError(f"{refusal(title, nearest, family, features)} {advice}")

    def allows_iterative(self, model: Model, requested: str | None) -> bool:
        """Whether that solver may be chosen. Refuses a `requested` one that cannot be."""
        family, features = model.distribution, model.features
        own = {name for route in self.routes if route.support.serves(family, features) for name in route.solvers}
        if requested is not None and requested not in own:
            raise InputError(NEEDS_EXACT)
        for name in EXACT_SOLVERS if requested is None else [requested]:
            if not SOLVERS[name].serves(family, features):
                raise InputError(refusal(f"The {name} solver", SOLVERS[name], family, features))
        return "iterative" in own and SOLVERS["iterative"].serves(family, features)


def refusal(title: str, support: Support, family: Family, features: Mapping[Feature, str], verb: str = "fit") -> str:
    """A sentence on why a path does not serve a model. `features` is as in `Model`."""
    if not support.families(family):
        link = f" with the {family.link.name} link" if family.name in support.links else ""
        return f"{title} serves only the families {support.families_text}, and not {family.name}{link}."
    feature = support.lacks(features)[0]
    where = f" ({features[feature]})" if features[feature] else ""
    needs = f" It needs {feature.instead}." if feature.instead else ""
    return f"{title} cannot {verb} this model, which has {feature.text}{where}.{needs}"


_BY_LAPLACE = (Route(LAPLACE, tuple(SOLVERS)),)
_BY_QUADRATURE = Route(QUADRATURE, EXACT_SOLVERS), Route(QUADRATIC, tuple(SOLVERS))
# The penalty and the small-sample errors take each variance to be a parameter of its own.
_BY_PENALTY = (
    Route(Support(features=PLAIN_SLOPES - {WIDE_LARGEST_FACTOR} | WIDER_ROWS | {WEIGHTS, SMOOTHS}), EXACT_SOLVERS),
    Route(
        Support(families=LINEAR.families, features=PLAIN_SLOPES | {WEIGHTS, DISPERSION_PART, SMOOTHS}), EXACT_SOLVERS
    ),
)
_BY_IGLM = (
    Route(Support(families=_is_canonical, features=frozenset({WEIGHTS, SMOOTHS, OTHER_DISTRIBUTIONS})), EXACT_SOLVERS),
)
_BY_NUTS = (Route(Support(families=_can_be_sampled, features=PLAIN_SLOPES | {WEIGHTS}), ()),)

AGH = Estimator(name="aghK", routes=_BY_QUADRATURE, maximizes_loglik=True)  # stands for agh2 to agh100
# A refusal names the first two that serve the model.
ESTIMATORS = {
    estimator.name: estimator
    for estimator in (
        Estimator(name="hl11", routes=_BY_LAPLACE, is_two_stage=True, has_df=True),
        Estimator(name="agh1", routes=_BY_LAPLACE, maximizes_loglik=True),
        Estimator(name="hl01", routes=_BY_LAPLACE, is_two_stage=True, has_joint_mode=True, maximizes_loglik=True),
        Estimator(name="hl11-3", routes=_BY_LAPLACE, is_two_stage=True, has_df=True),
        Estimator(name="agh0", routes=_BY_LAPLACE, has_joint_mode=True),
        Estimator(name="pagh", routes=_BY_PENALTY, maximum_likelihood="agh25", is_penalized=True, has_df=True),
        Estimator(name="iglm", routes=_BY_IGLM, has_joint_mode=True),
        Estimator(name="iglm1", routes=_BY_IGLM),
        Estimator(name="nuts", routes=_BY_NUTS, is_sampler=True),
        Estimator(name="nuts-mode", routes=_BY_NUTS, is_sampler=True),
    )
}
NEEDS_EXACT = "This method needs an exact solver. The iterative one serves {}.".format(
    listed(name for name, estimator in ESTIMATORS.items() if "iterative" in estimator.routes[0].solvers)
)


def find_estimator(name: str) -> Estimator:
    if isinstance(name, str) and name in ESTIMATORS:
        return ESTIMATORS[name]
    if not (isinstance(name, str) and (nodes := quadrature_nodes(name))):
        raise InputError(f"Unknown method {name!r}. {did_you_mean(str(name), [*ESTIMATORS, 'agh9', 'agh25'])}")
    if nodes > MAX_NODES:
        raise InputError(f"The method {name} asks for too many nodes: the limit is agh{MAX_NODES}.")
    return replace(AGH, name=name, maximum_likelihood=name)


def quadrature_nodes(name: str) -> int:
    """The K of a name aghK, or else 0."""
    found = re.fullmatch(r"agh([1-9][0-9]{0,8})", name)
    return int(found[1]) if found else 0


def check_solver(method: str, solver: str | None) -> None:
    """Refuse one that is wrong whatever the model is."""
    if solver is not None and find_estimator(method).is_sampler:
        raise InputError(f"The method {method} takes no option 'solver'.")
    if solver not in (None, *SOLVERS):
        raise InputError(f"Unknown solver {solver!r}. {did_you_mean(str(solver), SOLVERS)}")
