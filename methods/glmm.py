"""The glmm package."""

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from hlik import InputError, Model
from hlik.terms import effect_name
from methods import Estimates, register
from methods._peers import PEER_FAMILIES, as_table, by_code, collected_warnings, installed, peer_effects, status

if TYPE_CHECKING:
    import pandas as pd


def fit(formula: str, table: "pd.DataFrame", family: str) -> Any:
    """The fit with standard errors, and without the refits that its default tests would add."""
    import glmm

    return glmm.fit(table, formula, family, anova_test="Wald")


@register(
    "glmm",
    colour="#ddcc77",
    order=502,
    families=PEER_FAMILIES,
    slopes=True,
    default=False,
    cost=0.3,
    available=installed("glmm"),
    install="pip install glmm",
    revision=1,
)
def laplace(model: Model, rng: Generator) -> Estimates:
    """The glmm package, by the Laplace approximation."""
    if len(model.terms) > len(model.groups) or any(term.structure == "diagonal" for term in model.terms):
        raise InputError("The glmm package fits slopes only if they are correlated with an intercept, as in (x|g).")
    with collected_warnings() as warnings:
        found = fit(*as_table(model), str(model.family))
    names = peer_effects(model)
    sd: dict[str, float] = {}
    corr: dict[tuple[str, str], float] = {}
    ranef: dict[str, Any] = {}
    for position, block in enumerate(found.ranef_blocks):
        effects = [names[effect_name(block["group"], column)] for column in block["terms"]]
        spreads, correlations = found.stddev_corr(position)
        sd |= dict(zip(effects, spreads, strict=True))
        corr |= {(effects[i], effects[j]): correlations[i, j] for i, j in combinations(range(len(effects)), 2)}
        ranef |= dict(zip(effects, block["values"][np.argsort(np.array(block["levels"], dtype=int))].T, strict=True))
    return Estimates(
        coef=found.beta,
        se=found.se,
        sd=sd,
        sd_se=None if model.has_slopes else dict(zip(sd, found.stddev_se, strict=True)),
        corr=corr,
        ranef=by_code(model, ranef),
        status=status(found.converged, list(sd.values()), list(corr.values())),
        warnings=warnings,
        diagnostics={"loglik": found.loglik},
    )
