"""Whether a fit with `zero` or `dispersion` ever ends below glmmTMB's: python -m benchmarks.part_optima [MODELS]

There are so many models of each kind, all by the Laplace likelihood. Some have no extra zeros or an even spread, and
some have random effects in the part. Where glmmTMB does not converge, its value is shown but sets no bar: it has then
mostly climbed a pole of Laplace's approximation, where H is singular.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import hlik
from benchmarks.targets import SAME_LOGLIK
from methods._rscript import session
from methods._rsession import RError

SCRIPT = Path(__file__).with_suffix(".R")
FAMILIES = {
    "zero": ("poisson", "nbinom2", "nbinom1", "binomial", "poisson", "nbinom2", "betabinomial"),
    "dispersion": ("gaussian", "gamma", "nbinom2", "beta", "gaussian", "nbinom1", "student_t"),
}
RANDOM = ("(1|a)", "(1|a) + (1|b)", "(x|a)")
PARTS = ("~ 1", "~ z", "~ x + z", "~ f", "~ z + (1|a)")
TRIALS = 10


def simulate(part: str, seed: int) -> tuple[str, pd.DataFrame, str, str]:
    """The formula, the table, the family and the part's formula."""
    rng, family = np.random.default_rng([seed, len(part)]), FAMILIES[part][seed % 7]
    groups = rng.choice([10, 20, 40])
    rows = groups * rng.choice([6, 12, 25])
    a, b, (x, z) = np.arange(rows) % groups, rng.permutation(np.arange(rows) % 7), rng.normal(size=(2, rows))
    u = rng.normal(size=(4, groups)) * rng.choice([0.1, 0.4, 0.8], (4, 1))
    eta = rng.choice([0.0, 0.7, 1.5]) + 0.4 * x + u[0, a] + 0.5 * x * u[1, a] + u[2, b] / 2
    own = rng.choice([0.0, 0.5, 1.0]) * z + u[3, a]
    y = outcome(rng, family, eta, np.exp(own / 2) if part == "dispersion" else np.ones(rows))
    if part == "zero":
        y = y * rng.binomial(1, expit(rng.choice([0.0, 1.0, 2.0, 30.0]) - own))
    table = pd.DataFrame({"y": y, "x": x, "z": z, "f": np.array(list("pqr"))[np.digitize(z, [-0.5, 0.5])]})
    table = table.assign(a=pd.Categorical(a), b=pd.Categorical(b))
    left = f"cbind(y, {TRIALS} - y)" if family.endswith("binomial") else "y"
    return f"{left} ~ x + {RANDOM[seed % 3]}", table, family, PARTS[seed % 5]


def outcome(rng: np.random.Generator, family: str, eta: np.ndarray, spread: np.ndarray) -> np.ndarray:
    mean, risk, variance = np.exp(eta), expit(eta - 1), 0.3 * spread**2
    match family:
        case "gaussian" | "student_t":
            return eta + spread * rng.standard_t(4 if family == "student_t" else 1e6, len(eta))
        case "gamma":
            return rng.gamma(1 / variance, mean * variance)
        case "poisson":
            return rng.poisson(mean)
        case "nbinom2":
            return rng.poisson(rng.gamma(1 / variance, mean * variance))
        case "nbinom1":
            return rng.poisson(rng.gamma(mean / spread**2, spread**2))
        case "binomial":
            return rng.binomial(TRIALS, risk)
    share = rng.beta(3 * risk / variance, 3 * (1 - risk) / variance).clip(1e-6, 1 - 1e-6)
    return share if family == "beta" else rng.binomial(TRIALS, share)


def main(models: int = 100) -> int:
    warnings.simplefilter("ignore", hlik.FitWarning)
    rows = []
    for part in FAMILIES:
        for seed in range(models):
            formula, table, family, own = simulate(part, seed)
            description = f"{seed}: {family}, {formula}, {part} {own}, {len(table)} rows"
            keywords: dict = {part: own}
            ours = hlik.fit(formula, table, family, "agh1", **keywords)
            try:
                theirs = session(SCRIPT).call("laplace", formula, table, family, settings={"name": family, part: own})
                loglik, converged = (np.asarray(theirs[key].numbers).item() for key in ("loglik", "converged"))
            except RError as error:
                print(f"{description}: glmmTMB gave no fit. {error}", flush=True)
                loglik, converged = np.nan, False
            lead, peer = ours.loglik - loglik, "converged" if converged else "not_converged"
            rows.append((part, peer, ours.status, lead, lead < -SAME_LOGLIK, lead > SAME_LOGLIK))
            if lead < -SAME_LOGLIK or ours.status == "not_converged":
                print(f"{description}: {ours.status}, with a lead of {lead:.4f} on glmmTMB, {peer}", flush=True)
    table = pd.DataFrame(rows, columns=["part", "glmmTMB", "status", "lead", "below", "above"])
    print(pd.crosstab([table.part, table.glmmTMB], table.status))
    print(table.groupby(["part", "glmmTMB"]).agg({"below": "sum", "above": "sum", "lead": ["count", "min", "max"]}))
    return int(table.below[table.glmmTMB == "converged"].any())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
