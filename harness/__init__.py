"""The simulation study from Python: `run_study` runs or resumes one, and `Results` reads it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harness.run.study import run_study
    from harness.store import Results

__all__ = ["Results", "run_study"]
_HOMES = {"Results": "harness.store", "run_study": "harness.run.study"}


def __getattr__(name: str) -> Any:
    # Imported on first use, because every worker imports this package and needs neither.
    if name not in _HOMES:
        raise AttributeError(f"module 'harness' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
