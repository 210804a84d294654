"""The container of a posterior's draws: ArviZ's InferenceData, or from ArviZ 1 xarray's DataTree."""

from collections.abc import Mapping
from typing import Any

import xarray

from hlik.estimators.nuts.program import arviz

IS_TREE = not arviz.__version__.startswith("0.")


def bundled(groups: Mapping[str, xarray.Dataset]) -> Any:
    return xarray.DataTree.from_dict(groups) if IS_TREE else arviz.InferenceData(**groups)


def allowed_name(name: str) -> str:
    """A DataTree takes a slash for a path, and refuses one in a name."""
    return name.replace("/", "÷") if IS_TREE else name


def level_axis(factor: str) -> str:
    return allowed_name(f"{factor}_level")


def labelled(draws: Any, levels: Mapping[str, Any]) -> Any:
    """With each factor's labels in place of its codes."""
    groups = {name: draws[name].to_dataset() if IS_TREE else draws[name] for name in ("posterior", "sample_stats")}
    labels = {level_axis(factor): found.to_numpy() for factor, found in levels.items()}
    return bundled(groups | {"posterior": groups["posterior"].assign_coords(labels)})
