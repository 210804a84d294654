"""The estimates as tidy tables."""

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.families import Family
from hlik.parameters import DISPERSION, Kind, in_part
from hlik.result.estimates import PredictorEstimates
from hlik.result.fitted import FittedModel
from hlik.result.inference.intervals import coefficient_df, limits_table, plain_limits, table_limits, with_interval
from hlik.satterthwaite import two_sided_p


def ratio_name(family: Family) -> str:
    """What exp(β) is called, once it is known to be a ratio."""
    if family.ratio_name is None:
        raise InputError(
            f"Under the {family.link.name} link, exp(coefficient) is not a ratio. Read the coefficients themselves."
        )
    return family.ratio_name


def coef_table(fit: FittedModel, level: float, predictor: str = "") -> pd.DataFrame:
    own = fit.predictor(predictor)
    limits = limits_table(plain_limits(fit, level), [in_part(predictor, name) for name in own.coef.index])
    table = pd.DataFrame({"estimate": own.coef, "se": own.se, **limits.set_axis(own.coef.index)}).rename_axis("term")
    table["z"], table["p_value"], df = t_tests(own)
    if own.errors.has_df:
        table["df"] = df
    return table


def threshold_table(fit: FittedModel, level: float) -> pd.DataFrame:
    labels = [one.label for one in fit.variance_parameters if one.kind is Kind.THRESHOLD]
    return fit.thresholds.assign(**limits_table(plain_limits(fit, level), labels).set_axis(fit.thresholds.index))


def t_tests(fit: PredictorEstimates) -> tuple[pd.Series, pd.Series, Floats]:
    """Each coefficient's statistic, p-value and degrees of freedom."""
    t, df = (fit.coef / fit.se).where(np.isfinite(fit.se)), coefficient_df(fit)
    return t, pd.Series(two_sided_p(t.to_numpy(), df), t.index), df


def ratio_table(fit: FittedModel, level: float) -> pd.DataFrame:
    ratio_name(fit.distribution)
    return as_ratios(coef_table(fit, level))


def as_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """From a `coef_table`."""
    # A separated column's coefficient is only a stand-in for ±∞.
    estimate = table["estimate"].mask(np.isinf(table["se"]), np.copysign(np.inf, table["estimate"]))
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["lower", "upper"]].assign(ratio=estimate))
    return ratios[["ratio", "lower", "upper"]].assign(p_value=table["p_value"])


def variance_table(fit: FittedModel, level: float) -> pd.DataFrame:
    limits, records = table_limits(fit, level), []
    for one, estimate, se in fit.variance_components:
        row = one.effects[0] if one.kind is Kind.SD else "(family)" if one.label == DISPERSION else one.label
        levels = len(fit.solution.ranef[one.effects[0]]) if one.effects else None
        records.append((row, one.title, levels, estimate, se, *limits[one.label]))
    numbers = ["estimate", "se", "lower", "upper"]
    table = pd.DataFrame(records, columns=["factor", "parameter", "levels", *numbers])
    return table.astype({"levels": "Int64"} | dict.fromkeys(numbers, float)).set_index("factor")


def tidy_table(fit: FittedModel, level: float, exponentiate: bool) -> pd.DataFrame:
    pieces = []
    for name in fit.design.predictors:
        table = coef_table(fit, level, name)
        if exponentiate:
            ratios = as_ratios(table) if name else ratio_table(fit, level)
            table = table.assign(
                estimate=ratios["ratio"], se=ratios["ratio"] * table["se"], **ratios[["lower", "upper"]]
            )
        table = table.rename(columns={"z": "statistic"}).assign(df=coefficient_df(fit.predictor(name)))
        pieces.append(table.reset_index().assign(effect=name or "fixed", group=""))
    if fit.design.categories:
        pieces.append(
            threshold_table(fit, level).rename_axis("term").reset_index().assign(effect="threshold", group="")
        )
    parameters, effects = [one.parameter for one in fit.variance_components], fit.all_effects
    others = variance_table(fit, level).assign(
        effect=["random" if one.effects else "family" for one in parameters],
        group=[effects[one.effects[0]] if one.effects else "" for one in parameters],
        term=[one.label for one in parameters],
    )
    stacked = pd.concat([*pieces, others], ignore_index=True)
    labels = dict.fromkeys(["effect", "group", "term"], str)
    return stacked[[*labels, "estimate", "se", "statistic", "df", "p_value", "lower", "upper"]].astype(labels)


def ranef_table(fit: FittedModel, level: float) -> pd.DataFrame:
    columns = {"factor": str, "level": str, "estimate": float, "se": float}
    tables = [
        table.rename_axis("level").reset_index().assign(factor=in_part(name, effect))
        for name in fit.design.predictors
        for effect, table in fit.predictor(name).ranef.items()
    ]
    stacked = [table[list(columns)].astype(columns) for table in tables or [pd.DataFrame(columns=list(columns))]]
    return with_interval(pd.concat(stacked, ignore_index=True), level)
