"""What a method may return, and what it is told when it returns something else."""

import numpy as np
import pandas as pd
import pytest

from harness.run.rows import BadEstimatesError, estimates_row
from hlik import Model
from methods import Estimates

NAN = np.nan
MODEL = Model([0, 1, 1], np.eye(3)[:, :2], {"g": [0, 1, 2], "h": [0, 0, 1]}, "poisson", names=["a", "b"])


@pytest.mark.parametrize(
    ("answer", "column", "expected"),
    [
        (Estimates(), "estimate", [NAN] * 4),
        (Estimates([1, 2], sd={"h": np.float32(4)}), "estimate", [1, 2, NAN, 4]),
        (Estimates({"b": 2}), "estimate", [NAN, 2, NAN, NAN]),
        (Estimates(pd.Series({"b": 2, "a": 1}), sd=pd.Series({"h": 4, "g": 3})), "estimate", [1, 2, 3, 4]),
        (Estimates(se=pd.Series([1, np.inf])), "se", [1, np.inf, NAN, NAN]),
        (Estimates(coef_interval=[[0, 1], [2, 3]], sd_interval={"g": (4, 5)}), "upper", [1, 3, 5, NAN]),
        (Estimates(coef_interval={"b": (-np.inf, 0)}), "lower", [NAN, -np.inf, NAN, NAN]),
        (Estimates(p_value={"b": 0.1}, sd_p_value={"h": 0.2}), "p_value", [NAN, 0.1, NAN, 0.2]),
        (Estimates(dispersion=2, other={"icc": 3}, other_se={"icc": 4}), "se", [NAN] * 5 + [4]),
    ],
)
def test_partial_and_labelled_answers_land_in_the_right_place(answer, column, expected):
    np.testing.assert_array_equal(estimates_row(answer, MODEL)[column], expected)


def test_a_factor_without_random_effects_is_nan():
    packed = estimates_row(Estimates(ranef={"h": [1, 2]}), MODEL)["ranef"]
    np.testing.assert_array_equal(np.frombuffer(packed, "<f4"), [NAN, NAN, NAN, 1, 2])


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, r"return Estimates.*got None"),
        ({"coef": [1, 2]}, r"return Estimates.*dict"),
        (Estimates([[1], [2]]), r"coef.*shape \(2,\).*got shape \(2, 1\)"),
        (Estimates(["1", "2"]), "real numbers.*str"),
        (Estimates([1j, 2]), "real numbers.*complex"),
        (Estimates([[1], [2, 3]]), "no array"),
        (Estimates({"c": 1}), "among 'a', 'b', but got 'c'"),
        (Estimates(se=[1, -1]), "zero or more"),
        (Estimates(sd=[1, 2]), "dict with keys among 'g', 'h'"),
        (Estimates(sd={"g": [1, 2]}), "one real number"),
        (Estimates(ranef={"g": [1, 2]}), r"ranef\['g'\].*shape \(3,\)"),
        (Estimates(sd_interval={"g": (2, 1)}), "lower end is above"),
        (Estimates(sd_interval={"g": (NAN, 1)}), "two limits"),
        (Estimates(p_value=[0, 1.5]), "from 0 to 1"),
        (Estimates(corr={("g", "h"): 0}), "two effects of one factor"),
        (Estimates(other=[1]), "dict by name"),
        (Estimates(status="fine"), "one of converged"),
        (Estimates(warnings=[1]), "list of strings"),
        (Estimates(diagnostics={"note": "text"}), "dict of numbers"),
    ],
)
def test_a_wrong_answer_is_told_what_was_expected(answer, message):
    with pytest.raises(BadEstimatesError, match=f"^Expected .*{message}"):
        estimates_row(answer, MODEL)
