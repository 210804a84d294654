"""A page to draw on, in inches from its top left corner.

The study's figures have up to thirty panels. Drawn as matplotlib axes they would cost more than the fits, so a canvas
gathers their lines and marks and hands them to a single axes in a few batches.
"""

import textwrap
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from harness.report import style
from harness.report.labels import FONT, drawable, font_with, fonts_for, mathtext, one_line, without_tex
from harness.report.parts import FigureFile
from harness.report.scales import Scale
from harness.report.style import INK, MUTED, PAGE_WIDTH, RULE
from hlik.arrays import Floats

EDGE = 0.08  # the page's margin
LINE = 0.14  # the height of a line of text
SMALL = 6.0  # points
BOLDER = 1.15  # how much wider bold text is
BAR = "bar"  # in a legend, the shape that stands for a filled area
Point = tuple[float, float]


@dataclass(frozen=True)
class Panel:
    """A rectangle of the page whose horizontal axis is `scale`. A `gutter` on its right is kept for values off it."""

    left: float
    top: float
    width: float
    height: float
    scale: Scale
    gutter: float = 0.0

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def bottom(self) -> float:
        return self.top + self.height

    def x(self, values: ArrayLike) -> Floats:
        return self.left + (self.width - self.gutter) * self.scale(values)


class Canvas:
    """`y` is how far down the page has been filled."""

    def __init__(self, width: float = PAGE_WIDTH) -> None:
        self.width = width
        self.y = EDGE
        self._boxes: dict[bool, list[tuple[list[Point], str]]] = defaultdict(list)
        self._lines: dict[tuple[str, float], list[Point]] = defaultdict(list)
        self._marks: dict[tuple[str, float, str, str], list[Point]] = defaultdict(list)
        self._texts: list[tuple[float, float, str, dict[str, Any]]] = []

    def box(self, left: float, top: float, right: float, bottom: float, colour: str, *, behind: bool = False) -> None:
        """A filled rectangle, in front of the grid lines or behind them."""
        self._boxes[behind].append(([(left, top), (right, top), (right, bottom), (left, bottom)], colour))

    def line(self, start: Point, end: Point, colour: str = MUTED, width: float = 0.5) -> None:
        self._lines[colour, width] += [start, end, (np.nan, np.nan)]

    def curve(self, xs: ArrayLike, ys: ArrayLike, colour: str, width: float = 1.0) -> None:
        """A line through the points, broken where one is NaN."""
        self._lines[colour, width] += [*zip(np.asarray(xs), np.asarray(ys), strict=True), (np.nan, np.nan)]

    def mark(self, at: Point, shape: str, colour: str, size: float = 3.0, fill: str | None = None) -> None:
        self._marks[shape, size, colour, fill or colour].append(at)

    def text(self, x: float, y: float, text: str, align: str = "left", size: float = 7, **look: Any) -> None:
        if not (text := drawable(one_line(text))):
            return
        with_math = mathtext(text)
        text = with_math or without_tex(text)
        if with_math or not style.COMMON.issuperset(text):
            look |= {"family": fonts_for(text), "parse_math": with_math is not None}
        else:
            look = {"font": style.light_font(look.get("weight", "normal")), **look}
        self._texts.append((x, y, text, {"ha": align, "va": "center_baseline", **look, "size": size}))

    def heading(self, text: str, size: float = 8) -> None:
        """Bold, and wrapped to the page."""
        room = (self.width - 2 * EDGE) / BOLDER
        for line in textwrap.wrap(text, max(int(len(text) * room / text_width(text, size)), 1), max_lines=3):
            self.text(EDGE, self.y + LINE / 2, shorten(line, room, size), size=size, weight="bold")
            self.y += LINE
        self.y += 0.04

    def legend(self, entries: Iterable[tuple[str, str, str]], hollow: Collection[int] = ()) -> None:
        """Rows of (label, shape, colour), wrapped to the page. The entries at the places `hollow` have open marks."""
        x = EDGE
        for place, (label, shape, colour) in enumerate(entries):
            label = shorten(label, self.width - 0.5)
            width = text_width(label) + 0.3
            if x > EDGE and x + width > self.width + 0.1:
                x, self.y = EDGE, self.y + LINE
            if shape == BAR:
                self.box(x, self.y + 0.045, x + 0.09, self.y + LINE - 0.045, colour)
            else:
                self.mark((x + 0.04, self.y + LINE / 2), shape, colour, 4.2, "white" if place in hollow else None)
            self.text(x + 0.12, self.y + LINE / 2, label)
            x += width
        self.y += LINE + 0.04

    def axis(self, panel: Panel) -> None:
        """The panel's grid lines, and its axis along the bottom."""
        length = panel.width - panel.gutter
        self.line((panel.left, panel.bottom), (panel.left + length, panel.bottom))
        for place, label in panel.scale.ticks(length):
            x = panel.left + place * length
            self.line((x, panel.top), (x, panel.bottom), RULE, 0.4)
            self.line((x, panel.bottom), (x, panel.bottom + 0.025))
            # A label near an end is nudged inwards, clear of the next panel's.
            half = text_width(label, SMALL) / 2 - 0.02
            self.text(np.clip(x, panel.left + half, panel.right - half), panel.bottom + 0.085, label, "center", SMALL)

    def save(self, folder: Path, file: FigureFile) -> FigureFile:
        from matplotlib.collections import PolyCollection
        from matplotlib.lines import Line2D
        from matplotlib.transforms import Affine2D

        height = self.y + EDGE
        figure = style.new_figure(self.width, height, constrained=False)
        inches = Affine2D().scale(1 / self.width, -1 / height).translate(0, 1) + figure.transFigure
        for behind, boxes in self._boxes.items():
            corners, colours = zip(*boxes, strict=True)
            look: dict[str, Any] = {"facecolors": colours, "linewidths": 0, "zorder": 1 if behind else 1.8}
            figure.add_artist(PolyCollection(corners, transform=inches, **look))
        for (colour, width), points in self._lines.items():
            layer = 1.5 if colour == RULE else 2
            look = {"color": colour, "linewidth": width, "solid_capstyle": "butt", "zorder": layer}
            figure.add_artist(Line2D(*np.transpose(points), transform=inches, **look))
        for (shape, size, colour, fill), points in self._marks.items():
            look = {"marker": shape, "ms": size, "mec": colour, "mfc": fill, "mew": 0.5, "ls": "", "zorder": 2.5}
            figure.add_artist(Line2D(*np.transpose(points), transform=inches, **look))
        for x, y, text, look in self._texts:
            figure.text(x, y, text, transform=inches, **{"color": INK, **look})
        style.save(figure, folder, file.name)
        return file


def text_width(text: str, size: float = 7) -> float:
    """In inches."""
    return sum(map(_advance, without_tex(text))) * size / 72


@cache
def _advance(character: str) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    if font_with(character) != FONT:
        return 1.0  # other scripts are at most about square
    font = FontProperties(family=FONT, size=100)
    between, without = (text_to_path.get_text_width_height_descent(s, font, False)[0] for s in (f"|{character}|", "||"))
    return (between - without) / 100


def shorten(text: str, room: float, size: float = 7) -> str:
    """One line that fits `room` inches. It is cut in the middle, since long names tend to differ at their ends."""
    shown = drawable(one_line(text))
    text = without_tex(shown)  # half a formula cannot be set
    keep = len(text) // 2
    while keep > 1 and text_width(shown, size) > room:
        keep -= 1
        shown = f"{text[:keep]}…{text[-keep:]}"
    return shown
