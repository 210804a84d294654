"""The answers of `--solve`, at the head of a page."""

from dataclasses import replace

from harness.report.parts import Page, Section, Table
from harness.solve.answers import FILE
from harness.solve.wording import Solved
from harness.summary.parameters import cautions
from harness.summary.study import Study

EVIDENCE = (
    "The share of all data sets in which the test rejects, ± its Monte Carlo standard error. An answer rests on a "
    "curve through these shares, so it may differ from the first value whose own share reaches the power."
)


def with_answers(page: Page, study: Study) -> Page:
    """It ends with what the stored fits cannot tell about the study's test."""
    sentences = [*page.sentences, *cautions(study.results, study.design.index, study.methods)]
    solved = Solved.read(study.results)
    if solved is None:
        return replace(page, sentences=sentences)
    solved = solved.only(study.methods)
    sections = []
    if len(answers := solved.table()):
        title = f"The search for {solved.question.factor}"
        caption = f"These are in {FILE}. The rest of this page is about the grid's own scenarios."
        tried = Section("Values tried", [Table("", EVIDENCE, solved.evidence(), "solved_values")])
        sections.append(Section(title, [Table(title, caption, answers, "solved"), tried], unfolded=True))
    return replace(page, sentences=[*solved.sentences(), *sentences], blocks=[*sections, *page.blocks])
