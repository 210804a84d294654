"""A study's main results in a few rows of text. The larger the study, the more each row averages."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from harness.summary.calibration import MARKS_NOTE, find_flags, flags, method_marks
from harness.summary.denominators import OF_ALL, leaves_out, unshared, with_all_data_sets
from harness.summary.pooling import pool, shared
from harness.summary.ranking import rank
from harness.summary.study import Parameter, Study
from harness.summary.tables import ALL_PARAMETERS
from harness.summary.text import MARKS, counted, duration, level_text, percent, with_error

MOST_ROWS = 14
MOST_PARTS = 4  # side by side
MOST_FLAGS = 3  # whose reasons are given
NAME_ROOM = 32  # a longer name of a scenario may take two lines
LABELS = ("Scenario", "Scenarios", "Method")
RATIO = "Ratio (rank)"
MEASURES = {
    "bias": "Bias",
    "coverage": "Covers %",
    "type_1_error": "Type I %",
    "type_1_error" + OF_ALL: "of all",
    "power": "Power %",
    "power" + OF_ALL: "of all ",
}
GROUPS = {"fixed": "β", "variance": "σ"}
Row = dict[str, str]  # by heading


@dataclass(frozen=True)
class Overview:
    """Some of `headings` may be in no row. `notes` are sentences, and `flags` a line each."""

    headings: Sequence[str]
    rows: Sequence[Row]
    notes: Sequence[str]
    flags: Sequence[str]


def overview(study: Study, lead: Parameter | None = None) -> Overview:
    generators = {study.results.generator(name) for name in study.design.index}
    if len(generators) == 1 and None not in generators and study.parameters:
        return _of_parameter(study, lead or study.parameters[0])
    return _of_parts(study)


def _of_parameter(study: Study, parameter: Parameter) -> Overview:
    """By scenario if there is room. Otherwise by method or, if there is only one, by the levels of each factor."""
    measures, scenarios = with_all_data_sets(study, parameter), list(study.design.index)
    flagged, several = flags(study, parameter), len(study.methods) > 1
    ratios, reference = _ratios(study, parameter)
    methods = list(dict.fromkeys([*ratios, *study.methods]))
    lines = sum(1 + (len(scenario) > NAME_ROOM) for scenario, _ in study.counts.index)
    notes = [f"For {parameter}" + ("" if several else f", with {methods[0]}") + ", ± Monte Carlo SE."]
    if lines <= MOST_ROWS and (len(scenarios) > 1 or not several):
        rows = _rows(study, parameter, measures, {name: [name] for name in scenarios}, list(study.methods))
        if ratios:
            ranking = ", ".join(f"{method} {ratio}" for method, ratio in ratios.items())
            notes.append(f"MSE over {reference}'s (rank): {ranking}.")
    elif several:
        common = pd.concat(shared(found) for _, found in measures.groupby("measure"))
        rows = _rows(study, parameter, common, {"": scenarios}, methods)
        rows = [row | {RATIO: ratios[row["Method"]]} if row["Method"] in ratios else row for row in rows]
        notes += ["Means over scenarios."] if len(scenarios) > 1 else []
        notes += [f"Ratio is the MSE over {reference}'s."] if ratios else []
    else:
        sets = {
            f"{factor} = {level}": list(members.index)
            for factor in study.factors
            for level, members in study.levels.groupby(study.levels[factor].map(level_text), sort=False)
        }
        room = MOST_ROWS // (1 + (max(map(len, sets)) > NAME_ROOM))
        chosen = np.unique(np.linspace(0, len(sets) - 1, room).round().astype(int))
        rows = _rows(study, parameter, measures, dict(list(sets.items())[k] for k in chosen), methods)
        notes += [f"Means over the other factors of {len(scenarios)} scenarios."] if len(study.factors) > 1 else []
        notes += [f"These are {len(rows)} of {len(sets)} levels."] if len(rows) < len(sets) else []
    notes += [f"Tests are {study.hypothesis(parameter)}."] if (measures.measure == "rejection").any() else []
    if leaves_out(measures, "rejection"):
        notes.append("Rates are of the fits that count, and then of all data sets.")
    reasons = [f"{method} is {flagged[method]}" for method in methods if method in flagged]
    headings = ["Scenario", "Method", "Counted", RATIO, *MEASURES.values()]
    return _finished(study, headings, rows, notes, reasons)


def _rows(
    study: Study, parameter: Parameter, measures: pd.DataFrame, sets: Mapping[str, list[str]], methods: list[str]
) -> list[Row]:
    """A row for each method in each named set of scenarios, with its means there."""
    found, rows = find_flags(study, parameter), []
    shown = [key for key in MEASURES if not key.endswith(OF_ALL) or leaves_out(measures, key.removesuffix(OF_ALL))]
    for title, scenarios in sets.items():
        means = pool(measures[measures.scenario.isin(scenarios)], ["method", "measure"])
        counts = study.counts.loc[scenarios].groupby("method").sum()
        off = {(f.method, f.measure): MARKS[f.kind] for f in reversed(found) if f.scenarios.intersection(scenarios)}
        for place, method in enumerate(name for name in methods if name in counts.index):
            row = {"Scenario": title} if title and not place else {}
            row |= {"Method": method} if len(methods) > 1 else {}
            row["Counted"] = _counted(counts.loc[method])
            for key in (key for key in shown if (method, key) in means.index):
                value, mcse = means.loc[(method, key), ["value", "mcse"]]
                text = percent(value, np.nan if key.endswith(OF_ALL) else mcse)
                text = with_error(value, mcse, 1) if key == "bias" else text
                row[MEASURES[key]] = off.get((method, key), "") + text
            rows.append(row)
    return rows


def _of_parts(study: Study) -> Overview:
    """By method, for each outcome or generator: one below another if there is room, and otherwise side by side."""
    parts = dict(study.parts())
    is_abreast = len(parts) > 1 and len(study.methods) > 1 and sum(len(p.methods) for p in parts.values()) > MOST_ROWS
    rows: list[Row] = []
    references, placed = {}, []
    for name in list(parts)[: MOST_PARTS if is_abreast else MOST_ROWS]:
        part, columns = parts[name], {}
        for group in ["fixed"] if is_abreast else GROUPS:
            flagged = flags(part, whole := Parameter(group, ALL_PARAMETERS))
            ratios, references[name, group] = _ratios(part, whole)
            heading = name if is_abreast else f"{'Ratio' if ratios else 'MSE'} of {GROUPS[group]}"
            columns[heading] = ratios or _mean_errors(part, whole)
            places = ((place, method) for place, method in enumerate(columns[heading]) if method in flagged)
            placed += [(place, f"{name}: {method} is {flagged[method]}") for place, method in places]
        rows += _method_rows(name, part, columns)
    # The flags that matter most are those of the methods in front.
    reasons = [reason for _, reason in sorted(placed, key=lambda found: found[0])]
    notes = ["Over scenarios and parameters, ± Monte Carlo SE."]
    if names := list(dict.fromkeys(filter(None, references.values()))):
        subject = "MSE of the fixed effects" if is_abreast else "A ratio is the MSE"
        notes.append(f"{subject} over {' or '.join(names)}'s, with the rank in brackets.")
    if left := len(parts) - len({name for name, _ in references}):
        notes.append(f"The report has {counted(left, 'more set')} of scenarios.")
    if is_abreast:
        return _finished(study, ["Method", "Left out", *parts], _abreast(study, rows), notes, reasons)
    errors = [f"{kind} of {symbol}" for symbol in GROUPS.values() for kind in ("Ratio", "MSE")]
    return _finished(study, ["Scenarios", "Method", "Counted", *errors, "Time"], rows, notes, reasons)


def _method_rows(title: str, study: Study, columns: Mapping[str, Mapping[str, str]]) -> Iterator[Row]:
    """In the order of the first column's methods."""
    counts = study.counts.groupby("method").sum()
    seconds = study.tables.timing.groupby("method").median_seconds.median()
    for place, method in enumerate(dict.fromkeys([*next(iter(columns.values())), *study.methods])):
        row = {"Scenarios": "" if place else title, "Method": method, "Counted": _counted(counts.loc[method])}
        cells = {heading: cells[method] for heading, cells in columns.items() if method in cells}
        yield row | cells | {"Time": duration(seconds[method])}


def _abreast(study: Study, rows: Sequence[Row]) -> list[Row]:
    """Each method's rows of all parts as one."""
    counts = study.counts.groupby("method").sum()
    merged = {method: {"Left out": f"{counts.fits[method] - counts.counted[method]:,}"} for method in study.methods}
    for row in rows:
        merged[row["Method"]] |= row
    return [merged[method] for method in dict.fromkeys(row["Method"] for row in rows)]


def _ratios(study: Study, parameter: Parameter) -> tuple[dict[str, str], str]:
    """Each method's MSE ratio and rank, from best to worst, and the reference. Nothing if there are not two to rank."""
    ranking = rank(study, parameter.group, parameter.name) if len(study.methods) > 1 else pd.DataFrame()
    if len(ranking) < 2:
        return {}, ""
    texts, marked = {}, method_marks(study, parameter)
    for row in ranking.itertuples():
        ratio = "1" if row.method == row.reference else with_error(row.ratio, row.ratio_mcse, 1)
        texts[row.method] = f"{marked[row.method]}{ratio} ({row.rank})"
    return texts, ranking.reference.iloc[0]


def _mean_errors(study: Study, whole: Parameter) -> dict[str, str]:
    rows, marked = study.tables.accuracy[study.tables.accuracy.group == whole.group], method_marks(study, whole)
    means = pool(shared(rows.assign(value=rows.mse, mcse=rows.mse_mcse)), "method")
    return {row.Index: marked[row.Index] + with_error(row.value, row.mcse) for row in means.itertuples()}


def _finished(study: Study, headings: list[str], rows: list[Row], notes: list[str], reasons: list[str]) -> Overview:
    """With no more rows and flags than there is room for, and the notes that every kind of table needs."""
    notes += [f"The report has {counted(len(rows) - MOST_ROWS, 'more row')}."] if rows[MOST_ROWS:] else []
    notes += dict.fromkeys(sentence for _, part in study.parts() for sentence in unshared(part))
    total = study.counts.sum()
    if total.counted < total.fits:
        lacking = f" ({total.no_estimate:,} with an infinite or missing estimate)" if total.no_estimate else ""
        notes.append(f"{total.fits - total.counted:,} of {counted(total.fits, 'fit')} are left out{lacking}.")
    more = f" The report explains {len(reasons) - MOST_FLAGS} more." if reasons[MOST_FLAGS:] else ""
    lines = [MARKS_NOTE + more, *(f"  {reason}." for reason in reasons[:MOST_FLAGS])] if reasons else []
    return Overview(headings, rows[:MOST_ROWS], notes, lines)


def _counted(counts: pd.Series) -> str:
    return f"{counts.counted:,}/{counts.fits:,}"
