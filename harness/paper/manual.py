"""Keeps the manual's numbers equal to the published results.

    python -m harness.paper.manual results/paper README.md docs/results.md

rewrites what stands between `<!-- results: NAME -->` and `<!-- end -->` in those pages.
"""

import argparse
import re
import textwrap
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from harness.paper import sentences, tables
from harness.paper.case_study.stored_fits import StoredFits
from harness.paper.figures import lead
from harness.paper.findings import judge
from harness.paper.findings.verdict import IN_PART, NO_VERDICT, NOT_REPRODUCED, NOT_TESTABLE, REPRODUCED, Finding
from harness.paper.study import PaperStudy
from harness.report import headline
from harness.report.export import markdown
from harness.report.parts import Table
from harness.report.tables import outcomes
from harness.summary.text import percent, with_error

PASSAGE = re.compile(r"(<!-- results: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def passages(results: Path) -> dict[str, str]:
    """Markdown by name."""
    study, case = PaperStudy.read(results), StoredFits.load(results)
    findings = judge(study, case, StoredFits.load(results, extras=True))
    added = [table for method in lead.OURS for table in tables.wins_and_losses(study, method, "hl11")]
    return {
        "size": _paragraph(f"{headline.size(study)} The seed is {study.results.manifest['seed']}."),
        "summary": _bullets(sentences.opening(findings, study, case)),
        "verdicts": _verdicts(list(findings.values())),
        "findings": "\n".join(map(_finding, findings.values())),
        "intercept": "\n".join([_intercept(study), *map(_paragraph, sentences.few_events(study))]),
        "added": "\n".join(f"{table.title}:\n\n{markdown(table)}\n{_paragraph(table.caption)}" for table in added),
        "departures": _bullets(sentences.departures(study)),
        "outcomes": markdown(Table("", "", outcomes(study).cells.drop(columns=["No estimate", "No SE"]))),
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
    close = "Monte Carlo error could change this verdict." if finding.is_close else ""
    about = [f"**{finding.verdict.capitalize()}.**", finding.obstacle, close, f"In the paper: {finding.section}."]
    evidence = _bullets(
        check.evidence if check.decides else f"As context only. {check.evidence}"
        for check in finding.checks
        if len(check.rows)
    )
    text = _paragraph(" ".join(filter(None, [*about, finding.scope * (not finding.obstacle), finding.note])))
    return "\n".join(filter(None, [f"### {finding.key}. {finding.statement.removesuffix('.')}\n", text, evidence]))


def _intercept(study: PaperStudy) -> str:
    found = study.intercept(lead.SCENARIOS[0], lead.PAPERS | lead.OURS)
    rows = [
        (
            f"`{method}`",
            *(with_error(*found.loc[(name, method), ["value", "mcse"]]) for name in ("bias", "mse")),
            percent(*found.loc[("coverage", method), ["value", "mcse"]]),
            f"{found.n['bias', method]:,}",
        )
        for method in lead.PAPERS | lead.OURS
        if ("coverage", method) in found.index
    ]
    return markdown(Table("", "", pd.DataFrame(rows, columns=["Method", "Bias", "MSE", "Coverage (%)", "n"])), str)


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
