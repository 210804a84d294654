"""The object that `--json` prints."""

import math
from typing import Any

from hlik.result.display.layout import Shown
from hlik.result.fit import Fit
from hlik.result.inference.intervals import shows_profile, table_limits
from hlik.result.inference.tables import threshold_table
from hlik.result.prediction.curve import RiskCurve
from hlik.result.prediction.fitted_part import FittedPart

FORMAT_VERSION = 1
ATTRIBUTES = (
    *("formula", "family", "link", "method", "status", "n", "levels", "missing"),
    *("dispersion", "dispersion_se", "loglik", "criterion", "aic", "bic"),
    *("aliased", "separated", "warnings", "notes", "diagnostics", "timings", "solver", "monte_carlo_error"),
)


def record(
    fit: Fit, curve: RiskCurve | None, results: dict[str, Shown], band: tuple[float, float], level: float
) -> dict[str, Any]:
    """The fit as plain data. JSON has no NaN or infinity, so such a number becomes null."""
    fields = {
        "format_version": FORMAT_VERSION,
        **_estimates(fit, level),
        **{name: getattr(fit, name).to_dict() for name in ("extra", "extra_se")},
        "level": level,
        "intervals": "profile" if shows_profile(fit, level) else "wald",
        "limits": table_limits(fit, level),
        "se_kind": fit.errors.kind,
        "weights": fit.design.weights,
        **{name: getattr(fit, name) for name in ATTRIBUTES},
    }
    if fit.parts:
        fields["parts"] = {name: {"formula": own.formula, **_estimates(own, level)} for name, own in fit.parts.items()}
    if fit.design.categories:
        fields |= {"categories": fit.design.categories, "thresholds": threshold_table(fit, level).to_dict("index")}
    if fit.design.cuts:
        fields["cuts"] = fit.design.cuts
    if fit.design.distributions:
        fields["ranef_family"] = fit.design.distributions
    if term := fit.design.residual_term:
        fields["residual_covariance"] = str(term)
    if fit.design.smooths:
        fields["smooths"] = fit.smooth_table().to_dict("index")
    if results:
        fields["results"] = {name: _result(result) for name, result in results.items()}
    if curve:
        found = curve.reference_range(*band)
        fields["curve"] = {
            name: getattr(curve, name)
            for name in ("variable", "reference", "measure", "held", "groups", "varies_by", "notes")
        }
        fields["curve"] |= curve.table.to_dict("list")
        fields["reference_range"] = {"lower": found.lower, "upper": found.upper, **vars(found)}
    return _strict(fields)


def _estimates(fit: Fit | FittedPart, level: float) -> dict[str, Any]:
    table = fit.coef_table(level)
    return {
        **{name: getattr(fit, name).to_dict() for name in ("coef", "se", "sd", "sd_se", "corr", "corr_se")},
        **{name: table[name].to_dict() for name in ("lower", "upper", "p_value", "df") if name in table},
        "ranef_cov": {factor: matrix.to_dict() for factor, matrix in fit.ranef_cov.items()},
        "term_tests": fit.term_tests().to_dict("index"),
    }


def _result(result: Shown) -> dict[str, Any]:
    title, _, notes = result.section()
    return {"title": title, "rows": result.flat_table().to_dict("records"), "notes": list(notes)}


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    plain = value.item() if hasattr(value, "item") else value
    return None if isinstance(plain, float) and not math.isfinite(plain) else plain
