"""What every registered method owes the study, whoever wrote it."""

from dataclasses import replace

import numpy as np
import pytest

import scenarios
from harness.run.clock import Clock
from harness.run.fitting import Replicate
from methods._catalog import Catalog

CATALOG = Catalog()
SCENARIOS = {
    scenario.family: scenario for scenario in scenarios.select("poisson-partcrossed-100,lessvar-partcrossed-100")
}


def easy(family):
    """A small crossed scenario with plenty of events and a well-specified model."""
    return replace(SCENARIOS[family], intercept=-1.0, truncation="none", covariates={}, length_of_stay=None)


def test_every_file_loads_and_the_defaults_are_the_papers():
    assert CATALOG.installed.problems == []
    everywhere = {"hl11", "hl01", "hl11-3", "agh0", "agh1", "agh9", "agh25", "pagh", "iglm", "iglm1"}
    ours = [method for method in CATALOG.methods.values() if method.revision is not None]
    assert {method.name for method in ours if "binomial" in method.default_families} == everywhere
    assert {method.name for method in ours if "poisson" in method.default_families} == everywhere | {
        "nuts",
        "nuts-mode",
    }
    assert len({method.colour for method in ours}) == len({method.label for method in ours}) == len(ours)


@pytest.mark.parametrize("name", [*CATALOG.methods, "agh4"])
def test_contract(name):
    method = Catalog().find(name)
    assert method.description
    if not method.is_available():
        assert method.install
        pytest.skip(f"not installed: {method.install}")
    if not SCENARIOS.keys() & method.families:
        pytest.skip("fits none of the paper's scenarios")
    scenario = easy("poisson" if "poisson" in method.families else "binomial")
    row, again = (Replicate(scenario, 1, 1, Clock()).row(method) for _ in range(2))
    assert row["status"] in ("converged", "boundary", "not_converged"), row["message"]
    # The same answer from the same stream.
    for column in ("estimate", "se", "lower", "upper"):
        np.testing.assert_array_equal(row[column], again[column])
    assert (row["status"], row.get("ranef")) == (again["status"], again.get("ranef"))
    # Right parameters, right scale: the intercept, then σ = 1 over 100 patients, then σ = 0.5 over 5 facilities.
    estimate = np.array(row["estimate"])
    if np.isnan(estimate).all():  # it gives intervals alone
        estimate = (np.array(row["lower"]) + row["upper"]) / 2
    assert not np.isnan(estimate).all()
    assert not np.any(np.abs(estimate - row["truth"]) > [1.0, 0.5, 1.0])
    if "ranef" in row:
        patients = np.frombuffer(row["ranef"], "<f4")[: scenario.patients]
        truth = Replicate(scenario, 1, 1, Clock()).dataset.truth.ranef["patient"]
        assert np.isnan(patients).all() or np.corrcoef(patients, truth)[0, 1] > 0.5
