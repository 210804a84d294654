"""Writes the table of the models that each method serves, from `hlik.support`: python docs/site/support_table.py"""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from hlik.features import WIDER_ROWS, every_family
from hlik.support import AGH, ESTIMATORS, Route

PAGE = Path(__file__).parents[1] / "methods.md"
PASSAGE = re.compile(r"(?<=<!-- support -->\n).*?(?=<!-- end -->)", re.DOTALL)
WIDER = "[`zero`, `dispersion`, grades or times](outcomes.md)"


def table() -> str:
    names = defaultdict(list)
    for estimator in (*ESTIMATORS.values(), AGH):
        names[estimator.routes].append(f"`{estimator.name}`")
    rows = [["Methods", "Families", "A model may have", "Covariance structures", "Solvers"], ["---"] * 5]
    rows += [[", ".join(methods), *_cells(route)] for routes, methods in names.items() for route in routes]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _cells(route: Route) -> list[str]:
    support, features = route.support, sorted(route.support.features)
    words = [feature.text for feature in features if not feature.is_structure]
    if support.features >= WIDER_ROWS:
        words = [*(text for text in words if text not in {one.text for one in WIDER_ROWS}), WIDER]
    return [
        "All" if support.families is every_family else support.families_text,
        _cell(words),
        "All" if support.every_structure else _cell(feature.name for feature in features if feature.is_structure),
        _cell(route.solvers),
    ]


def _cell(words: Iterable[str]) -> str:
    return ", ".join(words) or "–"


if __name__ == "__main__":
    PAGE.write_text(PASSAGE.sub(table(), PAGE.read_text(encoding="utf-8")), encoding="utf-8")
