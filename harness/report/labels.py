"""Names and labels as the user wrote them: with TeX between dollar signs, or in any script."""

import logging
import re
import unicodedata
from collections.abc import Iterable
from functools import cache
from itertools import count
from typing import TypeVar

FONT = "DejaVu Sans"  # ships with matplotlib, so every machine draws the same glyphs
# Pandoc's rule, by which "$5 or $6" is no formula. Braces must balance.
FORMULA = re.compile(r"\$(?=\S)((?:[^${}]|\{(?:[^${}]|\{[^${}]*\})*\})+)(?<=\S)\$(?!\d)")
Named = TypeVar("Named")


def without_tex(text: str) -> str:
    """Each formula as plain text, as far as that goes: "$\\lambda$=1" becomes "λ=1"."""
    return FORMULA.sub(lambda found: re.sub(r"\\([A-Za-z]+)", _symbol, found[1]), text)


def _symbol(command: re.Match[str]) -> str:
    name = command[1].upper().replace("LAMBDA", "LAMDA")  # Unicode's spelling
    try:
        return unicodedata.lookup(f"GREEK {'CAPITAL' if command[1][0].isupper() else 'SMALL'} LETTER {name}")
    except KeyError:
        return command[0]


@cache
def is_mathtext(text: str) -> bool:
    """Whether the text has formulas, and matplotlib can set them."""
    if "$" not in text or "$" in FORMULA.sub("", text):
        return False
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True


def fonts_for(text: str) -> list[str]:
    """The usual font, then the installed ones that have the characters which it lacks."""
    found = (font_with(character) for character in text if not character.isascii())
    return list(dict.fromkeys([FONT, *filter(None, found)]))


@cache
def drawable(text: str, substitute: str | None = None) -> str:
    """The text if the installed fonts can draw it. Otherwise warn once, and give `substitute` or the code points."""
    missing = {character for character in text if not character.isascii() and font_with(character) is None}
    if not missing:
        return text
    shown = substitute or "".join(f"[U+{ord(c):04X}]" if c in missing else c for c in text)
    logging.getLogger(__name__).warning(
        "No installed font can draw %r, so the figures show %r. Install one that can, such as Noto Sans.", text, shown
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
