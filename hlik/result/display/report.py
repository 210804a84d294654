"""The one-file HTML report of a fit."""

import base64
import warnings
from importlib.metadata import version
from io import BytesIO
from os import PathLike
from typing import TYPE_CHECKING

from matplotlib import rc_context
from matplotlib.figure import Figure

from hlik.files import replacing
from hlik.result.display.html import render
from hlik.result.display.plots import curve_plot, slope_names
from hlik.result.display.summary import curve_sentences
from hlik.result.display.text import percent, printable

if TYPE_CHECKING:
    from hlik.result.curve import RiskCurve
    from hlik.result.fit import Fit


def write_report(
    fit: "Fit",
    path: str | PathLike[str],
    curves: list["RiskCurve"],
    band: tuple[float, float],
    level: float,
    title: str,
) -> None:
    page = render(
        "report.html",
        title=printable(title),
        summary=fit.summary(level),
        level=percent(level),
        curves=[_curve_section(curve, band) for curve in curves],
        forest=_image(fit.forest_plot(level=level)) if slope_names(fit) else None,
        caterpillars=[(printable(factor), _image(fit.caterpillar_plot(factor, level))) for factor in fit.levels],
        version=version("hlik"),
    )
    with replacing(path) as stream:
        stream.write(page.encode())


def _curve_section(curve: "RiskCurve", band: tuple[float, float]) -> dict[str, object]:
    found = curve.reference_range(*band)
    return {
        "variable": printable(curve.variable),
        "measure": curve.measure,
        "range": str(found),
        "sentences": curve_sentences(curve, found),
        "image": _image(curve_plot(curve, found, None)),
    }


def _image(figure: Figure) -> str:
    """The figure as the address of an image, in which nothing can run."""
    buffer = BytesIO()
    # Labels stay text for the browser to draw, since its fonts have the scripts that matplotlib's lack.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "hlik"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
