import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture(scope="session")
def invented():
    """`invented.store` writes a results folder of `invented.Invented` methods."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "summary" / "invented.py")))
