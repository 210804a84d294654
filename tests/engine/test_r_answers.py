"""Fits of public data against R 4.2.2, lme4 1.1-31, glmmTMB 1.1.5 and hglm 2.2-1. Each case names its source."""

import json
from pathlib import Path

import numpy as np
import pytest

import hlik

CASES = json.loads(Path(__file__).with_name("r_answers.json").read_text())


@pytest.mark.filterwarnings("ignore::hlik.FitWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['data']}-{c.get('link', c['family'])}-{c['method']}")
def test_agrees_with_r(case, public):
    fit = hlik.fit(case["formula"], public(case["data"]), case["family"], case["method"], link=case.get("link"))

    assert fit.status in ("converged", "boundary")
    assert np.abs((fit.coef.to_numpy() - case["coef"]) / case["se"]).max() < 0.01
    assert fit.se.to_numpy() == pytest.approx(case["se"], rel=0.01)
    assert fit.sd.to_dict() == pytest.approx(case["sd"], abs=0.003)
    for factor, se in case.get("sd_se", {}).items():
        assert fit.sd_se[factor] == pytest.approx(se, rel=0.03)
    for factor, modes in case.get("ranef", {}).items():
        found = fit.ranef[factor]["estimate"].rename(index=str)
        assert found[list(modes)].to_dict() == pytest.approx(modes, abs=0.005)
    assert fit.dispersion == (pytest.approx(case["dispersion"], rel=0.003) if "dispersion" in case else None)
    if "loglik" in case:
        # hl11's p_u(h) is not stationary in the variances, so it inherits the error of R's optimizer in them.
        assert fit.loglik == pytest.approx(case["loglik"], abs=0.05 if case["method"] == "hl11" else 0.002)
