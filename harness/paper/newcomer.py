"""The report of an --against run on the paper's scenarios: its figures, with the new methods drawn in."""

from pathlib import Path

from harness.paper.figures import bias_mse, overview
from harness.paper.study import PaperStudy
from harness.report import headline, tables
from harness.report.labels import file_names
from harness.report.parts import Block, Page, Section
from harness.summary.study import Study
from harness.summary.text import listed, with_formulas


def compose(chosen: Study, folder: Path, title: str | None) -> Page:
    """Draw the figures into `folder`."""
    study = PaperStudy.of(chosen)
    names = listed(map(study.label, study.newcomers))
    blocks = dict(study.blocks())
    rankings: list[Block] = [
        Section(name, list(tables.rankings(blocks[name], f"{prefix}_"))) for name, prefix in file_names(blocks).items()
    ]
    # Only methods with as many data sets as most have are drawn, so that one short run does not cut all the others.
    full = study.matched(study.by_replicates()[0] + study.newcomers)
    sections: dict[str, list[Block]] = {
        f"The paper's figures, with {names}": list(bias_mse.paper_figures(study, folder)),
        "Other methods and scenarios": list(bias_mse.other_figures(study, folder)),
        "Coverage of 95% intervals": list(overview.coverage(full, folder)),
        "Ranking by MSE, and time": [
            tables.RANKING,
            *rankings,
            "The stored methods were timed in their own run, perhaps on another machine.",
            *overview.accuracy_and_time(full, folder),
        ],
        "Fit outcomes and warnings": [tables.outcomes(study), *tables.warnings(study)],
        "What was run": [tables.methods(study), tables.runs(study)],
    }
    shown = [Section(name, found, unfolded=not place) for place, (name, found) in enumerate(sections.items()) if found]
    title = title or study.results.title
    heading = with_formulas(title) if title else f"{names} on the paper's scenarios"
    return Page(heading, headline.size(study), [], [], shown)
