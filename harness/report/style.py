"""The look of every figure, and how one is saved.

Build and save a figure inside `with journal():`. Nothing here touches pyplot or leaves global settings changed.
"""

import io
import string
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from harness.report.labels import FONT
from harness.store.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

PAGE_WIDTH = 7.2  # inches: a journal's two columns
LEAD_WIDTH = 4.2  # a figure on the first screen, which a phone shows whole
DPI = 220
INK = "#222222"
MUTED = "#6b6b6b"
RULE = "#dadada"
NOMINAL = "#d5e6d0"  # the band around a nominal coverage or level
HIGHLIGHT = "#fdf0c2"

COMMON = frozenset(string.ascii_letters + string.digits + string.punctuation + " ±×–−…σβ⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_SETTINGS: dict[Any, Any] = {
    "font.family": FONT,
    "font.size": 7,
    "text.parse_math": False,  # switched on for each label that is valid TeX
    "text.color": INK,
    "figure.dpi": DPI,
    "figure.titlesize": 8.5,
    "figure.titleweight": "bold",
    "figure.labelsize": 7,
    "axes.titlesize": 7.5,
    "axes.titlepad": 3,
    "axes.labelsize": 7,
    "axes.labelcolor": INK,
    "axes.edgecolor": MUTED,
    "axes.linewidth": 0.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": RULE,
    "grid.linewidth": 0.4,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "pdf.fonttype": 42,  # TrueType: journals refuse Type 3, and the text stays searchable
    "pdf.compression": 9,
    **{
        f"{axis}tick.{key}": value
        for axis in "xy"
        for key, value in {
            "labelsize": 6.5,
            "color": MUTED,
            "labelcolor": INK,
            "major.size": 2,
            "major.width": 0.5,
            "major.pad": 2,
        }.items()
    },
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@contextmanager
def journal() -> Iterator[None]:
    """Apply the style, whatever the user's matplotlibrc says."""
    import matplotlib.style

    with matplotlib.style.context(["default", _SETTINGS]):
        yield


def new_figure(width: float, height: float, *, constrained: bool = True) -> "Figure":
    """An empty figure, in inches. Placing the axes by hand (`constrained=False`) halves the time to draw it."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained" if constrained else None)
    FigureCanvasAgg(figure)
    return figure


@cache
def light_font(weight: str) -> Path:
    """A copy of the usual font with only the `COMMON` characters, which lasts as long as Python runs.

    Cutting the whole font down takes a third of a second for each face in each PDF: most of a small report's time.
    """
    from fontTools import subset
    from fontTools.ttLib import TTFont
    from matplotlib.font_manager import FontProperties, findfont

    options = subset.Options(legacy_kern=True, glyph_names=True, notdef_outline=True, name_IDs=["*"])
    options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
    path, subsetter = Path(_scratch().name, f"{weight}.ttf"), subset.Subsetter(options)
    subsetter.populate(unicodes=map(ord, COMMON))
    with TTFont(findfont(FontProperties(family=FONT, weight=weight)), recalcTimestamp=False) as font:
        subsetter.subset(font)
        font.save(path)
    return path


_scratch = cache(TemporaryDirectory)


def tick_text(value: float) -> str:
    """A tick's number without mathtext: 0.01, 1,000, 10⁻⁶, 3×10⁷."""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value + 0.0:,.6g}".replace("-", "−")
    mantissa, exponent = f"{value:.2e}".split("e")
    lead = f"{float(mantissa):g}×".replace("-", "−") if float(mantissa) != 1 else ""
    return f"{lead}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def save(figure: "Figure", folder: Path, name: str) -> Path:
    """Write `name`.png and `name`.pdf, with bytes that depend on the figure alone, and return the PNG's path."""
    from PIL import Image

    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            _label_log_ticks_in_plain_text(axis)
    figure.canvas.draw()
    figure.set_layout_engine(None)  # the PDF keeps the layout just found
    pixels = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")  # type: ignore[attr-defined]
    png, pdf = io.BytesIO(), io.BytesIO()
    # A palette makes the file a third of the size, and a chart has few colours.
    indexed = pixels.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    indexed.putpalette([255 if level > 250 else level for level in indexed.getpalette() or []])  # white stays white
    indexed.save(png, "png", dpi=(DPI, DPI))
    figure.savefig(pdf, format="pdf", dpi=DPI, metadata={"CreationDate": None, "Creator": None, "Producer": None})
    write_atomically(folder / f"{name}.pdf", pdf.getvalue())
    write_atomically(folder / f"{name}.png", png.getvalue())
    return folder / f"{name}.png"


def _label_log_ticks_in_plain_text(axis: "Axis") -> None:
    """matplotlib's own labels for a log axis are mathtext, which is switched off."""
    from matplotlib.ticker import LogFormatter, LogLocator, NullLocator

    if not isinstance(axis.get_major_formatter(), LogFormatter):
        return
    low, high = sorted(axis.get_view_interval())
    if isinstance(axis.get_major_locator(), LogLocator) and high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(lambda value, _: tick_text(value))
    axis.set_minor_locator(NullLocator())
