"""Whether a slope model's fit ever ends below lme4's or glmmTMB's: python -m benchmarks.slope_optima [MODELS]

The models are small, and two in three have a covariance that is singular or nearly so. Gaussian ones are compared with
lmer by REML, and all others by the Laplace likelihood.
"""

import sys

import numpy as np
import pandas as pd

import hlik
from benchmarks.generators import OUTCOMES
from benchmarks.targets import SAME_LOGLIK
from hlik.formula import build
from methods._rscript import r_estimates
from methods._rsession import RError

FAMILIES = ("gaussian", "poisson", "gaussian", "binomial")
RANDOM = ("(x|a)", "(x||a)", "(x + z|a)", "(x|a) + (1|b)", "(x|a) + (x|b)", "(1|a) + (x + z|b)", "(f|a)")


def simulate(seed: int) -> tuple[str, hlik.Model]:
    rng, family, random = np.random.default_rng(seed), FAMILIES[seed % 4], RANDOM[seed % 7]
    groups = rng.choice([8, 15, 30])
    rows = groups * rng.choice([6, 10, 16])
    table = pd.DataFrame({"a": np.arange(rows) % groups, "b": rng.permutation(np.arange(rows) % 7)})
    Z = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    eta = 0.3 + 0.4 * Z[:, 1]
    for codes in (table.a, table.b):
        root = 0.35 * rng.normal(size=(3, 3)) * [1, *[(1.0, 0.1, 0.0)[seed % 3]] * 2]
        eta += np.einsum("ij,ij->i", Z, (rng.normal(size=(groups, 3)) @ root.T)[codes])
    table = table.assign(x=Z[:, 1], z=Z[:, 2], f=np.array(list("pqr"))[np.digitize(Z[:, 2], [-0.5, 0.5])])
    model = build(f"y ~ x + {random}", table.assign(y=OUTCOMES[family](rng, eta)), family=family).model
    return f"{seed}: {family}, {random}, {rows} rows", model


def main(models: int = 200) -> int:
    rows = []
    for seed in range(models):
        description, model = simulate(seed)
        of_lme4 = ("hl01", "restricted") if model.family == "gaussian" else ("agh1", "laplace")
        for script, (method, function) in {"glmer.R": of_lme4, "glmmtmb.R": ("agh1", "laplace")}.items():
            ours = hlik.estimate(model, method)
            try:
                lead = ours.loglik - r_estimates(model, script, function).diagnostics["loglik"]
            except RError as error:
                print(f"{description}: {script} gave no fit. {error}", flush=True)
                lead = np.nan
            rows.append((script.removesuffix(".R"), ours.status, lead, lead < -SAME_LOGLIK, lead > SAME_LOGLIK))
            if lead < -SAME_LOGLIK:
                print(f"{description}: {-lead:.4f} below {script}", flush=True)
    table = pd.DataFrame(rows, columns=["peer", "status", "lead", "below", "above"])
    print(pd.crosstab(table.peer, table.status))
    print(table.groupby("peer").agg({"below": "sum", "above": "sum", "lead": ["count", "min", "max"]}))
    return int(table.below.any())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
