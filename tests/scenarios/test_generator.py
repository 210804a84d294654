import hashlib
import json
import pickle
from collections import Counter
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hlik.formula
import scenarios
from scenarios.crossing import assign_facilities
from scenarios.distributions import NegativeBinomial, Normal, Poisson

STORED = Path(__file__).parent / "stored"


def named(name):
    (scenario,) = scenarios.select(name)
    return scenario


def datasets(name, count):
    return [named(name).simulate(np.random.default_rng(seed)) for seed in range(count)]


def pooled(structures, histogram):
    total = sum((Counter(structure[histogram]) for structure in structures), Counter())
    return np.repeat(list(total), list(total.values()))


def median_and_iqr(values):
    low, median, high = np.percentile(values, [25, 50, 75])
    return median, high - low


@pytest.mark.parametrize(
    ("crossing", "facilities_per_patient", "patients_per_facility", "more_than", "share"),
    [
        ("nested", (1, 0), (20, 6), 1, 0.0),
        ("partcrossed", (1, 1), (28, 7), 1, 0.36),
        ("morecrossed", (4, 3), (89, 27), 2, 0.77),
    ],
)
def test_structure_at_1000_patients(crossing, facilities_per_patient, patients_per_facility, more_than, share):
    structures = [data.structure() for data in datasets(f"poisson-{crossing}-1000", 200)]
    assert median_and_iqr(pooled(structures, "visits_per_patient")) == (5, 4)
    assert median_and_iqr(pooled(structures, "facilities_per_patient")) == facilities_per_patient
    median, iqr = patients_per_facility
    assert np.median(pooled(structures, "patients_per_facility")) == median
    # Fifty facilities give a noisy IQR. The reference must be a usual value for one data set.
    low, high = np.percentile([stats.iqr(pooled([one], "patients_per_facility")) for one in structures], [10, 90])
    assert low <= iqr <= high
    assert np.mean(pooled(structures, "facilities_per_patient") > more_than) == pytest.approx(share, abs=0.01)
    assert pooled(structures, "visits_per_facility").mean() == pytest.approx(100, abs=1)


def test_crossing_agrees_with_a_loop_over_patients():
    def spread_by_loop(rng):
        weights, patients = rng.lognormal(3, 0.2, 50), np.zeros(50)
        visits, choices = rng.negative_binomial(0.575, 0.575 / 8.315, 5000), rng.poisson(25.25, 1000)
        for count, size in zip(visits[(visits > 1) & (visits <= 10)][:1000], choices, strict=True):
            picked = rng.permutation(50)[:size]
            patients[picked] += rng.multinomial(count, weights[picked] / weights[picked].sum()) > 0
        return patients.mean(), patients.std()

    looped = [spread_by_loop(np.random.default_rng([1, seed])) for seed in range(100)]
    sizes = [pooled([data.structure()], "patients_per_facility") for data in datasets("lessvar-morecrossed-1000", 100)]
    assert stats.ttest_ind(looped, [(size.mean(), size.std()) for size in sizes]).pvalue.min() > 1e-3


@pytest.mark.parametrize(("name", "rate"), [("poisson-nested-100", 0.08), ("poisson-nested-1000", 0.035)])
def test_poisson_event_rates(name, rate):
    assert np.median([data.model.y.mean() for data in datasets(name, 200)]) == pytest.approx(rate, rel=0.1)


def test_data_without_events_are_kept():
    events = np.array([data.structure()["events"] for data in datasets("lessvar-nested-100", 1000)])
    assert 3 <= np.median(events) <= 6
    assert 0.01 < np.mean(events == 0) < 0.06


def test_structure_agrees_with_pandas():
    (data,) = datasets("morevar-morecrossed-100", 1)
    table, structure = data.table(), data.structure()
    for unit, other, label in [("patient", "facility", "facilities"), ("facility", "patient", "patients")]:
        groups = table.groupby(unit)[other]
        assert structure[f"visits_per_{unit}"] == groups.size().value_counts().to_dict()
        assert structure[f"{label}_per_{unit}"] == groups.nunique().value_counts().to_dict()
    assert json.loads(json.dumps(structure))["event_rate"] == table.y.mean()


@pytest.mark.parametrize(
    ("ours", "reference", "support"),
    [
        (NegativeBinomial(mean=7.74, size=0.575, lower=1, upper=10), stats.nbinom(0.575, 0.575 / 8.315), range(2, 11)),
        (NegativeBinomial(mean=2, size=2, lower=1, upper=4, lower_included=True), stats.nbinom(2, 0.5), range(1, 5)),
        (Poisson(rate=2.25, lower=0, upper=5), stats.poisson(2.25), range(1, 6)),
    ],
)
def test_truncated_counts_follow_scipy(ours, reference, support):
    expected = reference.pmf(support) / reference.pmf(support).sum()
    counts, probability = ours.probabilities()
    assert list(counts) == list(support)
    assert probability == pytest.approx(expected)
    seen = np.bincount(ours.draw(np.random.default_rng(0), 50_000))[support[0] :]
    assert stats.chisquare(seen, 50_000 * expected).pvalue > 1e-3


def test_truncated_normal_follows_scipy():
    values = Normal(mean=82, sd=28, lower=15, upper=120).draw(np.random.default_rng(0), 50_000)
    assert stats.kstest(values, stats.truncnorm(-67 / 28, 38 / 28, 82, 28).cdf).pvalue > 1e-3


def test_facility_choice_matches_enumeration():
    """The joint law of a patient's two visits, summed over every set of facilities that they could pick."""
    weights, patients = np.array([1.0, 2.0, 4.0, 0.5, 8.0]), 60_000
    expected = np.zeros((5, 5))
    for size in (1, 2, 4):
        picks = list(combinations(range(5), size))
        for picked in picks:
            share = np.isin(range(5), picked) * weights / weights[list(picked)].sum()
            expected += np.outer(share, share) / len(picks) / 3
    choices = np.tile([1, 2, 4], patients // 3)
    facility = assign_facilities(np.random.default_rng(0), np.repeat(np.arange(patients), 2), choices, weights)
    seen = np.bincount(5 * facility[::2] + facility[1::2])
    assert stats.chisquare(seen, patients * expected.ravel()).pvalue > 1e-3


@pytest.mark.parametrize(
    ("truncation", "mean"),
    [("conditional", lambda m: m / (1 + m)), ("clip", lambda m: 1 - np.exp(-m)), ("none", lambda m: m)],
)
def test_outcome_has_the_mean_that_the_truth_implies(truncation, mean):
    scenario = replace(named("poisson-partcrossed-1000"), patients=20_000, intercept=-2.5, truncation=truncation)
    data = scenario.simulate(np.random.default_rng(0))
    model, truth = data.model, data.truth
    eta = model.offset + model.X @ [truth.coef[name] for name in model.names]
    expected = mean(np.exp(eta + sum(truth.ranef[name][codes] for name, codes in model.groups.items())))
    variance = expected if truncation == "none" else expected * (1 - expected)
    score = model.X.T @ (model.y - expected) / np.sqrt(model.X.T**2 @ variance)
    assert np.abs(score).max() < 4
    assert (model.y.max() > 1) == (truncation == "none")
    assert truth.ranef["patient"].std() == pytest.approx(truth.sd["patient"], rel=0.02)


def test_covariates_vary_at_the_right_level():
    table = datasets("poisson-nested-1000", 1)[0].table()
    patients = table.groupby("patient")
    assert (patients[["age", "egfr", "cci", "male"]].nunique() == 1).all(axis=None)
    assert np.sqrt((patients.k.var() / patients.k.mean() ** 2).mean()) == pytest.approx(0.05, rel=0.05)
    assert table.cci.min() == 1
    assert np.log(table.los).std() == pytest.approx(1.413642, rel=0.05)


@pytest.mark.parametrize("name", ["poisson-morecrossed-100", "morevar-nested-100", "control-binary-morecrossed-200"])
def test_table_and_formula_give_the_same_model(name):
    (data,) = datasets(name, 1)
    built = hlik.formula.build(named(name).formula, data.table(), family=named(name).family).model
    for part in ("y", "X", "offset"):
        assert getattr(built, part) == pytest.approx(getattr(data.model, part))
    assert built.levels == data.model.levels


def test_a_facility_without_visits_gets_no_code():
    data = replace(named("morevar-nested-100"), facilities=500).simulate(np.random.default_rng(0))
    assert np.bincount(data.model.groups["facility"]).all()
    assert {name: len(effects) for name, effects in data.truth.ranef.items()} == data.model.levels


def test_counts_too_large_to_draw_are_refused():
    scenario = replace(named("control-poisson-partcrossed-500"), intercept=20, sd={"patient": 10, "facility": 1})
    with pytest.raises(hlik.InputError, match="Lower its `intercept`"):
        scenario.simulate(np.random.default_rng(0))


def fingerprint(data):
    table = data.table()
    whole = table.select_dtypes("integer").to_numpy(dtype="<i8")
    sums = [data.model.X.sum(), data.model.offset.sum(), *(effects.sum() for effects in data.truth.ranef.values())]
    return {"integers": hashlib.sha256(whole.tobytes()).hexdigest()[:16], "sums": sums}


@pytest.mark.parametrize("scenario", scenarios.builtin(), ids=lambda scenario: scenario.name)
def test_random_streams_never_change(scenario):
    """Stored studies are extended and replayed from their seeds."""
    stored = json.loads((STORED / "streams.json").read_text())[scenario.name]
    reordered = json.loads(json.dumps(scenario.definition(), sort_keys=True))
    for copy in (scenario, pickle.loads(pickle.dumps(scenario)), scenarios.Scenario.from_definition(reordered)):
        assert {copy} == {scenario}
        found = fingerprint(copy.simulate(np.random.default_rng(1)))
        assert found["integers"] == stored["integers"]
        assert found["sums"] == pytest.approx(stored["sums"], rel=1e-9)


def test_stored_definitions():
    definition = json.loads((STORED / "definition-1.json").read_text())
    assert scenarios.Scenario.from_definition(definition) == named("poisson-morecrossed-100")
    assert named("poisson-morecrossed-100").definition() == definition
    with pytest.raises(hlik.InputError, match="Upgrade hlik"):
        scenarios.Scenario.from_definition({**definition, "format": 2, "novelty": 1})
