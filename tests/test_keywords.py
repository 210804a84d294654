"""Keywords and names from other programs point to ours, and none of ours is ignored."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

import hlik


def refusal(*arguments, **keywords):
    """There is no table, so the refusal must come before any work."""
    with pytest.raises(hlik.InputError) as error:
        hlik.fit("y ~ x + (1|g)", None, *arguments, **keywords)
    return str(error.value)


@pytest.mark.parametrize("method", ["hl11", "nuts"])
@pytest.mark.parametrize(
    ("keyword", "words"),
    [
        ("REML", "REML=FALSE and in glmer() and glmmTMB(), is method='agh1'"),
        ("reml", "lmer(), is the default method='hl11'"),
        ("nAGQ", "method='agh9'"),
        ("ziformula", "`zero=`"),
        ("dispformula", "`dispersion=`"),
        ("offset", "offset(log(days))"),
        ("subset", "Choose the rows first"),
        ("control", "no settings"),
        ("start", "own starting values"),
        ("cov_type", "with_se"),
        ("na.action", "always left out"),
        ("na_action", "always left out"),
        ("re_formula", "(x|g)"),
        ("groups", "(1|g)"),
        ("correlation", "For correlated residuals"),
        ("cores", "`threads=`"),
        ("wieghts", "Did you mean 'weights'"),
    ],
)
def test_a_foreign_keyword_points_to_ours(method, keyword, words):
    message = refusal("poisson", method, **{keyword: None})
    assert repr(keyword) in message and words in message


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"REML": False}, "agh1"),
        ({}, "needs a `family`"),
        ({"family": "gaussian", "method": "REML"}, "hl11"),
        ({"family": "gaussian", "method": "ML"}, "agh1"),
        ({"family": "binomial", "method": "Laplace"}, "agh1"),
        ({"family": "gaussian", "method": "lbfgs"}, "names an estimator"),
        ({"family": "Gamma"}, "Did you mean 'gamma'? Its usual link is the log"),
        ({"family": "negative.binomial"}, "Did you mean 'nbinom2'?"),
        ({"family": "MASS::negative.binomial(theta=2)"}, "Did you mean 'nbinom2'?"),
        ({"family": "beta_family()"}, "Did you mean 'beta'?"),
        (
            {"family": 'binomial(link = "probit")'},
            "Did you mean 'binomial'? The link is a keyword of its own: link='probit'",
        ),
        ({"family": "binomial(cloglog)"}, "link='cloglog'"),
        ({"family": "probit"}, "family='binomial', link='probit'"),
        ({"family": "inverse.gaussian"}, "does not have it"),
        ({"family": families.Poisson()}, "Did you mean 'poisson'?"),
        ({"family": families.Binomial}, "Did you mean 'binomial'?"),
        ({"family": "poisson", "chains": 2}, "for method='nuts'"),
        ({"family": "poisson", "method": "nuts", "chains": 0}, "chains must be"),
        ({"family": "poisson", "method": "nuts", "drwas": 10}, "Did you mean 'draws'"),
        ({"family": "poisson", "mean": np.exp}, "given as a log-density"),
        ({"family": "poisson", "seed": "one"}, "seed must be"),
        ({"family": "poisson", "progress": "no"}, "True or False"),
        ({"family": "poisson", "check_laplace": "FALSE"}, "True or False"),
    ],
)
def test_a_foreign_name_or_a_useless_value_is_refused(keywords, words):
    assert words in refusal(**keywords)


@pytest.mark.filterwarnings("ignore::hlik.FitWarning")
@pytest.mark.parametrize("method", ["hl11", "hl01", "agh0", "agh1", "agh3", "pagh", "iglm", "iglm1"])
@pytest.mark.parametrize("keyword", [{"link": "probit"}, {"weights": "w"}])
def test_each_method_obeys_or_refuses_a_keyword(method, keyword):
    rng = np.random.default_rng(0)
    g, x = np.arange(200) % 20, rng.normal(size=200)
    y = rng.logistic(x + rng.normal(size=20)[g]) > 0
    table = pd.DataFrame({"y": y, "x": x, "g": g, "w": rng.uniform(0.2, 3, 200)})
    plain = hlik.fit("y ~ x + (1|g)", table, "binomial", method)
    try:
        changed = hlik.fit("y ~ x + (1|g)", table, "binomial", method, **keyword)
    except hlik.InputError:
        assert method.startswith("iglm")
    else:
        assert changed.coef["x"] != pytest.approx(plain.coef["x"], rel=1e-3)
