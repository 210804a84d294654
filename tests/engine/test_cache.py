"""The cache of compiled code reaches into Numba, so these are the tests that a new Numba must pass."""

import subprocess
import sys

from hlik.core import cache, simd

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
from hlik.core.simd import inner
x = np.arange(4.0)
print(inner(x, x), numba.njit(lambda x: 2 * inner(x, x))(x), inner.stats.cache_hits.total())
"""


def run(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout


def test_a_small_fit_from_the_cache_gives_the_same_answer_without_the_compiler():
    first, second = run(FIT).splitlines(), run(FIT).splitlines()
    assert second == [first[0], "[]"]


def test_new_code_can_call_a_cached_kernel():
    run(CALLER)
    assert run(CALLER).split() == ["14.0", "28.0", "1"]


def test_the_cache_is_stamped_with_every_core_file():
    assert simd.total._cache._cache_file._source_stamp[1] == cache.SOURCES
