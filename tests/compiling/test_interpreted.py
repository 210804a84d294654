"""Python runs the same kernels that Numba compiles, and must reach the same answers."""

import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hlik
from hlik.estimators.ahead import example_outcome
from hlik.families import FAMILIES, find_family

CROSSED = "x + (1|a) + (1|b)"
# The right side, the family, and other arguments of `fit`.
KINDS = {
    "families": [("x + (1|a)", name, {"link": link}) for name, links in FAMILIES.items() for link in links],
    "methods": [
        *((CROSSED, "binomial", {"method": method}) for method in ("hl01", "agh0", "agh1", "agh5", "iglm", "iglm1")),
        *((CROSSED, "gaussian", {"method": method}) for method in ("hl11", "hl01", "agh1")),
        ("x + (1|a) + (1|c)", "poisson", {"method": "pagh"}),
        ("x + (1|a)", "nbinom2", {"method": "agh9"}),
    ],
    "terms": [
        ("ns(x, df=3) + offset(z / 4) + (1|c/a) + (1|b)", "poisson", {}),
        ("x", "nbinom2", {}),
        ("x + (x|a)", "gaussian", {"method": "hl01"}),
        ("x + (x||a)", "gaussian", {"method": "agh1"}),
        ("x + (0 + x|a)", "gaussian", {}),
        ("x + (x + z|a) + (x|b)", "gaussian", {}),
        ("x + (x|a)", "poisson", {"method": "agh1"}),
        ("x + (x|a) + (x|b)", "binomial", {}),
        ("x + (1|a) + (x|b)", "nbinom2", {}),
        *((CROSSED, family, {"weights": "w"}) for family in ("gaussian", "poisson")),
    ],
    "parts": [
        ("x + (1|a)", "nbinom2", {"zero": "~ z", "dispersion": "~ z"}),
        ("x + (1|a)", "gaussian", {"dispersion": "~ z + (1|b)", "method": "agh1"}),
    ],
    "structured": [
        ("x + ar1(0 + visit|a)", "poisson", {}),
        ("x + homcs(0 + factor(visit)|a)", "gaussian", {"dispersion": "~0"}),
        (CROSSED, "poisson", {"ranef_family": {"a": "gamma"}}),
        ("s(x, k = 5) + (1|a)", "binomial", {}),
    ],
    "solvers": [
        (terms, family, {"solver": solver})
        for solver in ("sparse", "iterative")
        for terms, family in ((CROSSED, "poisson"), ("x + (1|a) + (x|b)", "gaussian"))
    ],
}
INTERPRET = """
import pickle, sys
from numba.core.event import install_recorder
from hlik.jit.cholesky import factorize
from tests.compiling.test_interpreted import KINDS, numbers
with install_recorder("numba:compile") as compilations:
    found = [numbers(*kind) for kind in KINDS[sys.argv[1]]]
assert not compilations.buffer and not factorize.signatures
pickle.dump(found, sys.stdout.buffer)
"""


def numbers(terms, family, options):
    """The status, the log-likelihood, and every estimate with its standard error."""
    rng, rows = np.random.default_rng(0), np.arange(96)
    table = pd.DataFrame({"a": rows // 8, "b": rows % 6, "c": rows // 24, "visit": rows % 8, "w": 1 + rows % 2})
    table["x"], table["z"] = rng.normal(size=(2, len(rows)))
    eta = 0.3 + 0.3 * table.x.to_numpy()
    for factor in "abc":
        eta += sum(rng.normal(0, 0.4, 12)[table[factor]] * column for column in (1, table.x.to_numpy()))
    outcome = example_outcome(
        find_family(family, options.get("link")), eta + 2 * family.startswith("truncated"), None, rng
    )
    table = table.assign(y=outcome["y"], n=outcome.get("trials"), time=outcome.get("times"))
    left = "Surv(time, y)" if "times" in outcome else "cbind(y, n - y)" if family.endswith("binomial") else "y"
    if "zero" in options:
        table["y"] *= rng.random(len(rows)) < 0.7
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hlik.FitWarning)
        fit = hlik.fit(f"{left} ~ {terms}", table, family, cuts=outcome["cuts"], **options)
    own, effects = fit.solution, list(fit.solution.sd)
    estimates = [own.coef, *own.sd.values(), *own.corr.values(), *(own.ranef[name] for name in effects)]
    errors = [own.se, *own.sd_se.values(), *own.corr_se.values(), *(own.ranef_se[name] for name in effects)]
    estimates, errors = [*estimates, *own.extra.values()], [*errors, *own.extra_se.values()]
    if own.dispersion is not None:
        estimates, errors = [*estimates, own.dispersion], [*errors, own.dispersion_se]
    return fit.status, fit.loglik, np.hstack(estimates), np.hstack(errors)


@pytest.mark.parametrize("group", KINDS)
def test_interpreted_and_compiled_fits_agree_within_a_hundredth_of_a_standard_error(group):
    variables, root = os.environ | {"HLIK_COMPILE": "never"}, Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", INTERPRET, group], capture_output=True, env=variables, cwd=root)
    assert done.returncode == 0, done.stderr.decode()
    for kind, (status, loglik, estimates, errors) in zip(KINDS[group], pickle.loads(done.stdout), strict=True):
        compiled_status, compiled_loglik, compiled, compiled_errors = numbers(*kind)
        assert status == compiled_status != "not_converged", kind
        assert loglik == pytest.approx(compiled_loglik, abs=1e-4), kind
        np.testing.assert_allclose(errors, compiled_errors, rtol=0.01, atol=1e-9, err_msg=str(kind))
        unit = np.where(errors > 0, errors, 1e-6)  # an estimate on a bound has no error
        np.testing.assert_allclose(estimates / unit, compiled / unit, rtol=0, atol=0.01, err_msg=str(kind))


def test_a_familys_loop_can_be_the_first_thing_that_a_process_compiles(tmp_path):
    program = "import numpy, hlik.families; x = numpy.ones(1); family = hlik.families.find_family('gaussian'); "
    program += "family.derivatives(x, x, None, x, x)"
    variables = os.environ | {"HLIK_COMPILE": "always", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, env=variables, text=True)
    assert done.returncode == 0, done.stderr
