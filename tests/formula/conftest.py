from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def table():
    """48 simulated rows with a column of each kind. `g` and `h` are for grouping."""
    return pd.read_csv(Path(__file__).parent / "r" / "data.csv")
