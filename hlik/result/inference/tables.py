"""The estimates as tidy tables."""

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.families import Family
from hlik.parameters import DISPERSION, Kind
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


def coef_table(fit: FittedModel, level: float) -> pd.DataFrame:
    limits = limits_table(plain_limits(fit, level), fit.coef.index)
    table = pd.DataFrame({"estimate": fit.coef, "se": fit.se, **limits}).rename_axis("term")
    table["z"], table["p_value"], df = t_tests(fit)
    if fit.errors.has_df:
        table["df"] = df
    return table


def t_tests(fit: FittedModel) -> tuple[pd.Series, pd.Series, Floats]:
    """Each coefficient's statistic, p-value and degrees of freedom."""
    t, df = (fit.coef / fit.se).where(np.isfinite(fit.se)), coefficient_df(fit)
    return t, pd.Series(two_sided_p(t.to_numpy(), df), t.index), df


def ratio_table(fit: FittedModel, level: float) -> pd.DataFrame:
    ratio_name(fit.distribution)
    table = coef_table(fit, level)
    # A separated column's coefficient is only a stand-in for ±∞.
    estimate = table["estimate"].mask(np.isinf(table["se"]), np.copysign(np.inf, table["estimate"]))
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["lower", "upper"]].assign(ratio=estimate))
    return ratios[["ratio", "lower", "upper"]].assign(p_value=table["p_value"])


def variance_table(fit: FittedModel, level: float) -> pd.DataFrame:
    limits, records = table_limits(fit, level), []
    for one, estimate, se in fit.variance_estimates:
        row = one.effects[0] if one.kind is Kind.SD else "(family)" if one.label == DISPERSION else one.label
        levels = len(fit.solution.ranef[one.effects[0]]) if one.effects else None
        records.append((row, one.title, levels, estimate, se, *limits[one.label]))
    numbers = ["estimate", "se", "lower", "upper"]
    table = pd.DataFrame(records, columns=["factor", "parameter", "levels", *numbers])
    return table.astype({"levels": "Int64"} | dict.fromkeys(numbers, float)).set_index("factor")


def tidy_table(fit: FittedModel, level: float, exponentiate: bool) -> pd.DataFrame:
    fixed = coef_table(fit, level).rename(columns={"z": "statistic"}).assign(df=coefficient_df(fit))
    if exponentiate:
        ratios = ratio_table(fit, level)
        fixed = fixed.assign(estimate=ratios["ratio"], se=ratios["ratio"] * fixed["se"], **ratios[["lower", "upper"]])
    parameters = fit.variance_parameters
    others = variance_table(fit, level).assign(
        effect=["random" if one.effects else "family" for one in parameters],
        group=[fit.effects[one.effects[0]] if one.effects else "" for one in parameters],
        term=[one.label for one in parameters],
    )
    stacked = pd.concat([fixed.reset_index().assign(effect="fixed", group=""), others], ignore_index=True)
    labels = dict.fromkeys(["effect", "group", "term"], str)
    return stacked[[*labels, "estimate", "se", "statistic", "df", "p_value", "lower", "upper"]].astype(labels)


def ranef_table(fit: FittedModel, level: float) -> pd.DataFrame:
    columns = {"factor": str, "level": str, "estimate": float, "se": float}
    parts = [part.rename_axis("level").reset_index().assign(factor=name) for name, part in fit.ranef.items()]
    stacked = [part[list(columns)].astype(columns) for part in parts or [pd.DataFrame(columns=list(columns))]]
    return with_interval(pd.concat(stacked, ignore_index=True), level)
