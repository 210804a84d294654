"""The one-file HTML report of a fit."""

import base64
import warnings
from contextlib import suppress
from importlib.metadata import version
from io import BytesIO
from os import PathLike

from matplotlib import rc_context
from matplotlib.figure import Figure

from hlik.errors import InputError
from hlik.files import replacing
from hlik.result.display.html import render
from hlik.result.display.layout import Shown
from hlik.result.display.plots import caterpillar_plot, forest_plot, slope_names
from hlik.result.display.sections import EXPLAINED, explained
from hlik.result.display.summary import Summary, curve_sentences
from hlik.result.fitted import FittedModel
from hlik.result.inference.intervals import shows_profile
from hlik.result.prediction.curve import RiskCurve
from hlik.result.prediction.curve_plot import curve_plot
from hlik.result.text import percent, printable


def write_report(
    fit: FittedModel,
    path: str | PathLike[str],
    curves: list[RiskCurve],
    results: dict[str, Shown],
    band: tuple[float, float],
    level: float,
    title: str,
) -> None:
    if EXPLAINED not in results and fit.status != "not_converged" and not fit.separated:
        with suppress(InputError):  # as for a log-density, or an old saved fit
            results = results | {EXPLAINED: explained(fit, level)}
    figures = [result.figure() for result in results.values()]
    page = render(
        "report.html",
        title=printable(title),
        summary=Summary.of(fit, level),
        level=percent(level),
        intervals="profile-likelihood" if shows_profile(fit, level) else "Wald",
        results=[
            (result.section().harmless(), figure and _image(figure))
            for result, figure in zip(results.values(), figures, strict=True)
        ],
        curves=[_curve_section(curve, band) for curve in curves],
        forest=_image(forest_plot(fit, None, level, None)) if slope_names(fit) else None,
        caterpillars=[
            (printable(effect), _image(caterpillar_plot(fit, effect, level, None)))
            for term in fit.design.random_terms
            if not term.is_by_visit  # those would have a plot for each visit
            for effect in term.effects
        ],
        version=version("hlik"),
    )
    with replacing(path) as stream:
        stream.write(page.encode())


def _curve_section(curve: RiskCurve, band: tuple[float, float]) -> dict[str, object]:
    found = curve.reference_range(*band)
    return {
        "variable": printable(curve.variable),
        "measure": curve.measure,
        "range": str(found),
        "sentences": curve_sentences(curve, found),
        "varies": bool(set(curve.varies_by) - set(curve.groups)),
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
