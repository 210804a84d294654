"""Writes results folders whose fits are invented, so that their measures are known in advance."""

import json
import zlib
from dataclasses import dataclass, field
from itertools import product

import numpy as np

import scenarios
from harness.store.tables import Series
from harness.store.writer import Store


@dataclass(frozen=True)
class Invented:
    """A method whose errors are bias + spread × z, with the same z for all methods on a data set."""

    bias: float = 0.0
    spread: float = 1.0
    gives: tuple = ("coef", "se", "sd", "ranef")
    statuses: dict = field(default_factory=dict)  # replicate -> status, if not converged
    half_interval: float | None = None
    seconds: float = 0.01
    label: str | None = None


def store(folder, chosen, methods, replicates):
    """Add fits of `methods` (name -> Invented) on scenarios (a selector, or definitions by name) to a folder."""
    if isinstance(chosen, str):
        chosen = {scenario.name: scenario.definition() for scenario in scenarios.select(chosen)}
    folder.mkdir(parents=True, exist_ok=True)
    writer = Store(folder, None, print)
    entries = {
        name: {"label": method.label or name, "colour": None, "order": 1, "description": "Invented.", "source": "1"}
        for name, method in methods.items()
    }
    writer.admit(chosen, entries, ())
    for name, definition in chosen.items():
        scenario = scenarios.Scenario.from_definition(definition)
        structure = json.dumps(scenario.simulate(np.random.default_rng(0)).structure())
        levels = {"patient": scenario.patients, "facility": scenario.facilities}
        truth = np.array([*scenario.coef.values(), scenario.sd.patient, scenario.sd.facility])
        for replicate in replicates:
            rng = np.random.default_rng([zlib.crc32(name.encode()), replicate])
            z, (effects, noise) = rng.normal(size=len(truth)), rng.normal(size=(2, sum(levels.values())))
            dataset = {"structure": structure, "levels": json.dumps(levels), "ranef": _packed(effects)}
            writer.add(Series(name), {"replicate": replicate, **dataset})
            for method, invented in methods.items():
                row = _fit(invented, list(scenario.coef), truth, z, effects, noise)
                status = invented.statuses.get(replicate, "converged")
                writer.add(Series(name, method), {"replicate": replicate, "status": status, **row})
        writer.flush()
    return folder


def _fit(method, names, truth, z, effects, noise):
    is_fixed = np.arange(len(truth)) < len(names)
    given = np.where(is_fixed, "coef" in method.gives, "sd" in method.gives)
    centre = truth + method.bias + method.spread * z
    estimate = np.where(given, centre, np.nan)
    half = np.where(given | ("interval" in method.gives), method.half_interval or np.nan, np.nan)
    has_se, has_effects = "se" in method.gives, "ranef" in method.gives
    return {
        "seconds": method.seconds,
        "warnings": "",
        "message": "",
        "diagnostics": json.dumps({"z": z[0]}),
        "group": np.where(is_fixed, "fixed", "variance").tolist(),
        "parameter": [*names, "patient", "facility"],
        "estimate": estimate,
        "se": np.where(given & has_se, method.spread, np.nan),
        "truth": truth,
        "lower": centre - half,
        "upper": centre + half,
        "ranef": _packed(effects + method.bias + method.spread * noise) if has_effects else None,
        "ranef_se": _packed(np.full(len(effects), method.spread)) if has_effects and has_se else None,
    }


def _packed(values):
    return values.astype("<f4").tobytes()


def store_generated(folder, grid, methods, replicates, generator="trial"):
    """Fits on a generator's scenarios. A method maps (z, **design) to {(group, parameter): stored numbers}."""
    designs = [dict(zip(grid, levels, strict=True)) for levels in product(*grid.values())]
    chosen = {
        "-".join([generator, *map(str, design.values())]): {
            "format": 1,
            "generator": generator,
            "design": design,
            "source": "1",
        }
        for design in designs
    }
    folder.mkdir(parents=True, exist_ok=True)
    writer = Store(folder, None, print)
    entry = {"colour": None, "order": 1, "description": "Invented.", "source": "1"}
    writer.admit(chosen, {name: entry | {"label": getattr(fit, "label", name)} for name, fit in methods.items()}, ())
    for name, design in zip(chosen, designs, strict=True):
        for replicate, z in enumerate(np.random.default_rng(zlib.crc32(name.encode())).normal(size=replicates), 1):
            writer.add(
                Series(name), {"replicate": replicate, "structure": '{"rows": 1}', "levels": "{}", "ranef": None}
            )
            for method, fit in methods.items():
                found = fit(z, **design)
                row = {
                    "replicate": replicate,
                    "status": "converged",
                    "seconds": 0.01,
                    "message": "",
                    "diagnostics": "{}",
                }
                row["warnings"] = f"The gradient is {z * z:.3f}." if z > 1 else ""
                row["group"], row["parameter"] = map(list, zip(*found, strict=True))
                for column in ("estimate", "se", "truth", "lower", "upper", "p_value"):
                    row[column] = [numbers.get(column, np.nan) for numbers in found.values()]
                writer.add(Series(name, method), row)
        writer.flush()
    return folder
