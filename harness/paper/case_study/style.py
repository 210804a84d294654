"""What the case study's figures share: the study's names and colours, the truth's line, and the synthetic label."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harness.paper.case_study.plan import PROGRAMS
from harness.report import style
from harness.report.parts import FigureFile
from methods._catalog import Catalog

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRUTH: dict[str, Any] = {"color": "#b2182b", "linestyle": (0, (3, 2)), "linewidth": 0.8, "label": "Truth"}
_catalog = cache(Catalog)


def method_label(method: str) -> str:
    return PROGRAMS.get(method) or _catalog().find(method).label


def method_colour(method: str) -> str:
    return _catalog().find(method).colour or style.MUTED


def finish(figure: "Figure", folder: Path, number: str, subject: str, caption: str) -> FigureFile:
    """Add the title and one legend for all panels, and save. The image itself says that its data are synthetic."""
    title = f"Figure {number}. {subject} (synthetic data)"
    figure.suptitle(title)
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=len(entries))
    plate = FigureFile(f"figure{number}_cohort", title, caption)
    style.save(figure, folder, plate.name)
    return plate
