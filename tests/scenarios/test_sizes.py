"""Studies from a pilot keep its design with other numbers of rows in each group, or say that they cannot."""

import numpy as np
import pandas as pd
import pytest

from hlik import FitWarning, InputError
from scenarios import from_fit
from scenarios.design import design_factors
from scenarios.generators import GENERATORS
from scenarios.resizing.sizer import Sizer
from tests.scenarios.test_pilot import DESIGNS, SCHOOLS, UNIQUE, VISITS, crossed, fitted, noise, resizer, untidy

pytestmark = pytest.mark.filterwarnings("error::hlik.FitWarning")


@pytest.fixture(autouse=True)
def no_generators_are_left():
    yield
    GENERATORS.clear()


def sized(right, table, **sizes):
    """With the column `source`, which holds the pilot's row."""
    return Sizer(resizer(right, table)).resize(table.assign(source=np.arange(len(table))), sizes)


def planned(right, table, family="gaussian", **arguments):
    """The generator of a fit to noise."""
    y = noise(len(table))
    from_fit("plan", fitted(f"y ~ {right}", table.assign(y=y if family == "gaussian" else y > 0), family), **arguments)
    return GENERATORS["plan"]


def drawn(generator, **settings):
    return generator.function(np.random.default_rng(1), **settings)


def misses(table, pilot, group, column):
    """Each group's rows with each value, less those that its shares in the pilot make due."""
    due = pd.crosstab(pilot[group], pilot[column], normalize="index") * len(table) / table[group].nunique()
    return pd.crosstab(table[group], table[column]).reindex_like(due).fillna(0) - due


@pytest.fixture(scope="module")
def trial():
    """Clinics of 3 to 14 rows, in two arms."""
    pilot = pd.DataFrame({"clinic": np.repeat(np.arange(12), np.arange(3, 15))}).eval("treat = clinic % 2")
    y = noise(12, 1)[pilot.clinic] + noise(len(pilot))
    return fitted("y ~ treat + (1|clinic)", pilot.assign(y=y))


@pytest.mark.parametrize(("clinics", "size"), [(10, 2), (12, 7), (30, 20)])
def test_a_cluster_trial_has_the_standard_error_of_the_closed_form(trial, clinics, size):
    from_fit("plan", trial, groups={"clinic": clinics}, size={"clinic": size}, sd={"clinic": 2}, dispersion=1)
    rng = np.random.default_rng(2)
    models = [GENERATORS["plan"].function(rng).model for _ in range(400)]
    X, clinic = models[0].fixed, models[0].groups["clinic"]
    V = 2**2 * (clinic[:, None] == clinic) + np.eye(len(X))
    weighted = np.linalg.solve(V, X)
    covariance = np.linalg.inv(X.T @ weighted)
    se = np.sqrt(4 * (2**2 + 1 / size) / clinics)
    assert np.sqrt(covariance[1, 1]) == pytest.approx(se, rel=1e-9)
    estimates = [(covariance @ weighted.T @ model.y)[1] for model in models]
    assert np.std(estimates) == pytest.approx(se, rel=3 / np.sqrt(2 * len(models)))


def test_the_size_is_a_design_factor(trial):
    from_fit("plan", trial, groups={"clinic": [10]}, size={"clinic": [5, 30]}, coef={"treat": [0.5]})
    design = design_factors({scenario.name: scenario.definition() for scenario in GENERATORS["plan"].scenarios})
    assert design == {f"plan-10-{size}-0.5": {"clinic": 10, "clinic_size": size, "treat": 0.5} for size in (5, 30)}


def test_sizes_between_the_grids_do_not_depend_on_earlier_calls(trial):
    from_fit("plan", trial, size={"clinic": [2, 30]})
    first = {size: drawn(GENERATORS["plan"], clinic_size=size).table() for size in (3, 17, 29)}
    for size in (17, 29, 3):
        assert drawn(GENERATORS["plan"], clinic_size=size).table().equals(first[size])
        assert first[size].clinic.value_counts().tolist() == [size] * 12


def test_a_size_that_is_no_factor_is_part_of_the_source(trial):
    digests = set()
    for size in (None, {"clinic": 5}, {"clinic": 6}):
        from_fit("plan", trial, size=size)
        digests.add(GENERATORS["plan"].digest)
    assert len(digests) == 3


@pytest.mark.parametrize("seed", range(12))
def test_random_pilots_keep_their_balance_within_and_across_groups(seed):
    rng = np.random.default_rng(seed)
    groups, times, treatments, repeats = rng.integers([6, 2, 2, 1], [25, 7, 4, 4])
    pilot = crossed(id=groups, time=times, treat=treatments, repeat=repeats).eval("arm = id % 2")
    pilot = untidy(pilot.assign(x=noise(len(pilot), seed)), "id", missing=rng.choice([0, 0.1, 0.4]), seed=seed)
    size = int(rng.integers(2, 3 * times * treatments))
    right = f"arm + factor(treat) * {rng.choice(['time', 'factor(time)'])} + x + (1|id)"
    table = sized(right, pilot, id=size)
    assert (table.groupby("id").size() == size).all()
    copies = pd.Series(np.bincount(table.source, minlength=len(pilot))).groupby(pilot.id)
    assert (copies.max() - copies.min()).max() <= 1
    assert table.drop(columns="source").equals(pilot.iloc[table.source].reset_index(drop=True))
    for column in ("treat", "time"):
        missed = misses(table, pilot, "id", column)
        assert missed.abs().max(axis=None) <= 1
        assert missed.groupby(pilot.groupby("id").arm.first()).sum().abs().max(axis=None) < 2
    columns = ["id", "time", "treat", "x"]
    assert sized(right, untidy(pilot), id=size)[columns].equals(table[columns])


@pytest.mark.parametrize("name", DESIGNS)
def test_each_arm_or_sequence_keeps_its_visits(name):
    right, columns = DESIGNS[name]
    pilot = VISITS.assign(**columns)
    for size in (3, 5, 14):
        table = sized(f"factor(time) + {right} + (1|id)", pilot, id=size)
        assert misses(table, pilot, "id", "time").abs().max(axis=None) < 1
        assert misses(table, pilot, "id", "time").groupby(pilot.groupby("id").kind.first()).sum().abs().max().max() < 2


def test_a_minority_is_not_always_rounded_away():
    pilot = crossed(id=30, row=10).eval("treat = row < 2")
    assert sized("treat + (1|id)", pilot, id=2).treat.mean() == 0.2


def test_a_rare_level_is_kept():
    pilot = crossed(id=10, row=50).assign(kind=["a", "b"] * 249 + ["c", "d"])
    assert set(sized("kind + (1|id)", pilot, id=3).kind) == set("abcd")


def test_numbers_keep_their_spread_in_each_group():
    pilot = crossed(id=20, row=40).assign(x=noise(800), n=np.arange(800) % 40 + 1, cases=0)
    from_fit(
        "plan", fitted("cbind(cases, n - cases) ~ x + (1|id)", pilot.eval("cases = n // 3"), "binomial"), size={"id": 8}
    )
    table = drawn(GENERATORS["plan"]).table()
    assert table.groupby("id").x.std().min() > 0.6
    assert (table.x.mean(), table.x.std()) == pytest.approx((pilot.x.mean(), pilot.x.std()), abs=0.1)
    assert (table.successes + table.failures).mean() == pytest.approx(20.5, abs=1)


def test_rows_keep_their_splines_offsets_weights_and_slopes():
    pilot = crossed(id=10, row=9).assign(x=noise(90), o=noise(90, 1), w=np.arange(90) % 4, y=noise(90, 2))
    pilot.loc[::7, "x"] = np.nan
    fit = fitted("y ~ ns(x, df=3) + offset(o) + (x|id)", pilot, weights="w")
    from_fit("plan", fit, size={"id": [4, 15]})
    old = fit.simulator().model(np.random.default_rng(0))

    def rows(model):
        return np.column_stack([model.fixed, model.offset, model.weights, model.terms[0].Z, model.groups["id"]])

    for size in (4, 15):
        new = drawn(GENERATORS["plan"], id_size=size).model
        assert np.bincount(new.groups["id"]).tolist() == [size] * 10
        assert np.abs(rows(new)[:, None] - rows(old)).max(axis=2).min(axis=1).max() < 1e-12


@pytest.mark.parametrize("pilot", [SCHOOLS, UNIQUE, untidy(UNIQUE, "room", "pupil")])
@pytest.mark.parametrize(
    ("sizes", "rooms", "pupils"),
    [
        ({"school": 48}, [8] * 6, [2] * 24),
        ({"school": 13}, [5, 8], [1] + [2] * 6),
        ({"school": 37}, [5, 8, 8, 8, 8], [1] + [2] * 18),
        ({"room": 10}, [10] * 3, [2] * 15),
        ({"school": 15, "pupil": 3}, [3, 12], [3] * 5),
        ({"pupil": 3, "school": 30, "room:school": 6}, [6] * 5, [3] * 10),
    ],
)
def test_an_outer_group_is_filled_with_new_inner_ones(pilot, sizes, rooms, pupils):
    for _, school in sized("arm + test + (1|school/room/pupil)", pilot, **sizes).groupby("school"):
        assert sorted(school.groupby("room").size()) == rooms
        assert sorted(school.groupby(["room", "pupil"]).size()) == pupils
        assert sorted(school.groupby(["room", "pupil"]).test.nunique()) == np.minimum(2, pupils).tolist()


@pytest.mark.parametrize("seed", range(6))
def test_random_patients_are_copied_whole_and_keep_their_arms(seed):
    rng = np.random.default_rng(seed)
    pilot = crossed(patient=120, visit=4).assign(clinic=rng.integers(12, size=120).repeat(4))
    pilot = untidy(pilot.eval("arm = patient % 3 == 0"), missing=0.2 * (seed % 2), seed=seed)
    size = int(rng.integers(8, 100))
    table = sized("arm * visit + (1|clinic) + (1|patient)", pilot, clinic=size)
    assert (table.groupby("clinic").size() == size).all()
    table["was"] = pilot.patient[table.source].to_numpy()
    patients = table.groupby("patient")
    assert (patients.was.nunique() == 1).all() and not table.duplicated(["patient", "visit"]).any()
    is_cut = patients.size() < pilot.groupby("patient").size()[patients.was.first()].to_numpy()
    assert is_cut.groupby(patients.clinic.first()).sum().max() <= 1
    missed = misses(table, pilot, "clinic", "arm")  # in rows, of which a patient has four
    assert missed.abs().max(axis=None) < 4 and missed.sum().abs().max() < 2 * 4


def test_the_periods_of_a_cluster_get_more_rows():
    pilot = crossed(cluster=8, period=4, row=3).eval("on = period > cluster % 3")
    for sizes in ({"cluster": 20}, {"period:cluster": 5}):
        table = sized("factor(period) + on + (1|cluster/period)", pilot, **sizes)
        assert table.groupby(["cluster", "period"]).size().tolist() == [5] * 32


@pytest.mark.parametrize("size", [4, 8, 20])
def test_crossed_groups_stay_and_share_the_rows(size):
    pilot = crossed(id=16, item=16).eval("c = (id + item) % 2")
    table = sized("c + (1|id) + (1|item)", pilot, id=size)
    assert (table.groupby("id").c.mean() == 0.5).all()
    assert (pd.crosstab(table.item, table.c).to_numpy() == np.full((16, 2), size // 2)).all()


ITEMS = crossed(id=6, item=20)
MOVERS = crossed(patient=40, visit=3).eval("clinic = (patient + (patient < 4) * visit) % 5")


@pytest.mark.parametrize(
    ("right", "pilot", "size", "complaint"),
    [
        (
            "(1|id) + (1|item)",
            ITEMS.query("id == 0 or item < 4"),
            {"id": 4},
            r"only \d of the 20 groups of item are left",
        ),
        ("(1|clinic) + (1|patient)", MOVERS, {"clinic": 50}, "4 of them are in several groups of clinic"),
    ],
)
def test_a_size_that_changes_another_factor_gets_a_warning(right, pilot, size, complaint):
    with pytest.warns(FitWarning, match=complaint):
        planned(right, pilot, size=size)


@pytest.mark.parametrize(
    ("right", "pilot", "arguments", "complaint"),
    [
        *[("(1|id)", VISITS, {"size": {"id": bad}}, "whole number of rows") for bad in (0, [4, 2.5], "4", True, None)],
        ("(1|id)", VISITS, {"size": 0}, "`size` must be a dict"),
        ("(1|id)", VISITS, {"size": {"id": []}}, "'id_size' needs a list of values"),
        ("(1|id)", VISITS, {"size": {"ids": 4}}, "not a grouping factor. Did you mean 'id'"),
        ("(1|id)", VISITS, {"size": {"id": [4, 1]}}, "With 1 row in each group of id, .* the residual"),
        ("(1|id)", VISITS, {"size": {"id": 1}, "family": "binomial"}, "the same as the residual"),
        ("repeat + (repeat|id)", VISITS, {"size": {"id": 2}}, "too few rows for so many effects"),
        ("factor(item) + (1|id)", ITEMS, {"size": {"id": 3}}, "cannot be estimated. Choose a larger size"),
        ("(1|school/room)", SCHOOLS, {"size": {"school": 8}}, "same groups, so their variances"),
        ("(1|school/room)", SCHOOLS, {"size": {"room": 4, "room:school": 4}}, "names both"),
        ("(1|school/room)", SCHOOLS, {"size": {"room": 4, "school": 10}}, "a multiple of the inner"),
        ("(1|school/room)", SCHOOLS, {"size": {"school": 16}, "groups": {"room": 5}}, "name 'room' in `size`"),
        ("(1|id) + (1|item)", ITEMS, {"size": {"id": 10, "item": 4}}, "For crossed factors"),
        ("ave(pupil, room) + (1|school) + (1|room)", UNIQUE, {"size": {"school": 16}}, "also in a covariate"),
    ],
)
def test_a_size_that_cannot_be_is_refused(right, pilot, arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        planned(right, pilot, **arguments)
