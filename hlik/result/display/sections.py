"""Tables that are plain DataFrames in Python, laid out for the command and the report."""

from dataclasses import dataclass

import pandas as pd

from hlik.result.display.layout import Section, Shown, Table
from hlik.result.display.summary import tests_table
from hlik.result.fitted import FittedModel
from hlik.result.inference import wald
from hlik.result.inference.cautions import large_sample_wald
from hlik.result.inference.explained import heterogeneity_table, median_ratio_name, r2
from hlik.result.text import brief_names, number, percent, printable, span_text

EXPLAINED = "variance-explained"
TYPE_NOTES = {
    2: "Each term is tested as if the interactions that contain it were absent.",
    3: "Each term is averaged over the levels of the factors that it interacts with, and taken where numbers are zero.",
}


@dataclass(eq=False, repr=False)
class PlainTable(Shown):
    name: str
    laid_out: Section
    table: pd.DataFrame

    def section(self) -> Section:
        return self.laid_out

    def flat_table(self) -> pd.DataFrame:
        return self.table

    def figure(self) -> None:
        return None


def typed_tests(fit: FittedModel, type: int) -> PlainTable:
    tests = wald.term_tests(fit, type)
    notes = [TYPE_NOTES[type], *(f"{term}: {note}" for term, note in tests.attrs["notes"].items())]
    table = tests_table("Term", tests, brief_names(tests.index))
    section = Section(f"Type {type} Wald tests", table, [*notes, *fit.errors.notes, *large_sample_wald(fit)])
    return PlainTable(f"type-{type}-tests", section, tests.reset_index())


def explained(fit: FittedModel, level: float) -> PlainTable:
    shares, nothing = r2(fit), float("nan")
    records = [("Marginal R2", "", shares["marginal"], nothing, nothing)]
    if fit.random_factors:
        records.append(("Conditional R2", "", shares["conditional"], nothing, nothing))
        measures = {"icc": "Intraclass correlation", "median_ratio": median_ratio_name(fit).capitalize()}
        for factor, row in heterogeneity_table(fit, level).iterrows():
            present = [key for key in measures if pd.notna(row.get(key))]
            records += [
                (measures[key], str(factor), row[key], row[f"{key}_lower"], row[f"{key}_upper"]) for key in present
            ]
    rows = [
        [printable(f"{measure} of {factor}" if factor else measure), number(value, 3), span_text(lower, upper)]
        for measure, factor, value, lower, upper in records
    ]
    note = f"Variances are on the {fit.link} scale. The marginal R2 is the share of the fixed effects."
    table = Table("Measure", ["Estimate", f"{percent(level)} interval"], rows)
    flat = pd.DataFrame(records, columns=["measure", "factor", "estimate", "lower", "upper"])
    return PlainTable(EXPLAINED, Section("Variance explained", table, [note]), flat)
