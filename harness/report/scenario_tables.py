"""The tables with a row for each scenario and method: a parameter's measures, and the methods' diagnostics."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from harness.report.measure_names import SHOWN, shown_measures
from harness.report.parts import Narrow, Section, Table
from harness.report.row_panels import pages
from harness.report.tables import NOTHING
from harness.summary.calibration import MARKS_NOTE, find_flags, flags
from harness.summary.denominators import OF_ALL, OF_ALL_NOTE, with_all_data_sets
from harness.summary.study import Parameter, Study
from harness.summary.text import MARKS, level_text, number, percent, span, with_error
from hlik.errors import listed

MAIN = ("rejection", "rejection" + OF_ALL, "coverage", "bias", "mse")
MOST_RESULTS = 5  # columns side by side on a phone
Cell = tuple[str, str]  # a scenario and a method
Columns = Mapping[str, Sequence[str]]


def of_parameter(study: Study, parameter: Parameter, name: str) -> Table:
    """Every measure. The page shows the main ones first, and the others in further pieces."""
    rows = with_all_data_sets(study, parameter)
    measures = shown_measures(rows, study.hypothesis(parameter), without=("power", "type_1_error"))
    rows = rows[rows.measure.isin(list(measures))]
    cells = _in_order(study, rows)
    found = {(row.scenario, row.method, row.measure): row for row in rows.itertuples()}
    off = {
        (scenario, flag.method, "rejection" if flag.measure == "type_1_error" else flag.measure): MARKS[flag.kind]
        for flag in find_flags(study, parameter)
        for scenario in flag.scenarios
    }

    def text(key: tuple[str, str, str]) -> str:
        write = percent if measures[key[2]].in_percent else with_error
        return off.get(key, "") + write(found[key].value, found[key].mcse) if key in found else NOTHING

    def fits(cell: Cell) -> str:
        behind = [found[*cell, key].n for key in measures if (*cell, key) in found and not key.endswith(OF_ALL)] or [0]
        given = study.counts.fits[cell]
        return span(behind, "{:,}".format) + f" of {given:,}" * bool(min(behind) < given)

    truth = rows.groupby("scenario").truth.first()
    truths, counts = [number(truth[scenario]) for scenario, _ in cells], [fits(cell) for cell in cells]
    columns = {key: [text((*cell, key)) for cell in cells] for key in measures}
    notes = ["Each value has its Monte Carlo SE."]
    notes += ["Values are means over the levels."] if parameter.group == "random" else []
    notes += [f"The test is {study.hypothesis(parameter)}."] if "rejection" in measures else []
    if "rejection" + OF_ALL in measures:
        notes.append(OF_ALL_NOTE)
    notes += ["The number of fits is a range if some lack a number."] if any(" to " in n for n in counts) else []
    notes += [MARKS_NOTE, "A value may be off only together with others."] if off else []
    notes += [f"{study.label(method)} is {reason}." for method, reason in flags(study, parameter).items()]

    def titled(keys: Sequence[str]) -> dict[str, list[str]]:
        return {measures[key].title: columns[key] for key in keys}

    counting = {"Fits": counts} if len(set(counts)) > 1 else {}
    constant = [] if counting else [f"Fits in each row: {counts[0]}."]
    first = [key for key in measures if key in MAIN or key not in SHOWN][: MOST_RESULTS - len(counting)]
    rest = [key for key in measures if key not in first]
    pieces = [_piece(study, cells, str(parameter), counting | titled(first), [*constant, *notes], truths)]
    for keys in pages(rest, MOST_RESULTS):
        title = listed(measures[key].title.removesuffix(" (%)") for key in keys)
        pieces.append(_piece(study, cells, title, titled(keys), notes[:1], truths))
    labels = [*_levels(study, cells).items(), ("Truth", truths), ("Method", _methods(study, cells))]
    whole = _frame([*labels, ("Fits", counts), *titled(list(measures)).items()])
    return Table(str(parameter), " ".join(notes), whole, name, pieces=pieces)


def diagnostics(study: Study, prefix: str) -> Iterator[Section]:
    """A line on each number that a method reports about its own fits, and then its values in each scenario."""
    by_name = dict(list(study.tables.diagnostics.groupby("diagnostic")))
    lines = []
    for name, rows in by_name.items():
        for method in study.in_order(rows.method):
            own = rows[rows.method == method]
            ends = number(own.minimum.min()), number(own.maximum.max())
            lines.append((name, study.label(method), f"{own.n.sum():,}", span(own["mean"]), *ends))
    if not lines:
        return
    cells = pd.DataFrame(lines, columns=["Diagnostic", "Method", "Fits", "Mean", "Minimum", "Maximum"])
    caption = "What methods report about their own fits, counted or not. Mean is the range of the scenarios' means."
    overall = Table("", caption, cells, f"{prefix}diagnostics", Narrow(_on_change(list(cells.Diagnostic)), 1, [1]))
    details = [Section(f"{name}, by scenario", [_diagnostic(study, rows)]) for name, rows in by_name.items()]
    yield Section("Diagnostics", [overall, *(details if study.factors else [])], note=listed(by_name))


def _diagnostic(study: Study, rows: pd.DataFrame) -> Table:
    cells = _in_order(study, rows)
    rows = rows.set_index(["scenario", "method"]).loc[cells]
    columns = {"Fits": [f"{n:,}" for n in rows.n], "Mean": list(map(with_error, rows["mean"], rows.mcse))}
    columns |= {key.capitalize(): list(map(number, rows[key])) for key in ("median", "minimum", "maximum")}
    return _piece(study, cells, "", columns, ["These are in diagnostics.csv."])


def _piece(
    study: Study, cells: Sequence[Cell], title: str, results: Columns, notes: Sequence[str], truths: Sequence[str] = ()
) -> Table:
    """Results beside the labels that tell their rows apart. The other labels are in the caption."""
    levels, methods = _levels(study, cells), _methods(study, cells)
    labels = [(factor, texts) for factor, texts in levels.items() if len(set(texts)) > 1]
    constant = [f"{factor} = {texts[0]}." for factor, texts in levels.items() if len(set(texts)) == 1]
    if len(set(truths)) == 1:
        constant += [f"The true value is {truths[0]}."] if truths[0] != NOTHING else []
    elif same := [factor for factor, texts in labels if texts == truths]:
        constant.append(f"The true value is that of {same[0]}.")
    elif truths:
        labels.append(("Truth", list(truths)))
    headings = [", ".join(f"{label} = {texts[row]}" for label, texts in labels) for row in range(len(cells))]
    named = [("Method", methods)] if len(set(methods)) > 1 else []
    constant += [] if named else [f"The method is {methods[0]}."]
    narrow = Narrow(_on_change(headings), len(labels), [len(labels)] if named else [])
    return Table(title, " ".join([*constant, *notes]), _frame([*labels, *named, *results.items()]), narrow=narrow)


def _in_order(study: Study, rows: pd.DataFrame) -> list[Cell]:
    present = set(zip(rows.scenario, rows.method, strict=True))
    return [(name, method) for name in study.design.index for method in study.methods if (name, method) in present]


def _levels(study: Study, cells: Sequence[Cell]) -> dict[str, list[str]]:
    return {factor: [level_text(study.levels[factor][name]) for name, _ in cells] for factor in study.factors}


def _methods(study: Study, cells: Sequence[Cell]) -> list[str]:
    return [study.label(method) for _, method in cells]


def _on_change(texts: list[str]) -> list[str]:
    """Blank where a text repeats the one before."""
    return [text if text != before else "" for text, before in zip(texts, ["", *texts], strict=False)]


def _frame(columns: Sequence[tuple[str, Sequence[str]]]) -> pd.DataFrame:
    """A design factor may have the name of another column."""
    return pd.DataFrame(zip(*(texts for _, texts in columns), strict=True), columns=[name for name, _ in columns])
