"""The report on any study: what it says, in which order, and the figures that it needs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from harness.report import design_figures, headline, scenario_tables, tables
from harness.report.comparison import comparison
from harness.report.labels import file_names
from harness.report.parts import Block, FigureFile, Page, Section
from harness.report.solved import with_answers
from harness.report.zipper import zipper
from harness.store import revisions
from harness.summary.calibration import flags
from harness.summary.denominators import OF_ALL, unshared, with_all_data_sets
from harness.summary.parameters import among, subjects
from harness.summary.study import Parameter, Study
from harness.summary.text import with_formulas
from hlik.errors import listed

MOST_COMPARED = 3  # parameters on the first screen, unless the user names them


def compose(stored: Study, folder: Path, title: str | None, wanted: Sequence[str]) -> Page:
    """Draw the figures into `folder`. Each generator or outcome gets its own, since their designs differ."""
    stored = stored.of_grid()
    wanted = wanted or [name for name in subjects(stored.results) if name in map(str, stored.parameters)]
    named, study = among(wanted, stored.parameters), stored.matched()
    parts, stored_parts = dict(study.parts()), dict(stored.parts())
    sentences: list[str] = []
    figures: list[FigureFile] = []
    blocks: list[Block] = []
    for name, part in parts.items():
        chosen = [parameter for parameter in named if parameter in part.parameters]
        prefix = f"{file_names(parts)[name]}_" if len(parts) > 1 else ""
        said, drawn = _first_screen(part, chosen or _leading(part), folder, prefix)
        sections = [
            *_sections(part, chosen or part.parameters[:1], folder, prefix),
            *_ranking(part, stored_parts[name], prefix),
            *scenario_tables.diagnostics(part, prefix),
        ]
        if len(parts) == 1:
            sentences, figures, blocks = said, drawn, [*sections]
        else:
            flagged = [found for lead in (chosen or part.parameters)[:1] for found in headline.flagged(part, lead)]
            sentences += [f"{name}: {sentence}" for sentence in dict.fromkeys([*said[:1], *flagged])]
            blocks.append(Section(name, [*said, *drawn, *sections], unfolded=not blocks))
    if parts:
        blocks.append(Section("Fit outcomes and warnings", [tables.outcomes(study), *tables.warnings(study)]))
        sentences += headline.cautions(study)
    blocks.append(Section("What was run", [tables.methods(stored), tables.scenarios(stored), tables.runs(stored)]))
    title = title or study.results.title or f"Simulation study: {', '.join(stored_parts)}"
    sentences += [*headline.unmatched(stored, study), *revisions.cautions(study.methods)]
    page = Page(with_formulas(title.removesuffix(".")), headline.size(study), sentences, figures, blocks)
    return with_answers(page, stored, folder)


def _leading(study: Study) -> list[Parameter]:
    """The first parameter of each group, then any others."""
    parameters = [parameter for parameter in study.parameters if parameter.group != "random"] or study.parameters
    firsts = {parameter.group: parameter for parameter in reversed(parameters)}
    return sorted(parameters, key=lambda parameter: parameter not in firsts.values())[:MOST_COMPARED]


def _first_screen(
    study: Study, parameters: Sequence[Parameter], folder: Path, prefix: str
) -> tuple[list[str], list[FigureFile]]:
    if not parameters:
        return [], []
    lead, several = parameters[0], len(study.methods) > 1
    rows = with_all_data_sets(study, lead)
    tests = rows[(rows.measure == "rejection" + OF_ALL) & (rows.parameter != "(Intercept)")]
    # Power is the point of a study that has one method, or that varies the effect.
    about_power = len(tests) > 0 and (not several or tests.truth.nunique() > 1)
    shows_power = about_power or (tests.value < 0.99).any()
    best = [sentence for parameter in parameters for sentence in headline.best(study, parameter)] if several else []
    power = list(headline.power(study, lead)) if shows_power else []
    sentences = [
        *(power + best if about_power else best + power),
        *headline.flagged(study, lead),
        *headline.error_rates(study, lead),
        *headline.flagged_elsewhere(study, lead),
        *unshared(study),
    ]
    curve = design_figures.power_curve(study, lead, folder, f"{prefix}power") if shows_power and study.factors else None
    compared = comparison(study, parameters, folder, f"{prefix}comparison") if several or not curve else None
    return sentences, [figure for figure in ((curve, compared) if about_power else (compared, curve)) if figure]


def _sections(study: Study, plotted: Sequence[Parameter], folder: Path, prefix: str) -> Iterator[Section]:
    if not study.parameters:
        return
    names = file_names(study.parameters)
    of_parameters = [
        Section(
            str(parameter),
            [scenario_tables.of_parameter(study, parameter, f"{prefix}measures_{names[parameter]}")],
            badge="flagged" if flags(study, parameter) else "",
            unfolded=parameter in plotted[:1],
        )
        for parameter in dict.fromkeys([*plotted, *study.parameters])
    ]
    yield Section("A table for each parameter", of_parameters, unfolded=True)
    for parameter in plotted:
        kinds = (
            {"by_factor": design_figures.by_factor, "nested_loop": design_figures.nested_loop} if study.factors else {}
        )
        drawn = (
            draw(study, parameter, folder, f"{prefix}{kind}_{names[parameter]}")
            for kind, draw in (kinds | {"zipper": zipper}).items()
        )
        if figures := [figure for figure in drawn if figure]:
            yield Section(f"Plots of {parameter}", figures, unfolded=parameter == plotted[0])


def _ranking(study: Study, stored: Study, prefix: str) -> Iterator[Section]:
    """All methods on the data sets that they share, and then those that share more."""
    if len(study.methods) < 2:
        return
    blocks: list[Block] = list(tables.rankings(study, prefix))
    for number, (title, block) in enumerate(stored.blocks(), 1):
        fits = block.counts.fits
        if list(block.methods) != study.estimators or not fits.equals(study.counts.fits.reindex(fits.index)):
            note = listed(map(block.label, block.methods))
            blocks.append(Section(title, list(tables.rankings(block, f"{prefix}block{number}_")), note=note))
    if blocks:
        yield Section("Ranking", [tables.RANKING, *blocks])
