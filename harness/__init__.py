"""The simulation study from Python: `run_study` runs or resumes one, `Results` reads it, `measure` adds to it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harness.own_measures import measure
    from harness.run.study import run_study
    from harness.store import Results

__all__ = ["Results", "measure", "run_study"]
_HOMES = {"Results": "harness.store", "measure": "harness.own_measures", "run_study": "harness.run.study"}


def __getattr__(name: str) -> Any:
    # Imported on first use, because every worker imports this package and needs little of it.
    if name not in _HOMES:
        raise AttributeError(f"module 'harness' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
