"""The glmm package."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from hlik import Model
from methods import Estimates, register
from methods._peers import PEER_FAMILIES, as_table, by_code, by_factor, collected_warnings, installed, status


def fit(formula: str, table: pd.DataFrame, family: str) -> Any:
    """The fit with standard errors, and without the refits that its default tests would add."""
    import glmm

    return glmm.fit(table, formula, family, anova_test="Wald")


@register(
    "glmm",
    colour="#ddcc77",
    order=502,
    families=PEER_FAMILIES,
    default=False,
    cost=0.3,
    available=installed("glmm"),
    install="pip install glmm",
    revision=1,
)
def laplace(model: Model, rng: Generator) -> Estimates:
    """The glmm package, by the Laplace approximation."""
    with collected_warnings() as warnings:
        found = fit(*as_table(model), str(model.family))
    sd = np.sqrt(np.ravel(found.varcorr))
    names = list(model.groups)
    ranef = {
        names[int(block["group"][1:])]: block["values"][np.argsort(np.array(block["levels"], dtype=int)), 0]
        for block in found.ranef_blocks
    }
    return Estimates(
        coef=found.beta,
        se=found.se,
        sd=by_factor(model, sd),
        sd_se=by_factor(model, found.stddev_se),
        ranef=by_code(model, ranef),
        status=status(found.converged, sd),
        warnings=warnings,
        diagnostics={"loglik": found.loglik},
    )
