"""Studies from a pilot keep its design at other sizes, or say that they cannot."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hlik
from harness import run_study
from harness.run.options import catalog
from harness.run.replay import find_scenario
from hlik import FitWarning, InputError
from hlik.formula import build
from scenarios import from_fit
from scenarios.generators import GENERATORS
from scenarios.resizing.resizer import Resizer

pytestmark = pytest.mark.filterwarnings("error::hlik.FitWarning")


@pytest.fixture(autouse=True)
def no_generators_are_left():
    yield
    GENERATORS.clear()


def crossed(**sizes):
    return pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes)).to_frame(index=False)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def untidy(table, *labels, missing=0.0, seed=0):
    """With its rows shuffled, some of them missing, and text in another order for labels."""
    rng = np.random.default_rng(seed)
    relabelled = {name: [f"n{code}" for code in rng.permutation(table[name].max() + 1)[table[name]]] for name in labels}
    return table.assign(**relabelled).sample(frac=1 - missing, random_state=rng).reset_index(drop=True)


def resizer(right, table):
    table = table.assign(y=0.0)
    return Resizer(build(f"y ~ {right}", table, family="gaussian").design, table)


def resize(right, table, **counts):
    return resizer(right, table).checked(counts)


def fitted(formula, table, family="gaussian", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return hlik.fit(formula, table, family, threads=1, **options)


def assert_in_proportion(table, pilot, group, kind):
    """Each kind has its share of the groups, rounded up or down."""
    found, wanted = (rows.drop_duplicates(group)[kind].value_counts() for rows in (table, pilot))
    assert (found.reindex(wanted.index, fill_value=0) - wanted * found.sum() / wanted.sum()).abs().max() < 1


# `kind` is each subject's arm or sequence. No formula names it, so it only serves to check the copies.
VISITS = crossed(id=24, time=5, repeat=2)
ID, TIME = VISITS.id, VISITS.time
ORDERS = np.array([list(order) for order in ("ABCAB", "BCABC", "CABCA", "ACBAC", "BACBA", "CBACB")])
JITTERED = TIME * np.exp(noise(240) / 10)
DESIGNS = {
    "alternating arms": ("arm", {"kind": ID % 2, "arm": ID % 2}),
    "blocks of four": ("arm", {"kind": ID // 2 % 2, "arm": ID // 2 % 2}),
    "unequal arms": ("arm", {"kind": ID % 3 > 0, "arm": ID % 3 > 0}),
    "three arms": ("factor(arm)", {"kind": ID % 3, "arm": ID % 3}),
    "doses": ("dose", {"kind": ID % 4, "dose": ID % 4 * 2.5}),
    "factorial": ("a * b", {"kind": ID % 4, "a": ID % 2, "b": ID // 2 % 2}),
    "before and after": ("after + on", {"kind": ID % 2, "after": TIME > 1, "on": ID % 2 * (TIME > 1)}),
    "three arms after baseline": ("time + factor(on)", {"kind": ID % 3, "on": ID % 3 * (TIME > 0)}),
    "time on treatment": ("t + on", {"kind": ID % 2, "t": JITTERED, "on": ID % 2 * JITTERED}),
    "crossover": ("factor(time) + on", {"kind": ID % 2, "on": (ID + TIME) % 2}),
    "Williams square": ("factor(time) + drug", {"kind": ID % 6, "drug": ORDERS[ID % 6, TIME]}),
    "stepped wedge": ("factor(time) + on", {"kind": ID % 4, "on": TIME > ID % 4}),
    "uneven wedge": ("time + on", {"kind": ID % 6 % 4, "on": TIME > ID % 6 % 4}),
}
COVARIATES = {"age": noise(24, 1)[ID], "x": noise(240, 2)}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("form", ["tidy", "covariates", "untidy"])
def test_arms_and_sequences_keep_their_shares(name, form):
    right, columns = DESIGNS[name]
    pilot = VISITS.assign(**columns, **COVARIATES)
    right += " + (1|id)" if form == "tidy" else " + age + x + (1|id)"
    if form == "untidy":
        pilot = untidy(pilot[(ID % 7 > 0) | (TIME < 4)], "id", missing=0.05)
    for count in (12, 19, 30, 53):
        table = resize(right, pilot, id=count)
        assert table.id.nunique() == count
        assert_in_proportion(table, pilot, "id", "kind")


@pytest.mark.parametrize("name", DESIGNS)
def test_the_order_of_the_rows_does_not_decide_which_groups_are_copied(name):
    right, columns = DESIGNS[name]
    pilot = VISITS.assign(**columns, source=ID)
    tables = [resize(f"{right} + (1|id)", rows, id=12) for rows in (pilot, untidy(pilot), pilot[::-1])]
    first, *others = (table.groupby("id").source.first().tolist() for table in tables)
    assert others == [first, first]


def test_arms_come_before_combinations_that_arose_by_chance():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        chance = {name: rng.integers(count, size=24)[ID] for name, count in {"site": 4, "a": 2, "b": 2, "c": 2}.items()}
        pilot = VISITS.assign(arm=ID % 4, **chance)
        table = resizer("factor(arm) + a + b + c + (1|site) + (1|id)", pilot).resize({"id": 8}).table
        assert_in_proportion(table, pilot, "id", "arm")


def test_a_factorial_keeps_its_margins_when_its_cells_cannot_be_equal():
    pilot = VISITS.assign(a=ID % 2, b=ID // 2 % 2, c=ID // 4 % 2)
    for count in (10, 14, 28):
        assert resize("a + b + c + (1|id)", pilot, id=count)[["a", "b", "c"]].mean().tolist() == [0.5] * 3


def test_a_wedge_keeps_its_steps_without_periods_in_the_formula():
    pilot = VISITS.assign(kind=ID % 4, on=TIME > ID % 4)
    assert_in_proportion(resize("on + (1|id)", pilot, id=12), pilot, "id", "kind")


def test_sizes_and_covariates_that_alternate_are_kept():
    pilot = VISITS.assign(x=noise(240) / 4 + ID % 2)
    assert resize("x + (1|id)", pilot, id=12).x.mean() == pytest.approx(pilot.x.mean(), abs=0.05)
    uneven = pilot.loc[pilot.index.repeat(1 + ID % 2 * (ID // 2 + 3))]
    assert len(resize("(1|id)", uneven, id=12)) == pytest.approx(len(uneven) / 2, rel=0.05)


def test_a_rare_level_is_kept():
    pilot = VISITS.assign(arm=ID % 2, site=np.where(ID == 0, "a", np.where(ID == 23, "c", "b")))
    table = resize("arm + site + (1|id)", pilot, id=12)
    assert (set(table.site), table.arm.mean()) == ({"a", "b", "c"}, 0.5)


def test_groups_keep_their_mean_number_of_trials():
    pilot = crossed(herd=20, period=2).eval("size = 10 + herd % 2 * 190").assign(cases=3)
    design = build("cbind(cases, size - cases) ~ period + (1|herd)", pilot, family="binomial").design
    assert Resizer(design, pilot).checked({"herd": 10})["size"].mean() == pilot["size"].mean()


def test_a_large_square_of_a_number_stays_one():
    table = resize("c + (1|id) + (1|item)", crossed(id=32, item=16).eval("c = (id + item) % 8"), id=16)
    assert (pd.crosstab(table.item, table.c).to_numpy() == np.full((16, 8), 2)).all()


def test_crossed_counts_do_not_depend_on_their_order():
    pilot = crossed(id=16, item=12).eval("c = (id + item) % 2").assign(x=noise(192))
    right = "c + x + (1|id) + (1|item)"
    assert resize(right, pilot, id=10, item=8).equals(resize(right, pilot, item=8, id=10))


@pytest.mark.parametrize("conditions", [2, 4])
@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("counts", [{"id": 8}, {"item": 8}, {"id": 24, "item": 20}, {"item": 8, "id": 12}])
def test_a_latin_square_stays_one(conditions, missing, counts):
    pilot = crossed(id=16, item=16).eval(f"list = id % {conditions}").eval(f"set = item % {conditions}")
    pilot = untidy(pilot.assign(c=(pilot.list + pilot.set) % conditions), "id", "item", missing=missing)
    with warnings.catch_warnings():
        if missing:  # an item may lack a condition, if the few subjects who had it are those who missed it
            warnings.filterwarnings("ignore", ".*combinations of (id|item) and c", FitWarning)
        table = resize("factor(c) + (1|id) + (1|item)", pilot, **counts)
    assert table[["id", "item"]].nunique().to_dict() == {"id": 16, "item": 16} | counts
    assert_in_proportion(table, pilot, "id", "list")
    assert_in_proportion(table, pilot, "item", "set")


def test_subjects_who_see_different_items_keep_them_all():
    pilot = crossed(id=16, item=12).query("id % 3 == item % 3 or item == 0")
    assert resize("(1|id) + (1|item)", pilot, id=8).item.nunique() == 12


SCHOOLS = crossed(school=8, room=3, pupil=4, test=2).eval("arm = school % 2")
UNIQUE = SCHOOLS.eval("room = 3 * school + room").eval("pupil = 4 * room + pupil")
LEVELS = [["school"], ["school", "room"], ["school", "room", "pupil"]]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("right", "pilot", "counts", "totals"),
    [
        ("(1|school) + (1|room)", UNIQUE, {"school": 16, "room": 96}, [16, 96, 384]),
        ("(1|school/room)", UNIQUE, {"school": 6, "room": 12}, [6, 12, 48]),
        ("(1|school/room/pupil)", UNIQUE, {"school": 10, "room": 40, "pupil": 120}, [10, 40, 120]),
        ("(1|school/room/pupil)", untidy(UNIQUE, "room", "pupil"), {"school": 4, "pupil": 60}, [4, 12, 60]),
        ("(1|school/room)", SCHOOLS, {"school": 12, "room": 5}, [12, 60, 240]),
        ("(1|school/room)", SCHOOLS, {"school": 12, "room:school": 60}, [12, 60, 240]),
        ("(1|school/room/pupil)", SCHOOLS, {"school": 6, "room": 2, "pupil:(room:school)": 72}, [6, 12, 72]),
    ],
)
def test_nested_counts_do_not_depend_on_their_order(right, pilot, counts, totals, reverse):
    table = resize(f"arm + {right}", pilot, **dict(reversed(counts.items()) if reverse else counts))
    assert [table.groupby(columns).ngroups for columns in LEVELS] == totals
    assert (table.groupby("school").size().nunique(), table.arm.mean()) == (1, 0.5)


def test_arms_within_outer_groups_stay_even_in_each():
    pilot = crossed(room=32, pupil=3).eval("school = room // 4").eval("arm = room % 2")
    for count in (16, 48):
        table = resize("arm + (1|school) + (1|room)", pilot, room=count)
        assert table.groupby("school").arm.mean().tolist() == [0.5] * 8


WEDGE = VISITS.assign(on=TIME > ID % 4, arm=ID % 3)
PAIRS = VISITS.assign(pair=ID // 2, arm=ID % 2)
SQUARE = crossed(id=16, item=12).eval("c = (id + item) % 4")


@pytest.mark.parametrize(
    ("right", "pilot", "counts", "complaint"),
    [
        ("factor(time) + on + (1|id)", WEDGE, {"id": 3}, "only 3 of the pilot's 4 sequences of on over time"),
        ("factor(time) + on + (1|id)", WEDGE, {"id": 5}, "40% of the groups, against 25% in the pilot"),
        ("factor(c) + (1|id) + (1|item)", SQUARE, {"item": 8, "id": 3}, "3 of the pilot's 4 sequences of c over item"),
        ("factor(time) + on + (1|id)", WEDGE, {"id": 6}, "from 1 to 2 groups each, against equal numbers in the pilot"),
        ("arm + (1|pair) + (1|id)", PAIRS, {"id": 18}, "only 18 of the pilot's 24 combinations"),
        ("(1|school) + (1|room)", UNIQUE, {"room": 6}, "same groups"),
        ("factor(arm) + (1|id)", WEDGE, {"id": 2}, r"factor\(arm\)\d cannot be estimated"),
        ("factor(arm) + (1|id)", WEDGE, {"id": 3}, "nothing for its variance"),
        ("(1|school) + (1|room)", UNIQUE, {"room": 16, "school": 16}, "cannot be told apart"),
    ],
)
def test_a_size_that_cannot_keep_the_design_names_some_that_can(right, pilot, counts, complaint):
    with pytest.raises(FitWarning if "pilot" in complaint else InputError, match=complaint) as caught:
        resize(right, pilot, **counts)
    *sizes, key = re.search(r"kept with (\d+) or (\d+) groups of (\w+)", str(caught.value)).groups()
    for size in map(int, sizes):
        assert resize(right, pilot, **counts | {key: size})[key].nunique() == size


def test_the_sizes_that_are_advised_keep_the_sequences_even():
    with pytest.warns(FitWarning, match="kept with 8 or 12 groups of id"):
        resize("factor(time) + on + (1|id)", WEDGE, id=5)


def test_a_total_for_labels_that_recur_gets_a_warning():
    with pytest.warns(FitWarning, match="1,536 groups of room:school. For 96 in all"):
        resize("(1|school/room)", SCHOOLS, school=16, room=96)


@pytest.fixture
def trial():
    """Its fit, and the digest and outcomes below, are those of version 0.2.0, whose 10 subjects were all in one arm."""
    pilot = crossed(id=20, after=2, repeat=2).eval("on = id % 2 * after")
    pilot["y"] = (3 * np.sin(pilot.id) + np.cos(np.arange(80) ** 2)).round(2)
    from_fit("trial", hlik.load(Path(__file__).parent / "stored" / "pilot.hlik"), pilot, groups={"id": [10, 20, 40]})
    return GENERATORS["trial"]


def test_a_scenario_outside_the_grid_is_defined_as_it_would_be_inside(trial):
    bare = replace(trial, grid={}, details={})
    for inside in trial.scenarios:
        assert bare.at(inside.name, inside.settings).definition() == inside.definition()


def test_a_scenario_says_so_if_its_rows_are_not_the_systematic_sample(trial):
    changed, *same = trial.scenarios
    assert changed.simulate(np.random.default_rng(1)).table().groupby("id").on.max().mean() == 0.5
    assert "allocation" in changed.definition()
    assert [list(scenario.definition()) for scenario in same] == [["format", "generator", "design"]] * 2
    assert trial.digest == "f132231446631946"
    assert same[1].simulate(np.random.default_rng(1)).model.y[[0, 77, -1]] == pytest.approx(
        [0.18942, -0.00774, -0.30673], abs=1e-4
    )


def test_a_study_that_has_the_systematic_sample_goes_on_with_it_until_it_is_refitted(trial, tmp_path, capsys):
    def run(replicates, **options):
        results = run_study("trial-10", replicates=replicates, results=tmp_path, jobs=1, figures=False, **options)
        replayed = find_scenario("trial-10", tmp_path, None, None, catalog(()))[0].simulate(np.random.default_rng(1))
        is_estimated = results.estimates().query("parameter == 'on'").estimate.notna().tolist()
        return is_estimated, replayed.model, "version 0.2" in capsys.readouterr().out

    GENERATORS["trial"] = replace(trial, function=trial.former, details={}, former=None)
    before, *_ = run(1)
    GENERATORS["trial"] = trial
    is_estimated, model, is_warned = run(2)
    assert is_warned and is_estimated == 2 * before != [True, True]
    assert model.y[[0, 17, -1]] == pytest.approx([1.05110, 2.00630, 1.45376], abs=1e-4)
    is_estimated, model, is_warned = run(2, refit="trial")
    assert not is_warned and is_estimated == [True, True] and model.fixed[:, 2].mean() == 0.25


HERDS = crossed(herd=10, period=3).assign(size=20, cases=np.arange(30) ** 2 % 11 + 1)


@pytest.mark.parametrize("placeholder", [{}, {"cases": np.nan}, {"cases": None}, {"cases": ""}])
@pytest.mark.parametrize(
    ("left", "family", "weights", "trials"),
    [
        ("cases", "poisson", None, 1),
        ("log(cases)", "gaussian", None, 1),
        ("cases > 4", "binomial", None, 1),
        ("cases / size", "binomial", "size", 50),
        ("cbind(cases, size - cases)", "binomial", None, 50),
        ("cbind(size - cases, cases)", "binomial", None, 50),
        ("cbind(cases, 12 - cases)", "binomial", None, 12),
    ],
)
def test_a_planned_study_needs_no_outcome(left, family, weights, trials, placeholder):
    fit = fitted(f"{left} ~ period + (1|herd)", HERDS, family, weights=weights)
    planned = crossed(herd=4, period=2).assign(size=50)
    expected = fit.simulate(1, newdata=planned.assign(cases=1))
    assert fit.simulate(1, newdata=planned.assign(**placeholder)).equals(expected)
    from_fit("plan", fit, planned.assign(**placeholder), groups={"herd": 6})
    data = GENERATORS["plan"].scenarios[0].simulate(np.random.default_rng(1))
    again = build(data.formula, data.table(), family=family).model
    assert (again.y.tolist(), again.trials.tolist()) == (data.model.y.tolist(), [trials] * 12)


def test_a_planned_study_needs_what_gives_its_trials():
    planned = crossed(herd=4, period=2).assign(size=50)
    fit = fitted("cbind(cases, size - cases) ~ period + (1|herd)", HERDS, "binomial")
    with pytest.raises(InputError, match="depend on 'size',"):
        from_fit("plan", fit, planned.drop(columns="size"))
    gaps = planned.assign(cases=[1, np.nan] * 4, size=[50] * 7 + [np.nan])
    assert fit.simulate(1, newdata=gaps).isna().tolist() == [False] * 7 + [True]
    with pytest.raises(InputError, match="depend on 'cases',"):
        fitted("cbind(cases, size) ~ period + (1|herd)", HERDS, "binomial").simulate(newdata=planned)


def test_a_frequency_table_with_empty_cells_gives_its_people():
    counts = crossed(site=8, arm=2, y=2).assign(w=np.arange(32) ** 2 % 7)
    counts.loc[counts.site == 3, "w"] = 0
    from_fit("people", fitted("y ~ arm + (1|site)", counts, "binomial", weights="w"), groups={"site": 14})
    table = GENERATORS["people"].scenarios[0].simulate(np.random.default_rng(1)).table()
    assert (table.site.nunique(), (table.successes + table.failures).sum()) == (14, 2 * counts.w.sum())
