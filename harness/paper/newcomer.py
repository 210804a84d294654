"""The report of an --against run on the paper's scenarios: its figures, with the new methods drawn in."""

from pathlib import Path

from harness.paper import tables
from harness.paper.figures import bias_mse, overview
from harness.paper.study import PaperStudy
from harness.report import headline
from harness.report import tables as general_tables
from harness.report.parts import Block, Page, Section
from harness.summary.study import Study
from harness.summary.text import with_formulas
from hlik.errors import listed


def compose(chosen: Study, folder: Path, title: str | None) -> Page:
    """Draw the figures into `folder`."""
    study = PaperStudy.of(chosen)
    names = listed(map(study.label, study.newcomers))
    rankings = [
        Section(found.title, ranked) for found in study.comparisons if (ranked := list(tables.rankings(study, found)))
    ]
    sections: dict[str, list[Block]] = {
        f"The paper's figures, with {names}": list(bias_mse.paper_figures(study, folder)),
        "Other methods and scenarios": list(bias_mse.other_figures(study, folder)),
        "Coverage of 95% intervals": list(overview.coverage(study, folder)),
        "Ranking by MSE, and time": [
            general_tables.RANKING + (f" {tables.FLATTERED}" if "pagh" in study.methods else ""),
            *rankings,
            "The stored methods were timed in their own run, perhaps on another machine.",
            *overview.accuracy_and_time(study, folder),
        ],
        "Fit outcomes and warnings": [general_tables.outcomes(study), *general_tables.warnings(study)],
        "What was run": [tables.methods(study), general_tables.runs(study)],
    }
    shown = [Section(name, found, unfolded=not place) for place, (name, found) in enumerate(sections.items()) if found]
    title = title or study.results.title
    heading = with_formulas(title) if title else f"{names} on the paper's scenarios"
    return Page(heading, headline.size(study), [], [], shown)
