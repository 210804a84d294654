"""How `pagh` compares with `hl11` and `agh25`, and how its intervals cover.

    python -m benchmarks.pagh paper results/paper    reads the 15 binary scenarios from a stored study
    python -m benchmarks.pagh grid FILE              fits a grid of scenarios away from the paper's

The grid has each SD at 0, 1.5 and 4, with 5 to 100 facilities and 5 to 500 expected events. Its fits are appended to
FILE, so a run can be stopped, resumed or extended. Errors are compared where all three methods give an estimate.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import brentq
from scipy.special import expit

import hlik
import scenarios
from harness import Results
from harness.run.streams import Streams
from hlik.estimators.profile import estimate_with_profile
from hlik.parameters import sd_name

RIVALS, INTERCEPT = ["hl11", "agh25"], "(Intercept)"
SEED = 1
SDS, EVENTS, FACILITIES = (0.0, 1.5, 4.0), (5, 40, 500), (5, 30, 100)
PATIENTS, MOST_VISITS, SLOPE = 400, 8, 0.4

Truth = dict[str, float]
Draw = Callable[[np.random.Generator], tuple[hlik.Model, Truth]]


def grid() -> dict[str, Draw]:
    """A third of the full design: the number of facilities and the crossing rotate through the other factors."""
    cells: dict[str, Draw] = {}
    for a, b, c in product(range(3), repeat=3):
        facilities, crossed = FACILITIES[(a + b + c) % 3], bool((a + b + c) % 2)
        name = f"sd{SDS[a]:g},{SDS[b]:g}-{EVENTS[c]}events-{facilities}{'crossed' if crossed else 'nested'}"
        cells[name] = partial(_draw_cell, SDS[a], SDS[b], EVENTS[c], facilities, crossed)
    return cells


def _draw_cell(
    sd_patient: float, sd_facility: float, events: int, facilities: int, crossed: bool, rng: np.random.Generator
) -> tuple[hlik.Model, Truth]:
    """Each patient has a score x and a home facility. If `crossed`, a third of the visits are anywhere."""
    patient = np.arange(PATIENTS).repeat(rng.integers(1, MOST_VISITS + 1, PATIENTS))
    facility = rng.integers(facilities, size=PATIENTS)[patient]
    away = crossed & (rng.random(len(patient)) < 1 / 3)
    facility = np.unique(np.where(away, rng.integers(facilities, size=len(patient)), facility), return_inverse=True)[1]
    X = np.column_stack([np.ones(len(patient)), rng.integers(-2, 3, PATIENTS)[patient]])
    coef = _intercept(float(np.hypot(sd_patient, sd_facility)), events), SLOPE
    effects = rng.normal(0, sd_patient, PATIENTS)[patient] + rng.normal(0, sd_facility, facilities)[facility]
    y = rng.random(len(patient)) < expit(X @ coef + effects)
    model = hlik.Model(y, X, {"patient": patient, "facility": facility}, "binomial", names=[INTERCEPT, "x"])
    return model, {INTERCEPT: coef[0], "x": SLOPE, "patient": sd_patient, "facility": sd_facility}


@cache
def _intercept(sd: float, events: int) -> float:
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    eta, rate = SLOPE * np.arange(-2, 3)[:, None] + sd * z, events / (PATIENTS * (MOST_VISITS + 1) / 2)
    return float(brentq(lambda b: expit(b + eta).mean(axis=0) @ weights / weights.sum() - rate, -40, 5))


def fit(model: hlik.Model, method: str) -> dict[str, Any]:
    try:
        solution, found = (
            (hlik.estimate(model, method, threads=1), {}) if method in RIVALS else estimate_with_profile(model, method)
        )
    except hlik.NotEstimableError:
        return {"status": "not_estimable", "estimate": {}}
    estimate = dict(zip(model.names, solution.coef.tolist(), strict=True)) | solution.sd
    record = {"status": solution.status, "criterion": solution.criterion, "estimate": estimate}
    if found:
        record["interval"] = {name: found[sd_name(name) if name in solution.sd else name] for name in estimate}
    return record


def run_grid(file: Path, replicates: int) -> None:
    """On all cores, replicate by replicate, so that a run that is stopped has as many of each scenario."""
    done = {(r["scenario"], r["replicate"], r["method"]) for r in _read(file)}

    def tasks() -> Iterator[Any]:
        for replicate, (name, draw), method in product(range(1, replicates + 1), grid().items(), ["pagh", *RIVALS]):
            if (name, replicate, method) not in done:
                model, truth = draw(Streams(SEED, name, replicate).data())
                key = {"scenario": name, "replicate": replicate, "method": method, "truth": truth}
                yield delayed(_line)(key, model)

    with file.open("a") as stream:
        for line in Parallel(n_jobs=-1, return_as="generator")(tasks()):
            print(line, file=stream, flush=True)


def _line(key: dict[str, Any], model: hlik.Model) -> str:
    return json.dumps(key | fit(model, key["method"]))


def _read(file: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []


def of_grid(file: Path) -> pd.DataFrame:
    """A row for each fit and parameter, as from `Results.estimates`."""
    key = ["scenario", "replicate", "method", "status"]
    rows = [
        (*map(r.get, key), name, r["estimate"].get(name, np.nan), truth, *r.get("interval", {}).get(name, [np.nan] * 2))
        for r in _read(file)
        for name, truth in r["truth"].items()
    ]
    return pd.DataFrame(rows, columns=[*key, "parameter", "estimate", "truth", "lower", "upper"])


def of_paper(folder: Path) -> pd.DataFrame:
    table, binary = Results(folder).estimates(), [scenario.name for scenario in scenarios.select("lessvar,morevar")]
    return table[table.scenario.isin(binary) & table.method.isin(["pagh", *RIVALS])]


def report(table: pd.DataFrame) -> None:
    """A fit of `pagh` that lacks an interval has missed."""
    fits = table.drop_duplicates(["scenario", "replicate", "method"])
    print(pd.crosstab(fits.method, fits.status), end="\n\n")
    table = table[~table.status.isin(["not_estimable", "separated"])]
    errors = table.assign(error=(table.estimate - table.truth) ** 2)
    errors = errors.pivot(index=["scenario", "parameter", "replicate"], columns="method", values="error").dropna()
    cells = errors.groupby(["scenario", "parameter"])
    summary = cells.mean().assign(n=cells.size())
    summary["ratio"] = summary.pagh / summary[RIVALS].min(axis=1)
    summary["ratio_mcse"] = cells.apply(_ratio_error)
    own = table[table.method == "pagh"]
    own = own.assign(covered=(own.lower <= own.truth) & (own.truth <= own.upper), width=own.upper - own.lower)
    measures = {"intervals": ("covered", "size"), "coverage": ("covered", "mean"), "median_width": ("width", "median")}
    summary = summary.join(own.groupby(["scenario", "parameter"]).agg(**measures))
    print(summary.swaplevel().sort_index().round(3).to_string(), end="\n\n")
    print(own.groupby(["parameter", own.truth.where(own.parameter != INTERCEPT, -1)]).agg(**measures).round(3))
    is_coef = ~summary.index.isin(["patient", "facility"], level="parameter")
    over_hl11 = (summary.pagh / summary.hl11)[summary.hl11 > 0]
    print(f"\nLargest ratio of a coefficient's MSE to the better rival's: {summary.ratio[is_coef].max():.2f}")
    print(f"Geometric mean of the MSE over hl11's: {np.exp(np.log(over_hl11).mean()):.2f}")
    print(f"Coverage: lowest {summary.coverage.min():.3f}, mean {summary.coverage.mean():.3f}")


def _ratio_error(errors: pd.DataFrame) -> float:
    """The Monte Carlo error of the ratio of two paired means, by the delta method."""
    rival = errors[errors[RIVALS].mean().idxmin()]
    return float((errors.pagh - rival * errors.pagh.mean() / rival.mean()).sem() / rival.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("design", choices=["paper", "grid"])
    parser.add_argument("path", type=Path)
    parser.add_argument("--replicates", type=int, default=200, help="of the grid (default: %(default)s)")
    options = parser.parse_args()
    if options.design == "grid":
        run_grid(options.path, options.replicates)
    report(of_grid(options.path) if options.design == "grid" else of_paper(options.path))


if __name__ == "__main__":
    main()
