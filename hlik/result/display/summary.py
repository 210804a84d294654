"""The one-page summary of a fit. It is laid out once, then set as text or as HTML."""

import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from hlik.result.display.text import brief_names, number, p_text, percent, printable, shortened, stretch_text, width
from hlik.result.links import RATIO_NAMES

if TYPE_CHECKING:
    from hlik.result.curve import ReferenceRange, RiskCurve
    from hlik.result.fit import Fit

STATUS_TEXT = {
    "converged": "converged",
    "boundary": "boundary (a variance is estimated at zero)",
    "separated": "separated (a coefficient has no finite estimate)",
    "not_converged": "NOT CONVERGED (do not rely on these numbers)",
}
PROSE_WIDTH, LABEL_WIDTH = 100, 72


@dataclass(frozen=True)
class Table:
    """Cells that are ready to print. The first column holds labels, and the others numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]

    def text(self) -> str:
        lines = [
            [self.title, *self.header],
            *([f"  {shortened(label, LABEL_WIDTH)}", *cells] for label, *cells in self.rows),
        ]
        widths = [max(map(width, column)) for column in zip(*lines, strict=True)]

        def aligned(line: list[str]) -> str:
            gaps = [" " * (room - width(cell)) for cell, room in zip(line, widths, strict=True)]
            return "  ".join([line[0] + gaps[0], *map(str.__add__, gaps[1:], line[1:])]).rstrip()

        return "\n".join(map(aligned, lines))


class Summary(str):
    """The summary as text. A notebook shows its `facts`, `tables`, `warnings` and `notes` as HTML."""

    facts: dict[str, str]
    tables: list[Table]
    warnings: list[str]
    notes: list[str]

    @classmethod
    def of(cls, fit: "Fit", level: float) -> Self:
        facts = {name: printable(fact) for name, fact in _facts(fit).items()}
        tables = [_variances(fit, level), _coefficients(fit, level), _joint_tests(fit)]
        tables = [table for table in tables if table.rows]
        warnings, notes = list(map(printable, fit.warnings)), list(map(printable, _notes(fit)))
        blocks = ["\n".join(f"{name + ':':<12}{fact}" for name, fact in facts.items())]
        blocks += [table.text() for table in tables]
        blocks += [_prose("Warning: ", warnings), _prose("Note: ", notes)]
        summary = cls("\n\n".join(filter(None, blocks)))
        summary.facts, summary.tables, summary.warnings, summary.notes = facts, tables, warnings, notes
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from hlik.result.display.html import render

        return render("summary.html", summary=self)


def curve_sentences(curve: "RiskCurve", found: "ReferenceRange") -> list[str]:
    """The reference range, how well its ends are known, and the curve's notes."""

    def stretch(ends: tuple[float, float]) -> str:
        return stretch_text(*ends, ends[0] == curve.span[0], ends[1] == curve.span[1])

    low, high = found.band
    sentences = [
        f"Against {curve.variable} = {curve.reference:g}, the {curve.measure} stays between {low:g} and {high:g} "
        f"from {found}.",
        f"The whole {percent(curve.level)} interval is within that band from {stretch(found.narrowest)}, and part of "
        f"it from {stretch(found.widest)}.",
    ]
    if set(found.widest) & set(curve.span):
        sentences.append("An end marked 'or below' or 'or above' is only where the curve stops.")
    return [printable(sentence) for sentence in (*sentences, *curve.notes)]


def curve_text(curve: "RiskCurve", found: "ReferenceRange") -> str:
    return f"Reference range of {printable(curve.variable)}: {found}\n{_prose('  ', curve_sentences(curve, found))}"


def _facts(fit: "Fit") -> dict[str, str]:
    rows = f"{fit.n:,}"
    if left_out := len(fit.rows.used) - fit.n:
        counts = ", ".join(f"{column}: {count:,}" for column, count in fit.missing.items() if count)
        rows += f" used, {left_out:,} left out for missing values ({counts})"
    facts = {
        "Formula": " ".join(fit.formula.split()),
        "Family": f"{fit.family}, {fit.link} link",
        "Method": fit.method,
        "Status": STATUS_TEXT[fit.status],
        "Rows": rows,
    }
    if fit.criterion == "none":
        facts["Sampler"] = ", ".join(f"{name} {value:.4g}" for name, value in fit.diagnostics.items())
    else:
        facts["Criteria"] = f"log-likelihood {fit.loglik:.3f} ({fit.criterion}), AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"
    return facts


def _variances(fit: "Fit", level: float) -> Table:
    rows = []
    for row in fit.variance_table(level).itertuples():
        label, levels = (f"SD of {row.Index}", f"{row.levels:,}") if row.parameter == "SD" else (row.parameter, "")
        rows.append([printable(label), levels, number(row.estimate), number(row.se), _span(row.lower, row.upper)])
    return Table("Variance components", ["Levels", "Estimate", "SE", f"{percent(level)} interval"], rows)


def _coefficients(fit: "Fit", level: float) -> Table:
    table = fit.coef_table(level)
    columns: list[tuple[str, Callable[..., str], list[str]]] = [
        ("Estimate", number, ["estimate"]),
        ("SE", number, ["se"]),
        ("z", lambda z: "-" if np.isnan(z) else f"{z:.2f}", ["z"]),
        ("p", p_text, ["p_value"]),
    ]
    if fit.link in RATIO_NAMES:
        table = table.assign(**fit.ratio_table(level))
        columns.append((RATIO_NAMES[fit.link].capitalize(), lambda ratio: number(ratio, 3), ["ratio"]))
    columns.append((f"{percent(level)} interval", _span, ["lower", "upper"]))
    rows, labels = [], brief_names(table.index)
    for name, row in table.to_dict("index").items():
        cells = [write(*(row[key] for key in keys)) for _, write, keys in columns]
        if name in fit.separated:
            cells = ["-inf" if row["estimate"] < 0 else "+inf", *["-"] * (len(cells) - 2), "separated"]
        rows.append([printable(labels[name]), *cells])
    return Table("Fixed effects", [heading for heading, _, _ in columns], rows)


def _joint_tests(fit: "Fit") -> Table:
    """Only for terms of several columns: the test of a single column is its z."""
    labels = brief_names(fit.design.terms)
    rows = [
        [printable(labels[row.Index]), number(row.statistic), str(row.df), p_text(row.p_value)]
        for row in fit.term_tests().itertuples()
        if len(fit.design.terms[row.Index]) > 1
    ]
    return Table("Joint Wald tests", ["Chi-square", "df", "p"], rows)


def _notes(fit: "Fit") -> list[str]:
    notes = [note for note in fit.notes if note not in fit.warnings]
    if fit.separated:
        notes.append("Joint tests leave out the separated columns.")
    if fit.criterion == "none":
        notes.append("SE is the posterior SD. Intervals and tests take the posterior to be normal.")
    return notes


def _span(lower: float, upper: float) -> str:
    return "-" if np.isnan(lower) else f"{number(lower, 3)} to {number(upper, 3)}"


def _prose(lead: str, sentences: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(
        PROSE_WIDTH, initial_indent=lead, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, sentences))
