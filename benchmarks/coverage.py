"""How often the 95% intervals of what follows a fit hold the truth: `python -m benchmarks.coverage`.

Every replicate counts, and an interval that is missing counts as a miss. More replicates add to those of a
shorter run. Where a replicate has several intervals, as of its facilities, the figure is their mean.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import hlik
from hlik.arrays import Floats
from scenarios import cohort

Generator = np.random.Generator
Hits = dict[str, float]

BAND, CURVE_BAND = (0.93, 0.97), (0.92, 1.0)
NODES, WEIGHTS = special.roots_hermitenorm(60)


def holds(table: pd.DataFrame, truth: Floats | float, prefix: str = "") -> float:
    return float(((table[f"{prefix}lower"] <= truth) & (truth <= table[f"{prefix}upper"])).mean())


def marginal_risk(eta: Floats, sd: float) -> Floats:
    return special.expit(eta[:, None] + sd * NODES) @ WEIGHTS / WEIGHTS.sum()


def risk_difference(rng: Generator, clusters: int, size: int, sd: float, method: str) -> Hits:
    """Whole clusters are treated. The truth is for the sample's covariates."""
    cluster = np.arange(clusters).repeat(size)
    x, arm = rng.normal(size=len(cluster)), cluster % 2
    y = rng.binomial(1, special.expit(-1 + 0.5 * x + arm + rng.normal(0, sd, clusters)[cluster]))
    fit = hlik.fit("y ~ x + arm + (1|cluster)", {"y": y, "x": x, "arm": arm, "cluster": cluster}, "binomial", method)
    truth = np.array([marginal_risk(-1 + 0.5 * x + treated, sd).mean() for treated in (0, 1)])
    found = fit.averages("arm")
    return {"difference": holds(found.against(0).table, truth[1] - truth[0]), "risks": holds(found.table, truth)}


def new_outcome(rng: Generator, subjects: int) -> Hits:
    """Six visits each, with a random slope. A seventh is predicted, for each subject and for as many new ones."""
    subject, time = np.indices((2 * subjects, 7)).reshape(2, -1)
    effects = rng.multivariate_normal([0, 0], [[1, 0.1], [0.1, 0.09]], 2 * subjects)[subject]
    mean = 10 + 0.5 * time + effects[:, 0] + time * effects[:, 1]
    table = pd.DataFrame({"y": rng.normal(mean), "mean": mean, "time": time, "subject": subject})
    fit = hlik.fit("y ~ time + (time|subject)", table[(subject < subjects) & (time < 6)], "gaussian")
    hits = {}
    for name, rows in {"known": subject < subjects, "new": subject >= subjects}.items():
        new = table[rows & (time == 6)]
        hits[f"outcome, {name} subject"] = holds(fit.predict(new, interval="prediction"), new["y"].to_numpy())
        hits[f"mean, {name} subject"] = holds(fit.predict(new, interval="confidence"), new["mean"].to_numpy())
    return hits


def robust(rng: Generator, family: str, clusters: int = 30) -> Hits:
    """The model has an intercept alone. In truth the slopes vary too, and the rows' spread is not the family's."""
    cluster = np.arange(clusters).repeat(rng.integers(4, 30, clusters))
    x, arm = rng.normal(size=len(cluster)), cluster % 3 == 0
    intercepts = rng.normal(0, 0.5, clusters)[cluster] * (1 + (family == "gaussian") * arm)
    eta = 1 + (0.3 + rng.normal(0, 0.2, clusters)[cluster]) * x + 0.2 * arm + intercepts
    y = rng.normal(eta, np.exp(x / 2)) if family == "gaussian" else rng.poisson(rng.gamma(3, np.exp(eta) / 3))
    fit = hlik.fit("y ~ x + arm + (1|cluster)", {"y": y, "x": x, "arm": arm, "cluster": cluster}, family)
    table, plain = fit.with_se("cr2").coef_table(), fit.coef_table()
    return {
        "within": holds(table[1:2], 0.3),
        "between": holds(table[2:], 0.2),
        "*within, not robust": holds(plain[1:2], 0.3),
    }


def facilities(rng: Generator, family: str, count: int = 40) -> Hits:
    """From 10 to 300 patients each, with two stays and about 10% of events."""
    home = np.arange(count).repeat(np.geomspace(10, 300, count).astype(int))
    patient = np.arange(len(home)).repeat(2)
    facility, x, effects = home[patient], rng.normal(size=len(patient)), rng.normal(0, 0.4, count)
    typical = -2.6 + 0.7 * x
    eta = typical + effects[facility] + rng.normal(0, 0.5, len(home))[patient]
    if family == "poisson":
        y, truth = rng.poisson(np.exp(eta)), np.exp(effects)
    else:
        y = rng.binomial(1, special.expit(eta))
        own, usual = (np.bincount(facility, marginal_risk(typical + u, 0.5)) for u in (effects[facility], 0))
        truth = own / usual
    table = {"y": y, "x": x, "patient": patient, "facility": facility}
    found = hlik.fit("y ~ x + (1|patient) + (1|facility)", table, family).standardized("facility").table
    return {"ratio": holds(found, truth), "shrunken": holds(found, truth, "shrunken_")}


def potassium_curve(rng: Generator, patients: int) -> Hits:
    """The risk against that at 4.0, at even steps over the cohort's range. A band may cover more often than it says."""
    table = cohort.simulate_cohort(patients, int(rng.integers(2**31))).table
    fit = hlik.fit(cohort.SMOOTH_FORMULA, table, "poisson", threads=1, check_laplace=False)
    curve = fit.risk_curve("potassium", cohort.NORMAL_POTASSIUM).table.query(f"value != {cohort.NORMAL_POTASSIUM}")
    return {"band": holds(curve, cohort.true_risk_ratio(curve["value"]))}


def flat_curve(rng: Generator, family: str) -> Hits:
    """How often the test of a smooth keeps the truth that it is flat, in 20 groups of 15."""
    group, x = np.arange(300) // 15, rng.random(300)
    eta = rng.normal(0, 0.5, 20)[group]
    y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    fit = hlik.fit("y ~ s(x) + (1|group)", {"y": y, "x": x, "group": group}, family, check_laplace=False)
    return {"test": float(fit.smooth_table()["p_value"].iloc[0] > 0.05)}


def repeated_measures(rng: Generator, structure: str) -> Hits:
    """The difference at the last of four visits, between two arms of 12. At each visit, a sixth drop out."""
    subject, visit = np.divmod(np.arange(24 * 4), 4)
    y = rng.multivariate_normal(np.zeros(4), 0.6 ** np.abs(np.subtract.outer(range(4), range(4))), 24).ravel()
    table = pd.DataFrame({"y": y, "subject": subject, "visit": pd.Categorical(visit), "arm": subject % 2 == 1})
    table = table[visit < rng.geometric(1 / 6, 24)[subject]]
    fit = hlik.fit(f"y ~ arm * visit + {structure}(0 + visit|subject)", table, "gaussian", dispersion="~0")
    if fit.status == "not_converged":
        return {"Satterthwaite": 0.0, "Kenward-Roger": 0.0}
    fits = {"Satterthwaite": fit, "Kenward-Roger": fit.with_se("kenward-roger")}
    return {name: holds(one.means("arm", by="visit").pairs().table[-1:], 0.0) for name, one in fits.items()}


# A name that starts with * is for comparison, and is not held to the band.
DESIGNS: dict[str, Callable[[Generator], Hits]] = {
    "averages, 30 clusters of 20, SD 0.7": partial(risk_difference, clusters=30, size=20, sd=0.7, method="hl11"),
    "averages, 150 of 4, SD 1.5": partial(risk_difference, clusters=150, size=4, sd=1.5, method="hl11"),
    "averages, the same by agh9": partial(risk_difference, clusters=150, size=4, sd=1.5, method="agh9"),
    "predictions, 20 subjects": partial(new_outcome, subjects=20),
    "robust, gaussian": partial(robust, family="gaussian"),
    "robust, poisson": partial(robust, family="poisson"),
    "facilities, poisson": partial(facilities, family="poisson"),
    "facilities, binomial": partial(facilities, family="binomial"),
    **{f"mmrm, {structure}": partial(repeated_measures, structure=structure) for structure in ("us", "ar1")},
    **{f"smooth, {family}": partial(flat_curve, family=family) for family in ("gaussian", "binomial")},
    **{
        f"potassium, {count:,} patients": partial(potassium_curve, patients=count) for count in (10_000, 30_000, 50_000)
    },
}
SEEDS = {name: n for n, name in enumerate(DESIGNS)}
SEEDS["averages, the same by agh9"] = SEEDS["averages, 150 of 4, SD 1.5"]  # both methods get the same data sets


def coverage(name: str, replicates: int) -> pd.Series:
    rng = np.random.default_rng(SEEDS[name])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hlik.FitWarning)
        hits = [DESIGNS[name](rng) for _ in range(replicates)]
    return pd.DataFrame(hits).mean()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run the designs whose names start so")
    parser.add_argument("--replicates", type=int, default=1000)
    arguments = parser.parse_args()
    names = [name for name in DESIGNS if name.startswith(tuple(arguments.words) or "")]
    tasks, missed = (delayed(coverage)(name, arguments.replicates) for name in names), 0
    for name, shares in zip(names, Parallel(n_jobs=-1, return_as="generator")(tasks), strict=True):
        for interval, share in shares.items():
            low, high = CURVE_BAND if interval == "band" else BAND
            is_missed = not (str(interval).startswith("*") or low <= share <= high)
            print(f"{name:<38}{str(interval).lstrip('*'):<26}{100 * share:5.1f}{' missed' * is_missed}", flush=True)
            missed += is_missed
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
