"""Tables of several fits: the user's own, or those that each lack one term."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import InputError, did_you_mean
from hlik.result.comparison.likelihood_ratio import check_comparable, lr_test, mixture_p_value
from hlik.result.comparison.refit import update
from hlik.result.fitted import FittedModel
from hlik.result.inference.cautions import far_peak, few_groups
from hlik.result.inference.intervals import check_refittable
from hlik.result.rebuild import given_weights, table_of, used_rows
from hlik.result.text import warn
from hlik.support import find_estimator


def model_table(named: list[tuple[str, FittedModel]]) -> pd.DataFrame:
    """Its `attrs` hold the `notes` of the tests."""
    if len(named) < 2:
        raise InputError("hlik.compare needs at least two fits, as in compare(small=a, large=b).")
    for (name, first), (other, second) in combinations(named, 2):
        try:
            check_comparable(first, second)
        except InputError as error:
            raise InputError(f"Cannot compare {name} with {other}. {error}") from None
    records = []
    notes: dict[str, str] = {}
    for before, (name, fit) in zip([None, *(fit for _, fit in named)], named, strict=False):
        records.append({key: getattr(fit, key) for key in ("parameters", "loglik", "aic", "bic")})
        with suppress(InputError):  # neither contains the other
            if before is not None:
                test = lr_test(before, fit, None, None)
                records[-1] |= {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
                notes |= {name: " ".join(test.notes)} if test.notes else {}
    methods = [fit.method for _, fit in named if fit.all_levels and not find_estimator(fit.method).maximizes_loglik]
    if methods:
        remedy = find_estimator(methods[0]).maximum_likelihood
        sentence = f"{methods[0]} does not maximize its log-likelihood, so this table is approximate. {remedy} does."
        warn([sentence], stacklevel=3)
    columns = ["parameters", "loglik", "aic", "bic", "delta_aic", "statistic", "df", "p_value"]
    table = pd.DataFrame(records, pd.Index([name for name, _ in named], name="model"), columns)
    table["delta_aic"], table.attrs = table["aic"] - table["aic"].min(), {"notes": notes}
    return table.astype({"df": "Int64"})


def drop1(fit: FittedModel, terms: str | Iterable[str] | None) -> pd.DataFrame:
    """Its `attrs` hold the `method` of the refits."""
    check_refittable(fit, "likelihood-ratio test")
    chosen, table, used = _droppable(fit, terms), table_of(fit), used_rows(fit)
    weights = given_weights(fit, len(table))
    method = find_estimator(fit.method).maximum_likelihood
    settings: dict[str, Any] = {"method": method, "check_laplace": False}
    settings["weights"] = weights[used] if isinstance(weights, np.ndarray) else weights
    rows = table if used.all() else table[used]  # a smaller model could use more of them
    full = fit if method == fit.method else update(fit, None, rows, settings)
    records, doubts = [], far_peak([full])
    for term in chosen:
        reduced = update(full, f". ~ . - {term}", rows, settings)
        df, statistic = full.parameters - reduced.parameters, 2 * max(full.loglik - reduced.loglik, 0.0)
        if "not_converged" in (full.status, reduced.status):
            doubts.append(f"The refit with or without {term} did not converge, so it has no test.")
            records.append((df, np.nan, np.nan, np.nan))
        else:
            smooths = len(full.design.smooths) - len(reduced.design.smooths)  # each has a variance
            records.append(
                (df, reduced.aic - full.aic, statistic, mixture_p_value(statistic, df, smooths)[0] if df else np.nan)
            )
    warn([*doubts, *few_groups(full, "tests", "Use term_tests(type=2) on a fit by hl11.")], stacklevel=3)
    found = pd.DataFrame(records, pd.Index(chosen, name="term", dtype=str), ["df", "delta_aic", "statistic", "p_value"])
    found.attrs = {"method": method}
    return found


def _droppable(fit: FittedModel, terms: str | Iterable[str] | None) -> list[str]:
    """Those that no other contains. Dropping any other would mostly recode the interaction's columns."""
    parts = fit.design.term_predictors
    free = [term for term, own in parts.items() if not any(own < other for other in parts.values())]
    chosen = free if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for term in chosen:
        if term in parts and term not in free:
            raise InputError(f"{term} is part of an interaction. Test it by term_tests(type=2), or drop that first.")
        if term not in parts:
            raise InputError(f"The model has no fixed term {term!r}. {did_you_mean(str(term), free)}")
    return chosen
