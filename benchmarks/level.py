"""How often the default p-value rejects a true null between clusters: `python -m benchmarks.level`.

Half the clusters are treated, and the treatment does nothing. A binary cluster has the log odds −1 + u, and a Poisson
row the log rate −1 + u. Every method is given the same data sets, and more replicates add to those of a shorter run.
A fit that does not converge counts as a rejection.
"""

import argparse
from itertools import product

import numpy as np
from joblib import Parallel, delayed
from scipy import special

import hlik
from hlik.arrays import Floats
from hlik.satterthwaite import coefficient_p_values

DESIGNS = tuple(product(("binomial", "poisson"), (8, 12, 20), (0.1, 0.5, 1.0)))  # family, clusters, SD
LEVEL = 0.05
BAND = 0.035, 0.065
BAND_SD = 0.5  # the band's lower end is asked for at this SD alone


def trial(rng: np.random.Generator, family: str, clusters: int, size: int, sd: float) -> hlik.Model:
    cluster = np.arange(clusters).repeat(size)
    eta = -1 + rng.normal(0, sd, clusters)[cluster]
    y = rng.binomial(1, special.expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta))
    return hlik.Model(y, np.column_stack([np.ones(len(y)), cluster % 2]), {"cluster": cluster}, family)


def rejects(model: hlik.Model, method: str) -> bool:
    solution = hlik.estimate(model, method, threads=1)
    return solution.status == "not_converged" or bool(coefficient_p_values(solution)[1] < LEVEL)


def rejection_rates(design: int, methods: list[str], replicates: int, size: int) -> Floats:
    family, clusters, sd = DESIGNS[design]
    rng = np.random.default_rng(design)
    models = (trial(rng, family, clusters, size, sd) for _ in range(replicates))
    return np.mean([[rejects(model, method) for method in methods] for model in models], axis=0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", default="hl11,pagh")
    parser.add_argument("--replicates", type=int, default=5000)
    parser.add_argument("--size", type=int, default=30, help="rows in a cluster")
    arguments = parser.parse_args()
    methods = arguments.methods.split(",")
    tasks = (delayed(rejection_rates)(k, methods, arguments.replicates, arguments.size) for k in range(len(DESIGNS)))
    print(f"{'family':<10}{'clusters':>9}{'SD':>5}", *(f"{method:>8} " for method in methods))
    missed = 0
    for (family, clusters, sd), rates in zip(DESIGNS, Parallel(-1, return_as="generator")(tasks), strict=True):
        outside = (rates > BAND[1]) | ((rates < BAND[0]) & (sd == BAND_SD))
        missed += int(outside.sum())
        cells = (f"{rate:8.1%}{'*' if out else ' '}" for rate, out in zip(rates, outside, strict=True))
        print(f"{family:<10}{clusters:>9}{sd:>5}", *cells, flush=True)
    print(
        f"Monte Carlo error {np.sqrt(LEVEL * (1 - LEVEL) / arguments.replicates):.1%}. {missed} outside the band (*)."
    )
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
