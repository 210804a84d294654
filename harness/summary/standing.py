"""How the new methods of an --against run did: each one's rank, and whom it beats and loses to."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from textwrap import wrap

from harness.store.rivals import WithRivals
from harness.summary.calibration import flags
from harness.summary.ranking import rank
from harness.summary.study import GROUP_TITLES, Parameter, Study
from harness.summary.tables import ALL_PARAMETERS, FEWEST_REPLICATES
from harness.summary.text import counted, span
from hlik.errors import listed
from hlik.result.text import printable

MOST_LINES = 24  # of standings on the terminal


@dataclass(frozen=True, eq=False)
class Standing:
    """A new method in the ranking of one `group` of parameters in one `block` of data sets.

    It `beats` or `loses` to a method if their MSEs differ beyond Monte Carlo error. `flag` says how its coverage or
    type I error is off, if it is.
    """

    method: str
    title: str
    block: Study
    group: str
    rank: int
    among: int
    ties: Sequence[str]
    beats: Sequence[str]
    loses: Sequence[str]
    failures: int
    data_sets: int
    flag: str

    def told(self, name: Callable[[str], str] = str) -> str:
        """The rest of a passage that starts "The method ranks". `name` gives the text for a method."""
        named = self.ties, self.beats, self.loses
        ties, beats, loses = (listed(map(name, methods)) if methods else "none" for methods in named)
        text = f"{self.rank} of {self.among} for the {GROUP_TITLES[self.group].lower()}"
        text += f", tied with {ties}." if self.ties else "."
        if self.beats or self.loses:
            return f"{text} It beats {beats}. It loses to {loses}."
        return f"{text} No difference is beyond Monte Carlo error."

    @property
    def caution(self) -> str:
        failed = f"no estimate on {self.failures:,} of {counted(self.data_sets, 'data set')}" if self.failures else ""
        return "; ".join(filter(None, [failed, self.flag]))


def standings(study: Study) -> list[Standing]:
    """By new method, group of parameters and block."""
    blocks, found = list(study.blocks()), []
    for method in study.newcomers:
        for group in GROUP_TITLES:
            for title, block in blocks:
                ranking = rank(block, group, reference=method)
                if len(ranking) < 2 or method not in set(ranking.method):
                    continue
                own, others = ranking.set_index("method").loc[method], ranking[ranking.method != method]
                is_clear = others.is_clear | (ranking.reference.iloc[0] != method)  # then it has no estimate at all
                standing = Standing(
                    method=method,
                    title=title,
                    block=block,
                    group=group,
                    rank=own["rank"],
                    among=len(ranking),
                    ties=others.method[others["rank"] == own["rank"]].tolist(),
                    beats=others.method[is_clear & (others["rank"] > own["rank"])].tolist(),
                    loses=others.method[is_clear & (others["rank"] < own["rank"])].tolist(),
                    failures=own.failures,
                    data_sets=own.n,
                    flag=flags(block, Parameter(group, ALL_PARAMETERS)).get(method, ""),
                )
                found.append(standing)
    return found


def leading(found: Sequence[Standing]) -> list[Standing]:
    """For each new method, those of the first group of parameters that it estimates."""
    first = {standing.method: standing.group for standing in reversed(found)}
    return [standing for standing in found if standing.group == first[standing.method]]


def basis(study: Study, found: Sequence[Standing]) -> Iterator[str]:
    """Sentences on what the standings rest on, and on the new methods that have none."""
    assert isinstance(study.results, WithRivals)
    if unranked := [name for name in study.newcomers if all(standing.method != name for standing in found)]:
        yield f"{listed(unranked)} cannot be ranked: no parameter has estimates both from it and from another method."
    if found:
        replicates = [len(given) for standing in found for given in (standing.block.data_sets or {}).values()]
        yield (
            f"The other methods' fits are from {study.results.rivals.folder}. All were given the same "
            f"{span(replicates, '{:,}'.format)} data sets in each scenario. Beating or losing means a difference in "
            "MSE beyond Monte Carlo error."
        )
        if min(replicates) < FEWEST_REPLICATES:
            yield f"With fewer than {FEWEST_REPLICATES} replicates, the order may well be chance."


def screen(study: Study, width: int) -> list[str]:
    """Lines for the terminal. The last groups of parameters, and then the last standings, give way to fit a screen."""
    found = standings(study)
    shown, first = list(found), leading(found)
    later = sorted((one for one in found if one not in first), key=lambda one: list(GROUP_TITLES).index(one.group))
    spare = [[one] for one in first[1:]] + [list(alike) for _, alike in groupby(later, lambda one: one.group)]
    while len(lines := list(_lines(shown, width))) > MOST_LINES and spare:
        dropped = spare.pop()
        shown = [one for one in shown if one not in dropped]
    return lines + _wrapped(" ".join(basis(study, found)), width)


def _lines(shown: Sequence[Standing], width: int) -> Iterator[str]:
    for method, own in groupby(shown, lambda standing: standing.method):
        yield from _wrapped(f"The rank of {method}, by mean squared error:", width)
        for standing in own:
            yield from _wrapped(f"{standing.title}: {standing.told()}", width, "  ")
            if standing.caution:
                yield from _wrapped(f"! {standing.caution}", width, "    ")


def _wrapped(text: str, width: int, indent: str = "") -> list[str]:
    hanging = "    " if indent else ""
    return wrap(printable(text), width, initial_indent=indent, subsequent_indent=hanging, break_on_hyphens=False)
