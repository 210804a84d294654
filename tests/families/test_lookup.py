"""Finding a family, checking an outcome, and living in the user's process."""

import multiprocessing
import subprocess
import sys

import numpy as np
import pytest

from hlik import InputError, Model, NotEstimableError
from hlik.families import find_family, saved_family


def model(y, family, trials=None):
    return Model(y, np.ones((len(y), 1)), {}, family, trials=trials)


def test_a_model_of_any_family_is_built_without_slow_imports():
    program = """
import sys, hlik
from hlik.families import FAMILIES
needs = dict.fromkeys(["exponential", "weibull"], {"times": [1]})
needs |= {"piecewise": {"times": [1], "cuts": [2]}, "ordinal": {"categories": [1, 2], "names": ["(Intercept)"]}}
for family in (*FAMILIES, lambda y, eta: -eta):
    hlik.Model([0.5 if family == "beta" else 1], [[1]], {}, family, **needs.get(family, {}))
print(sorted({"numba", "jax", "pandas", "scipy.special"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize(
    ("name", "meant"),
    [("normal", "gaussian"), ("Gamma", "gamma"), ("negative_binomial", "nbinom2"), ("poison", "poisson")],
)
def test_an_unknown_name_gets_a_suggestion(name, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        find_family(name)


def test_counts_and_trials_lose_their_rounding_noise():
    built = model([0.07 * 100, 5e-79, -1e-16, 3 + 4e-16], "binomial", trials=[0.57 * 100, 1, 1, 3 - 4e-16])
    assert (built.y.tolist(), built.trials.tolist()) == ([7, 0, 0, 3], [57, 1, 1, 3])
    assert not np.signbit(built.y).any()


@pytest.mark.parametrize(
    ("family", "value", "words"),
    [
        ("poisson", 1e8 + 0.5, "whole number"),
        ("nbinom1", 2.0001, "whole number"),
        ("nbinom2", -1, "negative"),
        ("binomial", 0.3, "For a proportion"),
        ("betabinomial", 2, "more successes"),
        ("gamma", 0, "not positive"),
        ("beta", 1, "between 0 and 1"),
        ("truncated_poisson", 0, "start at 1"),
    ],
)
def test_an_outcome_outside_the_range_is_refused(family, value, words):
    with pytest.raises(InputError, match=f"row 1: .*{words}"):
        model([0.5 if family == "beta" else 1, value], family)


@pytest.mark.parametrize(
    ("family", "y", "trials", "error"),
    [
        ("nbinom1", [0, 0], 1, NotEstimableError),
        ("truncated_poisson", [1, 1], 1, NotEstimableError),
        ("gamma", [2, 2], 1, NotEstimableError),
        ("beta", [0.2, 0.2], 1, NotEstimableError),
        ("betabinomial", [0, 3], 3, NotEstimableError),
        ("betabinomial", [0, 1], 1, InputError),
    ],
)
def test_an_outcome_without_an_estimate_is_refused(family, y, trials, error):
    with pytest.raises(error):
        find_family(family).refuse_inestimable(np.array(y, float), np.full(2, trials, float), np.zeros(2))


@pytest.mark.parametrize(
    ("family", "sides"),
    [("nbinom2", [-1, 0, 0]), ("betabinomial", [-1, 0, 1]), ("truncated_poisson", [0, -1, 0]), ("gamma", [0, 0, 0])],
)
def test_the_side_on_which_a_row_is_fitted_perfectly(family, sides):
    assert find_family(family).perfect_side(np.arange(3.0), np.full(3, 2.0)).tolist() == sides


def test_a_saved_log_density_keeps_its_name_and_link():
    family = saved_family("custom (counts)", "log")
    assert (family.name, family.mean(np.zeros(1), np.empty(0))) == ("custom (counts)", 1.0)


def test_a_users_density_is_traced_anew_for_each_fit():
    slope, ones = [2.0], np.ones(1)
    family = find_family(lambda y, eta: slope[0] * eta)
    family.derivatives(ones, ones, None, ones, np.empty(0))
    slope[0] = 3.0
    family.begin_fit()
    assert family.derivatives(ones, ones, None, ones, np.empty(0))[1] == 3


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_process_forked_after_jax_was_used_fails_at_once_and_can_use_compiled_families():
    point = np.ones(1), np.ones(1), None, np.zeros(1), np.empty(0)
    automatic, compiled = find_family("truncated_poisson"), find_family("poisson")
    automatic.derivatives(*point)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        with pytest.raises(InputError, match="spawn"):
            pool.apply_async(automatic.terms, point).get(120)
        assert pool.apply_async(compiled.terms, point).get(120)[0] == -1
