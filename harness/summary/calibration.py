"""Which methods' type I error or coverage is off, beyond Monte Carlo error and by an amount that matters.

Both are error rates with a nominal value: the test's level, and 5% of intervals that miss. Errors are counted in each
scenario, at each level of each design factor, and over all scenarios, so that one bad scenario and a steady small
excess both show. Each count gets an exact binomial test. These three kinds of set share `FALSE_ALARMS` equally, and
the sets of a kind share its part (Bonferroni).
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from harness.summary.study import Parameter, Study
from harness.summary.tables import ALL_PARAMETERS
from harness.summary.text import MARKS, level_text, percent
from hlik.arrays import Floats

FALSE_ALARMS = 0.01  # the most that a correct method risks, for each measure and direction
LIBERAL = 1.25  # an error rate matters above this multiple of the nominal one,
CONSERVATIVE = 0.5  # or below this
MISSES = 0.05  # of 95% intervals
MEASURES = {"type_1_error": "type I error", "coverage": "coverage"}
MARKS_NOTE = f"Flags for type I error or coverage: {', '.join(mark + kind for kind, mark in MARKS.items())}."
Sets = dict[str, NDArray[np.bool_]]  # which scenarios are in each, by its description


@dataclass(frozen=True)
class Flag:
    """A measure of a method that is off in one direction.

    `value` is the worst that is beyond doubt, and is that of `parameter` in the scenarios that `where` describes.
    `scenarios` are those in which it is off, alone or with others.
    """

    method: str
    measure: str
    is_liberal: bool
    value: float
    parameter: str
    where: str
    scenarios: frozenset[str]

    @property
    def kind(self) -> str:
        return "liberal" if self.is_liberal else "conservative"


class _Off(NamedTuple):
    rate: float
    parameter: int
    where: str
    blamed: NDArray[np.bool_]


_FOUND: WeakKeyDictionary[Study, dict[Parameter, list[Flag]]] = WeakKeyDictionary()


def flags(study: Study, parameter: Parameter) -> dict[str, str]:
    """Each flagged method's reason, such as "liberal: type I error up to 12.0%, coverage down to 88.0%".

    The study should be matched. A parameter named `ALL_PARAMETERS` stands for all of its group.
    """
    found = find_flags(study, parameter)
    return {
        method: _reason([flag for flag in found if flag.method == method], parameter)
        for method in study.in_order(flag.method for flag in found)
    }


def method_marks(study: Study, parameter: Parameter) -> dict[str, str]:
    """What goes before each method's label or value: nothing, or the mark of its graver flag."""
    flagged = {flag.method: MARKS[flag.kind] for flag in reversed(find_flags(study, parameter))}
    return dict.fromkeys(study.methods, "") | flagged


def find_flags(study: Study, parameter: Parameter) -> list[Flag]:
    """The liberal ones first, and in each direction the type I error's. A report asks for them many times."""
    known = _FOUND.setdefault(study, {})
    if parameter not in known:
        known[parameter] = sorted(_find(study, parameter), key=lambda f: (not f.is_liberal, f.measure == "coverage"))
    return known[parameter]


def _find(study: Study, parameter: Parameter) -> Iterator[Flag]:
    members = [
        member
        for member in study.parameters
        if member.group == parameter.group and parameter.name in (member.name, ALL_PARAMETERS)
    ]
    scenarios, kinds = study.design.index, _kinds_of_set(study)
    cells: dict[tuple[str, str, bool], Floats] = defaultdict(lambda: np.zeros((2, len(members), len(scenarios))))
    for place, member in enumerate(members):
        rows, hypothesis = study.measures(member), study.hypothesis(member)
        for row in rows[rows.measure.isin(list(MEASURES)) & rows.value.notna()].itertuples():
            is_test = row.measure == "type_1_error"
            errors = row.n * (row.value if is_test else 1 - row.value)
            # A one-sided test is meant to err less, unless the truth is its null value.
            for is_liberal in (True,) if is_test and not math.isclose(row.truth, hypothesis.null) else (True, False):
                cells[row.method, row.measure, is_liberal][:, place, scenarios.get_loc(row.scenario)] = errors, row.n
    for (method, measure, is_liberal), (errors, n) in cells.items():
        nominal = MISSES if measure == "coverage" else study.hypothesis(parameter).alpha
        if off := _off(errors, n, nominal, kinds, is_liberal):
            rate, place, where, _ = (max if is_liberal else min)(off, key=lambda found: found.rate)
            blamed = frozenset(scenarios[np.any([found.blamed for found in off], axis=0)])
            value = 1 - rate if measure == "coverage" else rate
            yield Flag(method, measure, is_liberal, value, str(members[place]), where, blamed)


def _kinds_of_set(study: Study) -> list[Sets]:
    """Single scenarios, the levels of each factor, and all scenarios, as far as those differ."""
    levels = np.array([[f"{key} = {level_text(level)}" for level in study.levels[key]] for key in study.factors])
    everywhere = np.ones(len(study.design), bool)
    if not study.factors:
        return [{"": everywhere}]
    singles = dict(zip(map(", ".join, levels.T), np.diag(everywhere), strict=True))
    by_level = {str(level): factor == level for factor in levels for level in factor}
    return [singles, *([by_level] if len(levels) > 1 else []), {"over all scenarios": everywhere}]


@np.errstate(invalid="ignore")  # a set without fits has no rate
def _off(errors: Floats, n: Floats, nominal: float, kinds: Sequence[Sets], is_liberal: bool) -> list[_Off]:
    """The sets that fail the test, from counts by parameter and scenario.

    Scenarios that are off in a small set are taken out of the larger ones, so that others do not share the blame.
    """
    from scipy.special import betainc

    def matters(rate: Floats) -> NDArray[np.bool_]:
        multiple = (rate / nominal).round(6)
        return multiple > LIBERAL if is_liberal else multiple < CONSERVATIVE

    found, is_left = [], np.ones(n.shape, bool)
    for sets in kinds:
        names, members = list(sets), np.array(list(sets.values()))
        level = FALSE_ALARMS / len(kinds) / np.count_nonzero(n @ members.T)
        count, size = (np.where(is_left, cells, 0) @ members.T for cells in (errors, n))
        # P(X ≥ k) = I_p(k, n − k + 1). Too few errors are too many successes.
        k, chance = (count, nominal) if is_liberal else (size - count, 1 - nominal)
        fails = matters(count / size) & (betainc(k.clip(1e-9), size - k + 1, chance) < level)
        for parameter, place in np.argwhere(fails):
            blamed = members[place] & matters(errors[parameter] / n[parameter])
            found.append(_Off(count[parameter, place] / size[parameter, place], parameter, names[place], blamed))
            is_left[parameter] &= ~blamed
    return found


def _reason(found: Sequence[Flag], parameter: Parameter) -> str:
    phrases: dict[str, list[str]] = {}
    for flag in found:
        subject = MEASURES[flag.measure] + f" for {flag.parameter}" * (parameter.name == ALL_PARAMETERS)
        reach = " down to" if flag.is_liberal == (flag.measure == "coverage") else " up to"
        phrases.setdefault(flag.kind, []).append(f"{subject}{reach * bool(flag.where)} {percent(flag.value)}%")
    return "; ".join(f"{kind}: {', '.join(said)}" for kind, said in phrases.items())
