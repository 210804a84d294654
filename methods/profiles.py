"""The profile intervals of `hl11` and `agh1`, to set beside those of `pagh`.

These entries give no estimates, so they are scored for coverage and enter no comparison of errors. `hl01` has none: its
coefficients maximize no likelihood of the data, and `Fit.confint` gives it the profile of `hl11`.
"""

import math

from numpy.random import Generator

import hlik
from hlik.parameters import sd_name
from methods import Estimates, register
from methods._engine import Compilation, served_by
from methods._intervals import interval_fields

FAILED = "The search for a profile limit failed, so the interval ends at the estimate on that side."


def profile_of(model: hlik.Model, method: str) -> Estimates:
    """A coefficient's or an SD's limit that is not found is put at the estimate, which cannot raise the coverage."""
    from hlik.estimators.profile import estimate_with_profile

    solution, found = estimate_with_profile(model, method)
    if not found:
        return Estimates(status=solution.status)

    estimates = dict(zip(model.names, solution.coef, strict=True))
    estimates |= {sd_name(effect): value for effect, value in solution.sd.items()}
    limits = dict(found)
    failed = [name for name in estimates if any(map(math.isnan, found.get(name, ())))]
    for name in failed:
        lower, upper = sorted(estimates[name] if math.isnan(limit) else limit for limit in found[name])
        limits[name] = lower, upper
    return Estimates(
        **interval_fields(limits, model.names, model.effects),
        status=solution.status,
        warnings=[FAILED] if failed else [],
    )


def _register(method: str, label: str, colour: str, order: float) -> None:
    def fit(model: hlik.Model, rng: Generator) -> Estimates:
        return profile_of(model, method)

    fit.__doc__ = f"The profile intervals of {label}, without its estimates."
    register(
        f"{method}-profile",
        label=f"{label} profile",
        colour=colour,
        order=order,
        default=False,
        cost=0.2,
        warm_up=Compilation(method),
        revision=1,
        **served_by(method),
    )(fit)


_register("hl11", "HL(1,1)", "#004466", 10.5)
_register("agh1", "AGH1", "#803800", 101.5)
