"""The report on the paper's scenarios and case study: what it says, in which order, and the figures that it needs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from harness.paper import sentences, tables
from harness.paper.case_study import estimate_figures, present
from harness.paper.case_study.stored_fits import StoredFits
from harness.paper.case_study.tables import program_times, unusual_fits
from harness.paper.figures import bias_mse, data_sets, lead, overview
from harness.paper.findings import judge
from harness.paper.findings.verdict import CLOSE_CALL, RULES, Finding
from harness.paper.study import CITATION, PaperStudy
from harness.report import headline
from harness.report import tables as general_tables
from harness.report.parts import Block, Notice, Page, Section
from harness.store import revisions
from harness.summary.study import Parameter, Study
from harness.summary.tables import ALL_PARAMETERS
from harness.summary.text import with_formulas

TITLE = "H-likelihood for sparse GLMMs: a reproduction"
MOST_SENTENCES = 5


def compose(results: Path, chosen: Study | None, folder: Path, title: str | None) -> Page:
    """Draw the figures into `folder`. `chosen` has the methods to show, while the verdicts use all that are stored."""
    study = whole = None
    if chosen is not None:
        study = whole = PaperStudy.of(chosen)
        if len(chosen.methods) < len(chosen.results.methods):
            whole = PaperStudy.read(results).only(chosen.design.index)
    case, extras = StoredFits.load(results), StoredFits.load(results, extras=True)
    findings = judge(whole, case, extras)
    opening, figures = sentences.opening(findings, study, case), []
    subtitle = "Of Bologa et al. (2021), on simulated data."
    intro = f"The paper is {CITATION}. Its figures were not available to us, so we compare with its legends and prose."
    blocks: list[Block] = [
        Section("The paper's findings", [intro, tables.HOW_TO_READ, *map(_finding, findings.values()), RULES])
    ]
    if study is not None:
        subtitle += f" {headline.size(study)}"
        if len(opening) < MOST_SENTENCES:
            opening += [*_best(study, opening), *headline.cautions(study)]
        opening += revisions.cautions(study.methods)
        figures = [lead.figure(study, found, folder)] if (found := lead.example(study)) else []
        blocks += _simulation(study, folder)
    if case or extras:
        blocks.append(Section("Case study on a synthetic hospital cohort", list(_cohort(results, extras, folder))))
    if study is not None:
        ran = [tables.methods(study), tables.scenarios(study), general_tables.runs(study)]
        blocks.append(Section("What was run", ran))
    opening = opening or ["These results are too few to judge any of the paper's findings."]
    stored_title = None if study is None else study.results.title
    return Page(with_formulas(title or stored_title or TITLE), subtitle, opening, figures, blocks)


def _finding(finding: Finding) -> Section:
    summary = tables.checks(finding)
    blocks: list[Block] = [] if finding.obstacle else [" ".join(finding.sentences)]
    if len(summary.cells):
        each = [tables.comparisons(check) for check in finding.checks if len(check.rows)]
        blocks += [summary, Section("Each comparison", each)]
    else:
        blocks.append(summary.caption)
    close = CLOSE_CALL if finding.is_close else ""
    return Section(f"{finding.key}. {finding.statement}", blocks, finding.verdict, finding.obstacle or close)


def _best(study: PaperStudy, said: Sequence[str]) -> Iterator[str]:
    for found in (found for found in study.comparisons if found.is_main):
        for sentence in headline.best(found.study, Parameter("fixed", ALL_PARAMETERS)):
            yield f"{found.title}. {sentence}"
    if "pagh" in study.methods and not any(tables.FLATTERED in sentence for sentence in said):
        yield tables.FLATTERED


def _simulation(study: PaperStudy, folder: Path) -> Iterator[Section]:
    added = [table for method in tables.ADDED for table in tables.wins_and_losses(study, method, study.reference)]
    rankings = [
        Section(found.title, ranked) for found in study.comparisons if (ranked := list(tables.rankings(study, found)))
    ]
    about_rankings = general_tables.RANKING + (f" {tables.FLATTERED}" if "pagh" in study.methods else "")
    sections: dict[str, list[Block]] = {
        "The paper's figures": list(bias_mse.paper_figures(study, folder)),
        "Other methods and scenarios": list(bias_mse.other_figures(study, folder)),
        "Quadrature for crossed factors, against the reference": _introduced(
            added,
            "These methods are not in the paper. They integrate each patient's effect by adaptive quadrature. The "
            "ratios are paired, and averaged over crossings. A win or a loss is a ratio more than 1.96 Monte Carlo "
            "SEs from 1, however small the gap.",
        ),
        "Coverage of 95% intervals": _introduced(
            [*tables.wald_and_profile(study), *overview.coverage(study, folder), *tables.coverages(study)],
            "The paper does not report coverage. The kind of interval matters as much as the method, so compare "
            "rows of one kind. A profile that was not found counts as a miss. "
            f"{lead.NO_PROFILE} The paper's Poisson counts are truncated, so the fitted model is wrong for every "
            "method there; in the controls it is right. The tables give percentages, averaged over scenarios.",
        ),
        "Ranking by MSE, and time": _introduced(
            [*rankings, *overview.accuracy_and_time(study, folder)], about_rankings
        ),
        "Median absolute error": _introduced(
            list(tables.median_errors(study)),
            "A few runaway fits can dominate an MSE. The median is averaged over scenarios here.",
        ),
        "Fit outcomes and warnings": [
            "A data set with no events holds no estimate. It is recorded as not estimable, and never drawn again.",
            overview.outcomes(study, folder),
            "The tables account for every stored fit. Methods ran on different scenarios, so compare them above.",
            general_tables.outcomes(study),
            *general_tables.warnings(study),
        ],
        "The simulated data": [*sentences.departures(study), *data_sets.figures(study, folder)],
    }
    return (Section(title, blocks) for title, blocks in sections.items() if blocks)


def _introduced(blocks: Sequence[Block], text: str) -> list[Block]:
    return [text, *blocks] if blocks else []


def _cohort(results: Path, extras: StoredFits | None, folder: Path) -> Iterator[Block]:
    if shown := present(results, folder):
        yield Notice(shown.intro)
        yield Section("Figures", shown.plates)
        yield Section("Tables", shown.tables)
    if extras:
        figures = [estimate_figures.facility_effects(extras, extras.showcase, folder, "6b")] if extras.showcase else []
        title = f"Extra runs, with σ facility {extras.truth.sd['facility']}"
        yield Section(title, [*figures, *program_times(extras), *unusual_fits(extras)])
