"""The sentences that open a report: power, the method that did best, those that are flagged, and what is left out."""

from collections.abc import Iterator, Sequence
from shlex import quote

import pandas as pd

from harness.summary.calibration import MEASURES, find_flags, flags
from harness.summary.denominators import OF_ALL, leaves_out, where_all_ran, with_all_data_sets
from harness.summary.hypothesis import USUAL
from harness.summary.measures import Z_95
from harness.summary.pooling import pool
from harness.summary.ranking import rank
from harness.summary.study import GROUP_TITLES, Parameter, Study
from harness.summary.tables import ALL_PARAMETERS, FEWEST_REPLICATES
from harness.summary.text import counted, level_text, percent, span, with_error
from hlik.errors import listed

MOST_NAMED = 4  # methods or parameters in one sentence
ENOUGH_POWER = 0.8


def size(study: Study) -> str:
    fits = study.counts.fits
    return (
        f"{counted(len(study.design), 'scenario')}, {counted(len(study.methods), 'method')} and "
        f"{counted(fits.groupby('scenario').max().sum(), 'simulated data set')}. “±” is one Monte Carlo standard error."
    )


def best(study: Study, parameter: Parameter) -> Iterator[str]:
    """The method with the lowest MSE, with its flag if it has one."""
    subject = str(parameter)
    if parameter.name == ALL_PARAMETERS:
        subject = f"the {GROUP_TITLES[parameter.group].lower()}"
    ranking = rank(study, parameter.group, parameter.name)
    if ranking.empty:
        return
    reference, winner = ranking.reference.iloc[0], ranking.method.iloc[0]
    others = rank(study, parameter.group, parameter.name, winner).dropna(subset="ratio")
    others = others[others.method != winner]
    if others.empty:
        return
    second, name, flag = others.iloc[0], study.label(winner), _flag(study, winner, parameter)
    is_clear = second.is_clear and second.ratio > 1.005 and second.n >= FEWEST_REPLICATES
    ratios = f"MSE of {study.label(second.method)} is {with_error(second.ratio, second.ratio_mcse)} "
    ratios += f"times that of {name}"
    for row in others[(others.method == reference) & (reference != second.method)].itertuples():
        ratios += f", and that of {study.label(reference)} {with_error(row.ratio, row.ratio_mcse)} times"
    if not is_clear:
        sentence = f"No method is clearly best for {subject}: the {ratios}{f'; {name} is {flag}' if flag else ''}."
    elif flag:
        sentence = f"{name} has the lowest MSE for {subject}, but is {flag}. The {ratios}."
    else:
        sentence = f"{name} did best for {subject}: the {ratios}."
    yield sentence + _first_without_flag(study, [winner, *others.method], parameter)


def power(study: Study, parameter: Parameter) -> Iterator[str]:
    """For one method, where its power is lowest and highest. For several, each one's range, and the highest."""
    rows = with_all_data_sets(study, parameter)
    rows = where_all_ran(study, rows[rows.measure.isin(["power", "power" + OF_ALL])])
    of_all, counting = rows[rows.measure != "power"], rows[rows.measure == "power"]
    subject = power_title(study, parameter)
    if of_all.method.nunique() > 1:
        yield f"{subject}{_ranges(study, rows, 'power')}."
        yield from _most_powerful(study, parameter, of_all, " of all data sets" * leaves_out(rows, "power"))
    elif len(of_all) == 1:
        yield f"{subject} is {_rate(study, of_all.iloc[0], counting)}."
    elif len(of_all):
        low, high = (_rate(study, of_all.sort_values("value", kind="stable").iloc[end], counting) for end in (0, -1))
        enough, seemingly = ((found.value.round(9) >= ENOUGH_POWER).sum() for found in (of_all, counting))
        kind = "with an effect" if study.hypothesis(parameter).is_of_zero else "where the null hypothesis is false"
        reach = f"{enough} of the {len(of_all)} scenarios {kind}"
        if leaves_out(rows, "power"):
            reach += f", counting all data sets, and in {seemingly} on the fits that count"
        yield f"{subject} runs from {low} to {high}. It is {ENOUGH_POWER:.0%} or more in {reach}."


def power_title(study: Study, parameter: Parameter) -> str:
    hypothesis = study.hypothesis(parameter)
    return f"Power to detect {parameter}" if hypothesis == USUAL else f"Power for {parameter} ({hypothesis})"


def flagged(study: Study, parameter: Parameter) -> Iterator[str]:
    """For each method whose type I error or coverage is off: in which direction, how far, and where."""
    found = find_flags(study, parameter)
    methods = study.in_order(flag.method for flag in found)
    for method in methods[:MOST_NAMED]:
        own = [flag for flag in found if flag.method == method]
        places: dict[str, list[str]] = {}
        for flag in own:
            places.setdefault(flag.where, []).append(f"{MEASURES[flag.measure]} is {percent(flag.value)}%")
        rates = (listed(said) + f" ({where})" * bool(where) for where, said in places.items())
        kinds = " and ".join(dict.fromkeys(flag.kind for flag in own))
        scenarios = len(study.counts.xs(method, level="method"))
        off = len(frozenset().union(*(flag.scenarios for flag in own)))
        extent = f", in {off} of {scenarios} scenarios" * (scenarios > 1)
        yield f"{study.label(method)} is flagged as {kinds} for {parameter}{extent}: its {listed(rates)}."
    if rest := methods[MOST_NAMED:]:
        yield f"Also flagged for {parameter}: {listed(map(study.label, rest))}. Its table says why."


def flagged_elsewhere(study: Study, lead: Parameter) -> Iterator[str]:
    if others := [parameter for parameter in study.parameters if parameter != lead and flags(study, parameter)]:
        yield f"Type I error or coverage is flagged in the table{'s' * (len(others) > 1)} of {_some(others)}."


def error_rates(study: Study, parameter: Parameter) -> Iterator[str]:
    rows = with_all_data_sets(study, parameter)
    for measure, subject in (
        ("type_1_error", f"Type I error for {parameter}, {study.hypothesis(parameter)}"),
        ("coverage", f"Coverage of 95% intervals for {parameter}"),
    ):
        if len(found := where_all_ran(study, rows[rows.measure.isin([measure, measure + OF_ALL])])):
            yield f"{subject}{_ranges(study, found, measure)}."


def cautions(study: Study) -> Iterator[str]:
    """Fits that are left out, and too few replicates."""
    counts = study.counts.groupby("method").sum()
    lost = (counts.fits - counts.counted).sort_values(ascending=False, kind="stable")
    if counts.counted.sum() == 0 and study.tables.summary.empty:
        yield "No fit gave an estimate that counts."
    elif study.tables.summary.empty:
        yield "Nothing is scored, since no estimate has a true value to be compared with."
    elif lost.sum():
        named = [f"{n:,} of {counts.fits[key]:,} for {study.label(key)}" for key, n in lost.items() if n]
        more = [f"fewer for {counted(len(named) - MOST_NAMED, 'other method')}"] if named[MOST_NAMED:] else []
        yield f"Fits that failed or lack a finite estimate are left out: {listed(named[:MOST_NAMED] + more)}."
    if study.counts.fits.min() < FEWEST_REPLICATES:
        yield (
            f"Some results rest on fewer than {FEWEST_REPLICATES} replicates. Their Monte Carlo errors are rough, and "
            "their order may well be chance."
        )


def unmatched(stored: Study, matched: Study) -> Iterator[str]:
    """A sentence if matching leaves stored fits out."""
    fits, used = (study.counts.fits.groupby("method").sum() for study in (stored, matched))
    unused = fits.sub(used, fill_value=0).astype(int)
    if unused.sum() > 0:
        fullest = ",".join(stored.in_order(unused.index[unused == unused.max()])[: len(stored.methods) - 1])
        yield (
            f"Methods are compared on the data sets that all of them were given, which leaves out "
            f"{counted(unused.sum(), 'stored fit')}. To see more, draw fewer methods, as with --figures --show "
            f"{quote(fullest)}."
        )


def _flag(study: Study, method: str, parameter: Parameter) -> str:
    """What must be said in any sentence that puts a method first. If it is sound here, it may not be elsewhere."""
    if reason := flags(study, parameter).get(method):
        return f"flagged ({reason})"
    others = [found for found in study.parameters if method in flags(study, found)]
    return f"flagged for {_some(others)}" if others else ""


def _some(parameters: Sequence[Parameter]) -> str:
    more = [counted(len(parameters) - MOST_NAMED, "other parameter")] if parameters[MOST_NAMED:] else []
    return listed([*map(str, parameters[:MOST_NAMED]), *more])


def _first_without_flag(study: Study, ordered: Sequence[str], parameter: Parameter) -> str:
    """Nothing unless the first of these methods is flagged for the parameter."""
    sound = [method for method in ordered if method not in flags(study, parameter)]
    if ordered[0] in sound:
        return ""
    return f" The next without such a flag is {study.label(sound[0])}." if sound else " The others are flagged too."


def _most_powerful(study: Study, parameter: Parameter, rows: pd.DataFrame, denominator: str) -> Iterator[str]:
    means = pool(rows, "method").loc[study.in_order(rows.method)].sort_values("value", ascending=False, kind="stable")
    top = means.index[means.value > means.value.iloc[0] - 1e-9]
    if len(top) == len(means) or rows.groupby("method").n.sum().min() < FEWEST_REPLICATES:
        return
    second = means.index[len(top)]
    highest, lower = (percent(*means.loc[name, ["value", "mcse"]]) for name in (top[0], second))
    sentence = f"{'Mean power' if means.scenarios.iloc[0] > 1 else 'Power'} is highest with "
    sentence += f"{listed(map(study.label, top))}: {highest}%{denominator}, against {lower}% with {study.label(second)}"
    leading = means.loc[[top[0], second]]
    if leading.value.iloc[0] - leading.value.iloc[1] < Z_95 * (leading.mcse**2).sum() ** 0.5:  # taken as unpaired
        sentence += " (a gap that may be chance)"
    if flagged := [f"{study.label(name)} is {flag}" for name in top if (flag := _flag(study, name, parameter))]:
        sentence += f", but {listed(flagged)}"
    yield f"{sentence}.{_first_without_flag(study, list(means.index), parameter)}"


def _rate(study: Study, row: pd.Series, counting: pd.DataFrame) -> str:
    """A scenario's rate of all data sets and, if some are left out, that of the fits that count."""
    notes = [f"{factor} = {level_text(study.levels[factor][row.scenario])}" for factor in study.factors]
    rate = f"{percent(row.value, row.mcse)}%"
    own = counting[counting.scenario == row.scenario]
    if own.empty:
        rate += f" of all {row.n:,} data sets, of which no fit counts"
    elif own.n.iloc[0] < row.n:
        rate += f" of all {row.n:,} data sets, or {percent(own.value.iloc[0], own.mcse.iloc[0])}% of the "
        rate += f"{own.n.iloc[0]:,} fits that count"
    return rate + (f" ({', '.join(notes)})" if notes else "")


def _ranges(study: Study, rows: pd.DataFrame, measure: str) -> str:
    """The end of a sentence on a measure: its rates, with both denominators if they differ."""
    counting, of_all = rows[rows.measure == measure], rows[rows.measure != measure]
    error = f" (over scenarios, each ± {percent(rows.mcse.max())} at most)" * (rows.scenario.nunique() > 1)
    if not leaves_out(rows, measure):
        return f": {_by_method(study, counting)}{error}"
    losing = [method for method, own in rows.groupby("method") if leaves_out(own, measure)]
    counting = counting[counting.method.isin(losing)]
    others = f". Of the fits that count: {_by_method(study, counting)}" if len(counting) else ""
    return f", of all data sets: {_by_method(study, of_all)}{error}{others}"


def _by_method(study: Study, rows: pd.DataFrame) -> str:
    """Each method's rate, or its range over the scenarios."""
    methods = study.in_order(rows.method)
    if len(methods) > MOST_NAMED:
        return f"{span(rows.value, percent)}% over the methods"
    parts = []
    for method in methods:
        own = rows[rows.method == method]
        rate = percent(own.value.iloc[0], own.mcse.iloc[0]) if len(own) == 1 else span(own.value, percent)
        parts.append(f"{rate}% with {study.label(method)}")
    return listed(parts)
