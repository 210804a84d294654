"""NUTS as one of the estimators: any model in, a `Solution` out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hlik.errors import NotEstimableError
from hlik.estimators.nuts.sampler import sample
from hlik.estimators.prepare.screening import alias_warning, independent_columns, named, screen
from hlik.model import Model
from hlik.solution import Solution


def solve(model: Model, method: str, announce: Callable[[str], object] = str, **options: Any) -> Solution:
    """NUTS on the columns that are not aliased. The weak priors keep a separated column finite."""
    kept, _ = independent_columns(model.X, np.arange(len(model.y)))
    names, aliased = named(model, kept), named(model, ~kept)
    reduced = replace(model, fixed=model.X[:, kept], names=names) if aliased else model
    posterior = sample(reduced, announce=announce, **options)
    solution = posterior.solution(method)
    coef, cov = np.full(len(kept), np.nan), np.full((len(kept), len(kept)), np.nan)
    coef[kept], cov[np.ix_(kept, kept)] = solution.coef, solution.cov
    warnings = list(alias_warning(model, ~kept))
    if (separated := ", ".join(_separated(reduced))) and posterior.target.priors.slope_precision > 0:
        warnings.append(f"Separation: only the prior bounds the estimate for {separated}.")
    elif separated:
        warnings.append(f"Separation: under a flat prior nothing bounds {separated}. Use priors='weak'.")
        solution = replace(solution, status="not_converged")
    return replace(solution, coef=coef, cov=cov, aliased=aliased, warnings=(*warnings, *solution.warnings))


def _separated(model: Model) -> tuple[str, ...]:
    try:
        with np.errstate(all="ignore"):
            return named(model, screen(model, model.distribution).separated)
    except NotEstimableError:
        return model.names
