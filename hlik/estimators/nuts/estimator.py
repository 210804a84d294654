"""NUTS as one of the estimators: any model in, a `Solution` out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.errors import NotEstimableError
from hlik.estimators.nuts.sampler import sample
from hlik.estimators.prepare.screening import alias_warning, independent_columns, named, screen
from hlik.model import Model
from hlik.solution import JointCovariance, Solution


def solve(model: Model, method: str, announce: Callable[[str], object] = str, **options: Any) -> Solution:
    """NUTS on the columns that are not aliased. The weak priors keep a separated column finite."""
    kept, _ = independent_columns(model.X, np.arange(len(model.y)))
    names, aliased = named(model, kept), named(model, ~kept)
    reduced = replace(model, fixed=model.X[:, kept], names=names) if aliased else model
    posterior = sample(reduced, announce=announce, **options)
    solution = posterior.solution(method)
    assert solution.joint_cov is not None
    others, coef = solution.joint_cov.labels[len(names) :], np.full(len(kept), np.nan)
    coef[kept] = solution.coef
    joint_cov = _with_gaps(solution.joint_cov.matrix, np.append(kept, np.ones(len(others), dtype=bool)))
    warnings = list(alias_warning(model, ~kept))
    if (separated := ", ".join(_separated(reduced))) and posterior.target.priors.slope_precision > 0:
        warnings.append(f"Separation: only the prior bounds the estimate for {separated}.")
    elif separated:
        warnings.append(f"Separation: under a flat prior nothing bounds {separated}. Use priors='weak'.")
        solution = replace(solution, status="not_converged")
    return replace(
        solution,
        coef=coef,
        cov=_with_gaps(solution.cov, kept),
        joint_cov=JointCovariance((*model.names, *others), joint_cov),
        aliased=aliased,
        warnings=(*warnings, *solution.warnings),
    )


def _with_gaps(covariance: Floats, kept: Mask) -> Floats:
    whole = np.full((len(kept), len(kept)), np.nan)
    whole[np.ix_(kept, kept)] = covariance
    return whole


def _separated(model: Model) -> tuple[str, ...]:
    try:
        with np.errstate(all="ignore"):
            return named(model, screen(model, model.distribution).separated)
    except NotEstimableError:
        return model.names
