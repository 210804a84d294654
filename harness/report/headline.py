"""The sentences that open a report: which method did best and by how much, its power, its coverage, and what failed."""

from collections.abc import Iterator

import pandas as pd

from harness.summary.ranking import rank
from harness.summary.study import GROUP_TITLES, Parameter, Study
from harness.summary.tables import ALL_PARAMETERS
from harness.summary.text import counted, level_text, listed, percent, span, with_error

FEWEST_REPLICATES = 30  # below this a Monte Carlo error is itself too uncertain to judge by
MOST_NAMED = 4  # methods in one sentence


def size(study: Study) -> str:
    fits = study.counts.fits
    return (
        f"{counted(len(study.design), 'scenario')}, {counted(len(study.methods), 'method')} and "
        f"{counted(fits.groupby('scenario').max().sum(), 'simulated data set')}. “±” is one Monte Carlo standard error."
    )


def best(study: Study, parameter: Parameter) -> Iterator[str]:
    """The method with the lowest MSE."""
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
    second, name = others.iloc[0], study.label(winner)
    is_clear = second.is_clear and second.ratio > 1.005 and second.n >= FEWEST_REPLICATES
    opening = f"{name} did best for {subject}" if is_clear else f"No method is clearly best for {subject}"
    sentence = f"{opening}: the MSE of {study.label(second.method)} is {with_error(second.ratio, second.ratio_mcse)} "
    sentence += f"times that of {name}"
    for row in others[(others.method == reference) & (reference != second.method)].itertuples():
        sentence += f", and that of {study.label(reference)} {with_error(row.ratio, row.ratio_mcse)} times"
    yield f"{sentence}."


def power(study: Study, parameter: Parameter) -> Iterator[str]:
    """For one method, where its power is lowest and highest. For several, each one's range."""
    rows = study.measures(parameter).query("measure == 'power'")
    if rows.method.nunique() > 1:
        yield f"Power to detect {parameter}: {_ranges(study, rows)}."
    elif len(rows) == 1:
        yield f"Power to detect {parameter} is {_rate(study, rows.iloc[0])}."
    elif len(rows):
        low, high = (_rate(study, rows.sort_values("value").iloc[end]) for end in (0, -1))
        yield (
            f"Power to detect {parameter} runs from {low} to {high}. It is 80% or more in "
            f"{(rows.value >= 0.8).sum()} of the {len(rows)} scenarios with an effect."
        )


def error_rates(study: Study, parameter: Parameter) -> Iterator[str]:
    rows = study.measures(parameter)
    for measure, subject in (
        ("type_1_error", f"Type I error for {parameter}, at the 5% level"),
        ("coverage", f"Coverage of 95% intervals for {parameter}"),
    ):
        if len(found := rows[rows.measure == measure]):
            yield f"{subject}: {_ranges(study, found)}."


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


def _rate(study: Study, row: pd.Series) -> str:
    where = ", ".join(f"{factor} = {level_text(study.levels[factor][row.scenario])}" for factor in study.factors)
    return f"{percent(row.value, row.mcse)}%" + (f" ({where})" if where else "")


def _ranges(study: Study, rows: pd.DataFrame) -> str:
    """Each method's rate, or its range over the scenarios."""
    methods = study.in_order(rows.method)
    if len(methods) > MOST_NAMED:
        return f"{span(rows.value, percent)}% over the methods and scenarios"
    parts = []
    for method in methods:
        own = rows[rows.method == method]
        rate = percent(own.value.iloc[0], own.mcse.iloc[0]) if len(own) == 1 else span(own.value, percent)
        parts.append(f"{rate}% with {study.label(method)}")
    return listed(parts) + (
        f" (over scenarios, each ± {percent(rows.mcse.max())} at most)" * (len(rows) > len(methods))
    )
