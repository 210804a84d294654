"""Figures, tables and the HTML page of a results folder."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import scenarios
from harness.own_measures import OwnMeasure
from harness.report import general, newcomer, page, stamp, style
from harness.report.parts import Link, Page
from harness.store import manifest
from harness.store.files import CASE_STUDY
from harness.summary.study import Study
from harness.summary.text import split_names
from hlik.errors import InputError
from hlik.files import user_path

__all__ = ["draw"]

OWN_FOLDER = "own"  # for the report on the user's scenarios, if the results also hold the paper's


def draw(
    results: str | Path,
    reports: str | Path,
    *,
    reuse: bool = False,
    title: str | None = None,
    reference: str | None = None,
    methods: str | Sequence[str] | None = None,
    parameters: str | Sequence[str] | None = None,
    measures: Sequence[OwnMeasure] = (),
) -> Path:
    """Draw the figures, the tables and index.html, and return the page's path. Nothing is fitted or summarized.

    `methods` are those to show, and `reference` is the one that they are compared with. `parameters` are those to
    plot, named as in the report, and the first leads the page. With `reuse`, a report that is up to date is kept.
    `measures` are the user's own, for when a method has to be scored on fewer data sets than it has.
    """
    results, reports = user_path(results), user_path(reports)
    shown, plotted = split_names(methods), split_names(parameters)
    drawn_from = stamp.inputs(results, [title, reference, shown, plotted])
    if reuse and stamp.is_current(reports, drawn_from):
        return reports / page.FILE

    study = Study.read(results, shown, reference, measures) if (results / manifest.FILE).exists() else None
    names = [] if study is None else list(study.design.index)
    papers = [name for name in names if study is not None and _is_built_in(study, name)]
    own = [name for name in names if name not in papers]
    is_against = study is not None and bool(study.newcomers)
    is_reproduction = bool(papers) or (not is_against and any((results / CASE_STUDY).rglob("fits/[0-9]*.json")))
    if not (own or is_reproduction):
        raise InputError(f"{results} holds no results to draw. Run a study first, or name another --results folder.")
    if plotted and not own:
        raise InputError("--parameters applies to scenarios of your own. The paper's figures show every parameter.")

    written = []
    with style.journal():
        if own and study is not None:
            folder = reports / OWN_FOLDER if is_reproduction else reports
            found = general.compose(study.only(own), folder, title, plotted)
            written += page.write(newcomer.lead(found, study.only(own), folder) if is_against else found, folder)
        if is_reproduction:
            found = _paper(results, study.only(papers) if papers and study is not None else None, reports, title)
            link = Link("Your own scenarios have a report of their own.", f"{OWN_FOLDER}/{page.FILE}")
            written += page.write(replace(found, blocks=[link, *found.blocks]) if own else found, reports)
    stamp.renew(reports, drawn_from, written)
    return reports / page.FILE


def _paper(results: Path, study: Study | None, folder: Path, title: str | None) -> Page:
    import harness.paper.newcomer
    import harness.paper.page

    if study is not None and study.newcomers:
        return newcomer.lead(harness.paper.newcomer.compose(study, folder, title), study, folder)
    return harness.paper.page.compose(results, study, folder, title)


def _is_built_in(study: Study, name: str) -> bool:
    """Whether a scenario is one that ships with hlik, and not the user's under the same name."""
    if study.results.generator(name) is not None:
        return False
    stored = study.results.manifest["scenarios"][name]
    shipped = [*scenarios.builtin(), *scenarios.select("untruncated")]
    return any(found.name == name and found == type(found).from_definition(stored) for found in shipped)
