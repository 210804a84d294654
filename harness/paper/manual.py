"""Keeps the manual's numbers equal to the published results.

    python -m harness.paper.manual results/paper README.md docs/results.md

rewrites what stands between `<!-- results: NAME -->` and `<!-- end -->` in those pages.
"""

import argparse
import re
import textwrap
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import pandas as pd

from harness.paper import sentences, tables
from harness.paper.case_study.stored_fits import StoredFits
from harness.paper.figures import lead
from harness.paper.findings import judge
from harness.paper.findings.verdict import IN_PART, NO_VERDICT, NOT_REPRODUCED, NOT_TESTABLE, REPRODUCED, Finding
from harness.paper.study import PAPER_TOPICS, PaperStudy
from harness.report import headline
from harness.report.export import markdown
from harness.report.parts import Table
from harness.report.tables import NOTHING, by_method
from harness.summary.tables import COUNTED
from harness.summary.text import number, percent, span, with_error
from hlik.errors import listed

PASSAGE = re.compile(r"(<!-- results: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def passages(results: Path) -> dict[str, str]:
    """Markdown by name."""
    study, case = PaperStudy.read(results), StoredFits.load(results)
    findings = judge(study, case, StoredFits.load(results, extras=True))
    example = lead.example(study)
    assert example is not None
    return {
        "size": _paragraph(f"{headline.size(study)} The seed is {study.results.manifest['seed']}."),
        "summary": _bullets(sentences.opening(findings, study, case)),
        "verdicts": _verdicts(list(findings.values())),
        "reading": _paragraph(tables.HOW_TO_READ),
        "findings": "\n".join(map(_finding, findings.values())),
        "intercept": _intercept(study, example),
        "coverage": _captioned(next(tables.wald_and_profile(study.of_topics(["lessvar", "morevar"])))),
        "added": _captioned(next(tables.wins_and_losses(study, "pagh", "hl11"))),
        "departures": _bullets(sentences.departures(study)),
        "outcomes": _outcomes(study),
    }


def filled(page: str, texts: dict[str, str]) -> str:
    return PASSAGE.sub(lambda found: f"{found[1]}{texts[found[2]]}{found[3]}", page)


def _paragraph(text: str, first: str = "") -> str:
    """Wrapped, but never between a value and its error."""
    joined = text.replace(" ± ", "\0±\0")
    lines = textwrap.wrap(joined, 120, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False)
    return "".join(f"{line}\n" for line in lines).replace("\0", " ")


def _bullets(texts: Iterable[str]) -> str:
    return "".join(_paragraph(text, "- ") for text in texts)


def _verdicts(findings: list[Finding]) -> str:
    order = (REPRODUCED, IN_PART, NOT_REPRODUCED, NOT_TESTABLE, NO_VERDICT)
    ordered = sorted(findings, key=lambda finding: order.index(finding.verdict))
    rows = [(finding.statement, finding.verdict.capitalize()) for finding in ordered]
    return markdown(Table("", "", pd.DataFrame(rows, columns=["The paper's finding", "Verdict"])))


def _finding(finding: Finding) -> str:
    table = tables.checks(finding)
    verdict = f"**{finding.verdict.capitalize()}{', but a close call' if finding.is_close else ''}.**"
    parts = [
        f"### {finding.key}. {finding.statement.removesuffix('.')}\n",
        _paragraph(" ".join([verdict, *finding.sentences, f"*{table.caption}*"])),
        markdown(table) if len(table.cells) else "",
    ]
    return "\n".join(filter(None, parts))


def _intercept(study: PaperStudy, found: lead.Example) -> str:
    def cells(rows: pd.DataFrame, write: Callable[[float, float], str]) -> pd.Series:
        return rows.value.combine(rows.mcse, write).reindex(found.bias.index, fill_value=NOTHING)

    columns = {"Bias": cells(found.bias, partial(with_error, figures=1)), "MSE": cells(found.mse, with_error)}
    columns |= {f"Coverage, {kind} (%)": cells(rows, percent) for kind, rows in found.coverage.items()}
    about = (
        f"The intercept on `{found.scenario}`, whose true value is {number(found.truth)}, from the same "
        f"{span(found.bias.n)} data sets:"
    )
    table = Table("", "", by_method(study, pd.DataFrame(columns)))
    return "\n".join([_paragraph(about), markdown(table), _paragraph(lead.NO_PROFILE)])


def _captioned(table: Table) -> str:
    return f"{table.title}:\n\n{markdown(table)}\n{_paragraph(table.caption)}"


def _outcomes(study: PaperStudy) -> str:
    """Of the methods that ran on all of the paper's scenarios."""
    papers = study.of_topics(PAPER_TOPICS)
    fits = papers.counts.fits.groupby("method").sum()
    status = papers.tables.status[papers.tables.status.method.isin(fits.index[fits == fits.max()])]
    counts = status.groupby(["method", "status"])["count"].sum().unstack(fill_value=0)
    failed = counts.drop(columns=[*COUNTED, "not_estimable"]).sum(axis=1)
    named = [f"{failed[method]:,} for `{method}`" for method in study.in_order(failed.index[failed > 0])]
    return _paragraph(
        f"Of the {fits.max():,} data sets of the paper's scenarios, {span(counts.not_estimable)} have no event and "
        f"so no estimate. The fits that did not converge are {listed(named)}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Write the published results' numbers into pages of the manual.")
    parser.add_argument("results", type=Path)
    parser.add_argument("pages", type=Path, nargs="+")
    arguments = parser.parse_args()
    texts = passages(arguments.results)
    for path in arguments.pages:
        path.write_text(filled(path.read_text("utf-8"), texts), "utf-8")


if __name__ == "__main__":
    main()
