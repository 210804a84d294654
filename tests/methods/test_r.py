"""A user's method in R: what the script gets, and what it may return."""

import numpy as np
import pandas as pd
import pytest

from harness.plugins.catalog import Catalog, Entry
from harness.run.rows import estimates_row
from hlik import InputError
from methods import register_r
from methods._registry import REGISTERED
from methods._rscript import close_sessions, r_version
from methods._rsession import VERSIONS, RError
from scenarios import Dataset

pytestmark = pytest.mark.skipif(r_version("base") is None, reason="needs R")
SCRIPT = """
source("helper.R")
fit <- function(data, formula, family, weights, task) {
  if (task == "stop") stop("no luck")
  if (task == "quit") quit(status = 3)
  if (task == "misname") return(list(coefs = 1))
  cat("printed\\n")
  warning("mind this")
  model <- glm(update(formula, . ~ . - (1 | g)), family, data, weights = NULL)
  list(coef = rev(coef(model)), coef_interval = confint.default(model), sd = c(g = HELPED), dispersion = sum(weights),
       ranef = list(g = 1:3), other = c(draw = runif(1), missing = sum(is.na(data$note))), status = "boundary",
       other_interval = list(draw = c(-Inf, 1)))
}
"""
TABLE = pd.DataFrame(
    {
        "y": [1.0, 2, 3, 5, 6, 7],
        "dose group": ["b", "B", "b", "B", "b", "B"],
        "g": [0, 0, 1, 1, 2, 2],
        "note": ["é", None] * 3,
    }
)
DATA = Dataset.of(TABLE, "y ~ `dose group` + (1|g)", "gaussian", weights=[1, 2, 3] * 2)


@pytest.fixture
def fit(tmp_path):
    (tmp_path / "helper.R").write_text("HELPED <- 0.5")
    (tmp_path / "fit.R").write_text(SCRIPT)
    register_r("r", tmp_path / "fit.R", grid={"task": ["fit", "stop", "quit", "misname"]}, weights=True)
    function = REGISTERED["r-fit"].function
    yield lambda task, seed=0: function(
        DATA.model, np.random.default_rng(seed), table=TABLE, formula=DATA.formula, task=task
    )
    close_sessions()
    for name in [name for name, method in REGISTERED.items() if method.base == "r"]:
        del REGISTERED[name]


def test_an_answer_lands_in_the_right_places(fit, capsys):
    answer = fit("fit")
    row = pd.DataFrame({k: v for k, v in estimates_row(answer, DATA.model).items() if isinstance(v, list)})
    row = row.set_index("parameter")
    np.testing.assert_allclose(row.estimate[list(DATA.model.names)], np.linalg.lstsq(DATA.model.X, DATA.model.y)[0])
    np.testing.assert_allclose(((row.lower + row.upper) / 2)[:2], row.estimate[:2])
    assert row.estimate[["g", "dispersion", "missing"]].tolist() == [0.5, 12, 3]
    assert (row.lower["draw"], answer.status, answer.warnings) == (-np.inf, "boundary", ["mind this"])
    assert answer.ranef["g"].tolist() == [1, 2, 3]
    assert answer.other["draw"] == fit("fit").other["draw"] != fit("fit", seed=1).other["draw"]
    assert "printed" in capsys.readouterr().out


def test_a_failure_costs_one_fit(fit):
    for task, complaint in {"stop": "no luck", "quit": "code 3", "misname": "Did you mean 'coef'"}.items():
        with pytest.raises((RError, InputError), match=complaint):
            fit(task)
    assert fit("fit").sd == {"g": 0.5}


def test_the_script_and_what_it_sources_are_the_methods_source(fit, tmp_path):
    sources = {Catalog().source(Entry("method", "r-fit"))}
    for name in ("fit.R", "helper.R"):
        (tmp_path / name).write_text((tmp_path / name).read_text() + "\n1")
        sources.add(Catalog().source(Entry("method", "r-fit")))
    assert len(sources) == 3


POOLED = """
fit <- function(formula, data, weights) {
  weights <- weights / 2
  text <- sub(" + (1|g)", "", gsub("1 | g", "1|g", deparse1(formula), fixed = TRUE), fixed = TRUE)
  model <- lm(as.formula(text, environment(formula)), data, weights = weights)
  list(coef = coef(model), coef_interval = confint(model), other = c(weight = sum(model$weights)))
}
"""
PROFILE = """
options(contrasts = c("contr.sum", "contr.helmert"), na.action = "na.fail", OutDec = ",", scipen = -5)
invisible(suppressWarnings(Sys.setlocale("LC_COLLATE", "en_US.UTF-8")))
cat("Welcome")
.Last <- function() cat("Goodbye")
"""


@pytest.fixture(scope="module")
def pooled(tmp_path_factory):
    """Least squares in an R whose user has other habits, on a table with every kind of column."""
    folder, rng = tmp_path_factory.mktemp("pooled"), np.random.default_rng(0)
    (folder / "pooled.R").write_text(POOLED)
    (folder / "profile.R").write_text(PROFILE)

    def drawn(*values):
        return pd.Series(values, dtype=object).sample(200, replace=True, random_state=rng, ignore_index=True)

    table = pd.DataFrame({"y": rng.normal(size=200), "x": rng.normal(size=200), "w": rng.integers(3, size=200)}).assign(
        g=np.arange(200) % 10,
        dose=pd.Categorical(drawn("low", "mid", "high"), ["none", "low", "mid", "high"], ordered=True),
        text=drawn("b", "B", "é", "a", "Z"),
        gaps=drawn("a", "b", "NA", " ", None),
        flag=drawn(True, False).astype(bool),
        unsure=drawn(True, False, None),
        boxed=drawn(1, 2.5, 4),
        step=pd.Categorical(drawn(0.5, 2.0, 100000.0)),
        size=drawn(3.0, 4.0, 100000.0).astype(float),
    )

    def fit(terms):
        data = Dataset.of(table, f"y ~ {terms} + (1|g)", "gaussian", weights="w")
        return data.model, REGISTERED["pooled"].function(data.model, rng, table=data.table(), formula=data.formula)

    register_r("pooled", folder / "pooled.R", weights=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("R_PROFILE_USER", str(folder / "profile.R"))
        patch.setenv("LC_ALL", "C")
        yield fit
    close_sessions()
    del REGISTERED["pooled"]


@pytest.mark.parametrize(
    "terms",
    [
        *("x * dose", "factor(dose)", "ordered(dose)", 'relevel(dose, "mid")', "0 + dose:x"),
        *("text", "paste(text, flag)", "x * flag", "gaps", "unsure", "boxed", "step", "factor(size)", "cut(x, 3)"),
        *("C(dose, base = 2)", "x * C(dose, contr.SAS)", "C(text, contr.treatment)", "C(factor(size), base = 1)"),
    ],
)
def test_r_fits_the_models_columns_under_the_models_names(pooled, terms):
    model, answer = pooled(terms)
    root = np.sqrt(model.weights)
    expected = np.linalg.lstsq(root[:, None] * model.X, root * model.y)[0]
    assert answer.coef == pytest.approx(dict(zip(model.names, expected, strict=True)))
    assert list(answer.coef_interval) == list(model.names)
    assert answer.other["weight"] == pytest.approx(model.weights.sum() / 2)
    assert answer.warnings == []


@pytest.mark.parametrize("term", ["as.numeric(step)", "scale(x)"])
def test_a_column_that_r_computes_otherwise_gets_a_warning(pooled, term):
    [warning] = pooled(f"gaps + {term}")[1].warnings
    assert warning.startswith(f"R's columns differ from the model's in {term},")


def test_a_profile_that_prints_does_not_hide_a_version(pooled):
    pooled("x")
    assert r_version.__wrapped__("base") == VERSIONS["R"]
    assert r_version.__wrapped__("no.such.package") is None
