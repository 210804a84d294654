"""The report: all figures, and one HTML page that needs no other file."""

import base64
import re
from pathlib import Path

import pandas as pd

from harness.report import claims, listings
from harness.report.claims.verdict import FEWEST_REPLICATES, RULES
from harness.report.figures import draw_figures, update_figures
from harness.report.study import Study
from harness.store import write_atomically
from harness.store.manifest import FILE as MANIFEST_FILE
from hlik.errors import InputError

NUMERIC = re.compile(r"[▼▲<>]? ?[-−–+(]?(\d.{0,30})?")


def draw(results: str | Path, reports: str | Path, *, reuse: bool = False) -> Path:
    """Draw the figures and index.html from the summary tables and the case study, and return the page's path.

    Nothing is fitted, and nothing is written to `results`. With `reuse`, figures that are up to date are kept.
    """
    from jinja2 import Environment, PackageLoader, StrictUndefined

    from harness.case_study import present  # which draws in this package's style

    results, reports = Path(results), Path(reports)
    study = Study.read(results) if (results / MANIFEST_FILE).exists() else None
    if study is not None and study.scenarios.empty:
        study = None
    case = present(results, reports)
    if study is None and case is None:
        raise InputError(f"{results} holds no results to draw. Run a study first, or name another --results folder.")
    reports.mkdir(parents=True, exist_ok=True)
    plates = {}
    if study is not None:
        plates = update_figures(study, results, reports) if reuse else draw_figures(study, reports)

    environment = Environment(
        loader=PackageLoader("harness.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["embedded"] = lambda name: base64.b64encode((reports / f"{name}.png").read_bytes()).decode()
    environment.tests["numeric"] = _is_numeric
    page = environment.get_template("page.html").render(
        study=study,
        case=case,
        plates=plates,
        verdicts=claims.judge(study, case),
        rules=RULES,
        fewest_replicates=FEWEST_REPLICATES,
        listings=listings,
    )
    write_atomically(reports / "index.html", page.encode())
    return reports / "index.html"


def _is_numeric(column: pd.Series) -> bool:
    """Whether a column of text holds mostly numbers, and so is set flush right."""
    return 2 * sum(bool(NUMERIC.fullmatch(str(cell))) for cell in column) > len(column)
