"""The labelled codes of a Stata or SPSS column: when they are a factor, and which of them may stand for no value."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.tables.header import tidy

Labels = dict[float, str]

SHOWN = 8  # codes in a message
_NO_VALUE = (
    r"refus\w*|declin(ed|es? to)\w*|(prefer\w*|rather|chose) not|withheld|suppressed|missings?(?! (te|to|[0-9]))",
    r"(do|does|did) ?(not|n'?t) (know|remember|recall|apply|answer|respond|(want|wish))|unknown|unsure",
    r"(can ?not|can'?t|could ?(not|n'?t)|unable to) (say|choose|tell|decide|remember|recall|answer|be \w+ed)",
    r"no (answer|response|reply|data|information|opinion|idea|value)|non.?response|unanswered|unspecified",
    r"not (answered|applicable|ascertain\w+|asked|assessed|available|classifi\w+|coded|collected|determined|done)",
    r"not (given|in universe|known|measured|provided|recorded|reported|specified|stated|sure|tested)",
    r"inapplicable|inap|unavailable|undetermined|uncodeable|invalid|skip(ped)?|^blank$|dk|dkna|na|n[/.]a|iap|niu",
    r"keine angabe|k\. ?a|wei(ß|ss) nicht|verweigert|trifft nicht zu|unbekannt|fehlend\w*",  # German
    r"ne sai[st] pas|nsp|sans (réponse|objet)|non.réponse|inconnue?|manquante?",  # French
    r"no (sabe|contesta|responde|aplica|procede)|ns/n[cr]|desconocid[oa]|não (sabe|respondeu|se aplica)|ignorado",
    r"non (sa|so|risponde)|rifiut\w+|weet (het )?niet|geen antwoord|onbekend|vet (ej|ikke)|ved ikke",
)
_SAYS_NO_VALUE = re.compile(rf"\b({'|'.join(_NO_VALUE)})\b")
_USUAL_CODE = re.compile(r"[78]|9+\d?(\.9+)?|([5-8])\2+[6-9]?")  # 9, 97, 999.9, 77, 888, 8887
_OPEN_END = r"(?<![\d.]){0}( ?\+|\W*(\w+ )?(or|and) )|[<>≤≥]=? ?{0}"  # 90+, 90 years or older, >= 90


def as_factor(numbers: Floats, labels: Labels, *, is_label: bool) -> Any:
    """A factor of the labels, or None if the column is to stay numbers."""
    positions, codes = pd.factorize(numbers, sort=True)
    labelled = np.isin(codes, list(labels))
    # 0 and 1 give the same fit as their labels would, and can also be the outcome of any family.
    if labelled.any() and (is_label or (labelled.all() and not set(codes) <= {0, 1})):
        return pd.Categorical.from_codes(positions, pd.Index(_level_names(codes, labels), dtype="str"))
    return None


def missing_codes(numbers: Floats, labels: Labels) -> list[float]:
    """The labelled values that are seldom measurements: by their wording, or because they lie apart from the rest."""
    values = np.sort(pd.unique(numbers[~np.isnan(numbers)]))
    is_labelled = np.isin(values, list(labels))
    found = values[is_labelled].tolist()
    if is_labelled.all() and set(found) <= {0, 1}:  # an indicator, perhaps of refusing a treatment
        return []
    worded = {code for code, label in labels.items() if _SAYS_NO_VALUE.search(_plain(label))}
    others = sorted(labels.keys() - worded)
    apart = _apart(others, values[~is_labelled], found)
    open_ends = {code for code in apart if re.search(_OPEN_END.format(spelt(code)), _plain(labels[code]))}
    return [code for code in found if code in worded or code in apart - open_ends]


def listed(labels: Labels) -> str:
    shown = [f"{spelt(code)} = {labels[code]!r}" for code in sorted(labels)[:SHOWN]]
    return ", ".join(shown) + (", ..." if len(labels) > SHOWN else "")


def spelt(code: float) -> str:
    return np.format_float_positional(code, trim="-")


def _apart(labelled: list[float], unlabelled: Floats, found: Collection[float]) -> set[float]:
    """Those of the sorted codes that lie outside the scale, in whatever language they are labelled."""
    usual = {code for code in labelled if code < 0 or _USUAL_CODE.fullmatch(spelt(code))}
    scale = [*unlabelled[:1], *unlabelled[-1:], *(code for code in labelled if code not in usual)]
    if not scale:
        return set()
    low = min(scale)
    high = max(scale)
    for code in labelled:  # 7, 8 and 9 may just continue the scale
        if code == high + 1:
            high = code
    is_bipolar = labelled[:1] == [-high]  # as from −3 to 3
    apart = {code for code in usual if code > high + 1 or (code < min(0, low) and not is_bipolar)}
    if len(unlabelled) == 0 or _are_anchors(labelled, unlabelled):
        return apart
    # A scale has one label at each end of its plain numbers, and a further one lies outside it.
    below = [code for code in labelled if code < unlabelled[0]]
    above = [code for code in labelled if code > unlabelled[-1]]
    apart.update(below[:-1], above[1:])
    if not below:  # a measurement, of which only the exceptions have labels
        apart.update(code for code in above if code in found and code > 2 * unlabelled[-1] - unlabelled[0] + 1)
    return apart


def _are_anchors(labelled: list[float], unlabelled: Floats) -> bool:
    """Labels at even steps along the whole of a scale, such as 0, 50 and 100."""
    even = len(set(np.diff(labelled))) == 1
    return even and labelled[0] < unlabelled[0] and unlabelled[-1] < labelled[-1]


def _plain(label: str) -> str:
    return " ".join(re.sub("[’`´]", "'", tidy(label)).replace("_", " ").lower().split())


def _level_names(codes: Floats, labels: Labels) -> list[str]:
    """Two hospitals may share a name, and must stay two levels."""
    texts = [spelt(code) for code in codes]
    names = [tidy(labels.get(code, "")) or text for code, text in zip(codes, texts, strict=True)]
    uses = Counter(names)
    apart = [name if uses[name] == 1 else f"{name} ({text})" for name, text in zip(names, texts, strict=True)]
    return apart if len(set(apart)) == len(apart) else texts
