"""Names and labels as the user wrote them: in any script and, where `with_formulas` has marked it, with TeX."""

import logging
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cache
from itertools import count
from typing import TypeVar

from harness.summary.text import FORMULA_MARK
from hlik.result.text import printable

FONT = "DejaVu Sans"  # ships with matplotlib, so every machine draws the same glyphs
FORMULA = re.compile(f"{FORMULA_MARK}([^{FORMULA_MARK}]+){FORMULA_MARK}")
Named = TypeVar("Named")


def one_line(text: str) -> str:
    """Line breaks and tabs become a space, and other control characters are spelt out."""
    return printable(re.sub(r"[ \t\r\n]+", " ", text).strip(" "))


def rendered(text: str, plain: Callable[[str], str], formula: Callable[[str], str] = "${}$".format) -> str:
    """The text on one line, with each kind of its parts written in its own way. TeX that cannot be set is plain."""
    parts = FORMULA.split(one_line(text))  # which puts the formulas at the odd places
    for place, part in enumerate(parts):
        if place % 2 == 0:
            parts[place] = plain(part.replace(FORMULA_MARK, "$"))
        else:
            parts[place] = formula(part) if _is_mathematics(part) else plain(f"${part}$")
    return "".join(parts)


def without_tex(text: str) -> str:
    """Each formula as plain text, as far as that goes: "$\\lambda$=1" becomes "λ=1"."""
    return rendered(text, str, lambda tex: re.sub(r"\\([A-Za-z]+)", _symbol, tex))


def _symbol(command: re.Match[str]) -> str:
    name = command[1].upper().replace("LAMBDA", "LAMDA")  # Unicode's spelling
    try:
        return unicodedata.lookup(f"GREEK {'CAPITAL' if command[1][0].isupper() else 'SMALL'} LETTER {name}")
    except KeyError:
        return command[0]


def mathtext(text: str) -> str | None:
    """The text as matplotlib sets it with its formulas, or None if it has none."""
    if not any(map(_is_mathematics, FORMULA.findall(text))):
        return None
    return rendered(text, lambda part: part.replace("$", r"\$"))


@cache
def _is_mathematics(tex: str) -> bool:
    """Whether matplotlib can set it. That rules out the commands by which LaTeX would do more than set a formula."""
    from matplotlib.mathtext import MathTextParser

    if re.search(r"(?<!\\)[%&#]|\^\^|\\\\|\$", tex):
        return False
    try:
        MathTextParser("path").parse("$" + tex.replace(r"\text{", r"\mathrm{") + "$")  # it takes anything as \text
        MathTextParser("path").parse(f"${tex}$")
    except ValueError:
        return False
    return True


def fonts_for(text: str) -> list[str]:
    """The usual font, then the installed ones that have the characters which it lacks."""
    found = (font_with(character) for character in without_tex(text) if not character.isascii())
    return list(dict.fromkeys([FONT, *filter(None, found)]))


@cache
def drawable(text: str, substitute: str | None = None) -> str:
    """The text if the installed fonts can draw it. Otherwise warn once, and give `substitute` or the code points."""
    missing = {character for character in without_tex(text) if not character.isascii() and font_with(character) is None}
    if not missing:
        return text
    shown = substitute or "".join(f"[U+{ord(c):04X}]" if c in missing else c for c in text)
    logging.getLogger(__name__).warning(
        "No installed font can draw %r, so the figures show %r. Install one that can, such as Noto Sans.",
        without_tex(text),
        shown,
    )
    return shown


@cache
def font_with(character: str) -> str | None:
    """The name of an installed font that has the character, and the usual one if that does."""
    from matplotlib import font_manager

    if font_manager.get_font(font_manager.findfont(FONT)).get_char_index(ord(character)):
        return FONT
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: (font.name, font.fname)):
        try:
            # The Last Resort font has a placeholder for every character.
            if "Last Resort" not in font.name and font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
        except (OSError, RuntimeError):  # matplotlib's list is a cache, and may name a font that is gone
            continue
    return None


def file_names(things: Iterable[Named]) -> dict[Named, str]:
    """For each thing, its text as a safe part of a file's name, and numbered if another comes out the same."""
    names: dict[Named, str] = {}
    for thing in things:
        safe = re.sub(r"[^a-z0-9]+", "_", str(thing).lower()).strip("_")[:60] or "unnamed"
        choices = (safe if number == 1 else f"{safe}_{number}" for number in count(1))
        names[thing] = next(name for name in choices if name not in names.values())
    return names
