"""The cache of compiled code reaches into Numba, so these are the tests that a new Numba must pass."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import pytest

from hlik.jit import cache, sources
from hlik.jit.compiler import kernel

PACKAGE = Path(sources.__file__).parents[1]

FIT = """
import sys, numpy as np, pandas as pd, hlik
rng = np.random.default_rng(0)
table = pd.DataFrame({"x": rng.normal(size=300), "a": rng.integers(40, size=300), "b": rng.integers(5, size=300)})
table["y"] = rng.poisson(np.exp(rng.normal(size=40)[table.a] + rng.normal(size=5)[table.b]))
print(repr(hlik.fit("y ~ ns(x, df=2) + (1|a) + (1|b)", table, "poisson").loglik))
print(sorted({"scipy.linalg", "numba.np.arrayobj", "jax"} & set(sys.modules)))
"""
CALLER = """
import numba, numpy as np
from hlik.jit.simd import inner
x = np.arange(4.0)
print(inner(x, x), numba.njit(lambda x: 2 * inner(x, x))(x), inner.stats.cache_hits.total())
"""
FILES = {
    "far/__init__.py": "",
    "far/constant.py": "STEP = 1\n",
    "far/unrelated.py": "",
    "far/helper.py": """
from numba.extending import overload
from hlik.far import constant

def step(x): ...

@overload(step)
def _step(x):
    return lambda x: x + constant.STEP
""",
    "user.py": """
from hlik.jit.compiler import kernel
from hlik.far.helper import step

def make(which):
    @kernel
    def advance(x):
        return step(x) + 0 * which
    return advance
""",
}
ADVANCE = """
from hlik import user
kernels = [user.make(1), user.make(2)]
{between}
print(*[f"{{kernel(0)}}:{{'hit' if kernel.stats.cache_hits else 'miss'}}" for kernel in kernels])
"""


def run(program, **options):
    done = subprocess.run([sys.executable, "-B", "-c", program], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_small_fit_from_the_cache_gives_the_same_answer_without_the_compiler():
    first, second = run(FIT).splitlines(), run(FIT).splitlines()
    assert second == [first[0], "[]"]


def test_new_code_can_call_a_cached_kernel():
    run(CALLER)
    assert run(CALLER).split() == ["14.0", "28.0", "1"]


def test_an_edit_recompiles_exactly_what_it_can_reach(tmp_path):
    copy = tmp_path / "hlik"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "far").mkdir()
    for name, text in FILES.items():
        (copy / name).write_text(text)

    def advance(between=""):
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return run(ADVANCE.format(between=between), cwd=tmp_path, env=environment).split()

    # The edit comes after the import and before the compilation, so the old code must not be stored as the new.
    assert advance("open('hlik/far/constant.py', 'w').write('STEP = 2')") == ["1:miss"] * 2
    assert advance() == ["2:miss"] * 2
    (copy / "far/unrelated.py").write_text("STEP = 3")
    assert advance() == ["2:hit"] * 2


def test_the_search_for_imports_finds_what_the_parser_finds():
    for path in PACKAGE.rglob("*.py"):
        expected = set()
        for node in ast.parse(path.read_bytes()).body:
            if isinstance(node, ast.Import):
                expected |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                expected |= {name if sources._path(name) else node.module for name in names}
        assert {name for name in expected if name.startswith("hlik")} <= set(
            sources.imported_modules(path.read_bytes())
        )


def test_a_family_reaches_the_helpers_that_it_imports_on_first_use_and_not_the_formula_parser():
    reached = set(sources.reachable("hlik.families.builtin.nbinom2"))
    assert {"hlik.families.special", "hlik.jit.simd"} <= reached
    assert not any(module.startswith("hlik.formula") for module in reached)


class Pair(NamedTuple):
    first: float
    second: float


def adder(step):
    @kernel
    def add(pair, extra):
        return pair.first + step if extra is None else pair.first + step + extra

    return add


def add_afresh(step=1, extra=None):
    """A new dispatcher knows only what is on disk, as a new process does."""
    add = adder(step)
    return add(Pair(10.0, 20.0), extra), bool(add.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))  # Numba reads it again when it compiles
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def test_closures_and_argument_types_have_entries_of_their_own(folder):
    for hit in (False, True):
        assert [add_afresh(1), add_afresh(2), add_afresh(2, 0.5)] == [(11, hit), (12, hit), (12.5, hit)]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[: len(data) // 2]], ids=["empty", "cut"])
def test_a_damaged_entry_is_a_miss_and_is_replaced(folder, damage):
    add_afresh()
    for path in entries(folder):
        path.write_bytes(damage(path.read_bytes()))
        assert [add_afresh(), add_afresh()] == [(11, False), (11, True)]


def test_a_changed_byte_or_another_entrys_content_is_a_miss(folder):
    add_afresh(1)
    [first] = entries(folder)
    add_afresh(2)
    [second] = set(entries(folder)) - {first}
    data = bytearray(first.read_bytes())
    second.write_bytes(data)
    data[len(data) // 3] ^= 1
    first.write_bytes(data)
    assert [add_afresh(1), add_afresh(2)] == [(11, False), (12, False)]


def test_a_failed_write_costs_only_a_compilation(folder, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert add_afresh() == (11, False)
    assert entries(folder) == []
    assert add_afresh() == (11, False)


def test_another_processor_does_not_get_this_ones_code(folder, monkeypatch):
    add_afresh()
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_machine", cache._machine.__wrapped__)
        patch.setattr(cache.binding, "get_host_cpu_name", lambda: "another")
        assert add_afresh() == (11, False)
    assert add_afresh() == (11, True)


def test_a_kernel_runs_without_a_folder_or_a_source_file(folder):
    (folder / "hlik").write_text("a file, where the cache's folder should be")
    assert add_afresh() == (11, False)
    assert kernel(eval("lambda x: x + 1", {"__name__": "typed_at_a_prompt"}))(1) == 2


def test_no_shared_kernel_is_recompiled_for_an_edit_to_a_message_a_family_or_a_model():
    """A family's own loop is in that family's file."""
    has_kernel = re.compile(rb"^ *@\w*kernel$", re.MULTILINE)
    files = [path.relative_to(PACKAGE.parent) for path in PACKAGE.rglob("*.py") if has_kernel.search(path.read_bytes())]
    busy = {"hlik.errors", "hlik.families.base", "hlik.model", "hlik.core.heuristics", "hlik.support"}
    reached = {path: busy & sources.reachable(".".join(path.with_suffix("").parts)).keys() for path in files}
    assert len(files) > 20
    assert {path: modules for path, modules in reached.items() if modules} == {}
