"""A grid keeps its order."""

from harness import Results
from harness.store import manifest
from harness.store.merge import merge
from harness.store.publish import publish
from harness.store.writer import open_store
from hlik.studies.grid import expand_grid
from scenarios.design import grid_levels

MECHANISMS = ["none", "MCAR", "MAR", "MNAR"]


def enter(folder, grid):
    named = expand_grid("g", grid)
    definitions = {name: {"generator": "g", "design": design, "source": "1"} for name, design in named.items()}
    generators = {"g": {"description": "", "source": "1", "levels": grid_levels(named.values())}}
    with open_store(folder, None, print) as store:
        store.admit(definitions, {}, (), generators)
    return Results(folder)


def test_text_keeps_the_grids_order_and_numbers_their_own(tmp_path):
    results = enter(tmp_path, {"mechanism": MECHANISMS, "n": [100, 20], "cap": ["none", 5, 2]})
    assert results.design().scenario[:4].tolist() == ["g-none-20-none", "g-none-20-2", "g-none-20-5", "g-none-100-none"]
    assert results.design().mechanism.unique().tolist() == results.levels("mechanism") == MECHANISMS
    assert (tmp_path / "design.csv").read_text().splitlines()[1] == "g-none-20-none,none,20,none"


def test_a_list_of_combinations_gives_the_order_of_first_mention(tmp_path):
    rows = [(2, "weak", (3, 1)), (1, "strong", (1, 3)), (2, "strong", (3, 1))]
    results = enter(tmp_path, [dict(zip(("n", "prior", "arms"), row, strict=True)) for row in rows])
    assert results.design().scenario.tolist() == ["g-1-strong-1_3", "g-2-weak-3_1", "g-2-strong-3_1"]
    assert (results.levels("prior"), results.levels("arms")) == (["weak", "strong"], ["3_1", "1_3"])


def test_a_changed_grid_decides_the_order_of_the_levels_that_it_has(tmp_path):
    for levels, expected in [
        (["none", "MAR"], ["none", "MAR"]),
        (["MCAR", "MAR", "MNAR"], MECHANISMS),
        (["MAR"], MECHANISMS),
        (MECHANISMS[::-1], MECHANISMS[::-1]),
    ]:
        assert enter(tmp_path, {"mechanism": levels}).design().mechanism.tolist() == expected


def test_the_order_is_merged_and_published_and_a_folder_without_one_sorts_its_text(tmp_path):
    parts = [enter(tmp_path / name, {"mechanism": MECHANISMS[part : part + 2]}) for name, part in (("a", 0), ("b", 2))]
    merge([part.folder for part in parts], tmp_path / "both", print)
    publish(Results(tmp_path / "both"), tmp_path / "published", [])
    assert Results(tmp_path / "published").design().mechanism.tolist() == MECHANISMS
    older = manifest.load(tmp_path / "both")
    del older["generators"]["g"]["levels"]
    assert Results(tmp_path / "both", older).design().mechanism.tolist() == sorted(MECHANISMS)
