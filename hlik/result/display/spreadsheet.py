"""A fit's tidy tables as CSV files."""

import csv
from os import PathLike
from pathlib import Path

import pandas as pd

from hlik.files import replacing
from hlik.parameters import PARTS
from hlik.result.display.cells import FORMULA_START
from hlik.result.display.layout import Shown
from hlik.result.fitted import FittedModel
from hlik.result.inference import wald
from hlik.result.inference.tables import coef_table, ranef_table, ratio_table, threshold_table, variance_table
from hlik.result.prediction.curve import RiskCurve

USUAL_TABLES = ("coefficients", "ratios", "term_tests", "variances", "random_effects", "curves")
TABLE_NAMES = (*USUAL_TABLES, "thresholds", "smooths", *PARTS)


def write_tables(
    fit: FittedModel, folder: str | PathLike[str], curves: list[RiskCurve], results: dict[str, Shown], level: float
) -> None:
    tests = wald.term_tests(fit)
    tables = {
        "coefficients": coef_table(fit, level).reset_index(),
        "term_tests": tests.assign(note=[tests.attrs["notes"].get(term, "") for term in tests.index]).reset_index(),
        "variances": variance_table(fit, level).reset_index(),
        "random_effects": ranef_table(fit, level),
    }
    if fit.distribution.ratio_name:
        tables["ratios"] = ratio_table(fit, level).reset_index()
    if fit.design.smooths:
        tables["smooths"] = wald.smooth_table(fit).reset_index()
    if fit.design.categories:
        tables["thresholds"] = threshold_table(fit, level).reset_index()
    tables |= {name: coef_table(fit, level, name).reset_index() for name in fit.design.parts}
    if curves:
        stacked = pd.concat(
            curve.table.assign(
                variable=curve.variable,
                reference=curve.reference,
                group=", ".join(f"{factor} = {label}" for factor, label in curve.groups.items()),
            )
            for curve in curves
        )
        tables["curves"] = stacked[
            ["variable", "reference", *curves[0].table, *["group"] * any(curve.groups for curve in curves)]
        ]
    tables |= {name: result.flat_table() for name, result in results.items()}
    for name, table in tables.items():
        _write_csv(table, Path(folder) / f"{name}.csv")


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    table = table.set_axis(_inert(table.columns.to_series()).tolist(), axis=1)
    texts = {name: _inert(table[name].astype(str)) for name in table.select_dtypes(exclude="number")}
    # Excel reads UTF-8 only after a byte-order mark. Other readers may stumble on one, so plain ASCII goes without.
    plain = all(text.str.isascii().all() for text in (table.columns, *texts.values()))
    with replacing(path) as stream:
        table.assign(**texts).to_csv(
            stream, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8" if plain else "utf-8-sig"
        )


def _inert(text: pd.Series) -> pd.Series:
    return text.mask(text.str.match(f"(?:{FORMULA_START})"), "'" + text)
