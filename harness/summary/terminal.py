"""The table that ends a run on the terminal."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from harness.store import revisions
from harness.summary.pooling import pool
from harness.summary.study import Study
from harness.summary.text import duration, percent, with_error
from hlik.result.display.text import printable

if TYPE_CHECKING:
    from rich.table import Table

MOST_ROWS = 60
Block = list[list[str]]  # rows that can be compared with each other


def closing_table(folder: str | Path) -> "Table":
    """Each method's counted fits and main measures. Rows of one block are about the same scenarios.

    A small study from one generator gets a block for each scenario, about its main parameter. Any other gets means.
    """
    from rich import box
    from rich.table import Table
    from rich.text import Text

    study = Study.read(Path(folder))
    generators = {study.results.generator(name) for name in study.design.index}
    if len(generators) == 1 and None not in generators and study.parameters and len(study.counts) <= MOST_ROWS:
        headings = ["Scenario", "Method", "Counted", "Bias", "Covers %", "Rejects %"]
        caption, blocks = f"For {study.parameters[0]}, ± Monte Carlo SE.", list(_by_scenario(study))
    else:
        headings = ["Scenarios", "Method", "Counted", "MSE of β", "MSE of σ", "Time"]
        caption, blocks = "Means over scenarios and parameters ± Monte Carlo SE.", list(_means(study))
    caption += " Converged and boundary fits count."
    if lost := study.counts.no_estimate.sum():
        caption += f" {lost:,} of those have an infinite or missing estimate, which is in no mean."
    if any("†" in cell for block in blocks for row in block for cell in row):
        caption += " † On fewer data sets or parameters than another method: paired.csv compares like with like."
    caption = " ".join([caption, *revisions.cautions(study.methods)])

    table = Table(
        box=box.SIMPLE_HEAD,
        caption=Text(printable(caption)),
        caption_justify="left",
        pad_edge=False,
        collapse_padding=True,
    )
    for place, heading in enumerate(headings):
        table.add_column(heading, justify="left" if place < 2 else "right", overflow="fold")
    is_spaced = any(len(block) > 1 for block in blocks)
    for block in blocks:
        for place, (name, *cells) in enumerate(block):
            table.add_row(
                *map(Text, ["" if place else printable(name), *cells]),
                end_section=is_spaced and place + 1 == len(block),
            )
    return table


def _by_scenario(study: Study) -> Iterator[Block]:
    rows = study.measures(study.parameters[0])
    found = {(row.scenario, row.method, row.measure): (row.value, row.mcse) for row in rows.itertuples()}
    for scenario in study.design.index:
        counts, block = study.counts.loc[scenario], []
        for method in study.in_order(counts.index):
            bias, coverage, rejection = (
                found.get((scenario, method, name), (np.nan, np.nan)) for name in ("bias", "coverage", "rejection")
            )
            counted = f"{counts.counted[method]:,}/{counts.fits[method]:,}"
            counted += " †" if counts.fits[method] < counts.fits.max() else ""
            block.append([scenario, method, counted, with_error(*bias), percent(*coverage), percent(*rejection)])
        yield block


def _means(study: Study) -> Iterator[Block]:
    """A block for the scenarios of an outcome or a generator that the same methods were run on."""
    for name, part in study.parts():
        alike: dict[frozenset[str], list[str]] = defaultdict(list)
        for scenario in part.design.index:
            alike[frozenset(part.counts.loc[scenario].index)].append(scenario)
        for first, *others in alike.values():
            title = name if len(alike) == 1 else first + (f" and {len(others)} more" if others else "")
            yield list(_mean_rows(title, part.only([first, *others])))


def _mean_rows(title: str, study: Study) -> Iterator[list[str]]:
    summary, timing = study.tables.summary, study.tables.timing
    counts, mse = study.counts.groupby("method").sum(), pool(study.tables.accuracy, ["method", "group"], "mse")
    cells = summary[summary.measure == "mse"].groupby(["method", "group"]).size()
    for method in study.methods:
        errors = []
        for group in ("fixed", "variance"):
            if (method, group) not in mse.index:
                errors.append("–")
                continue
            fewer = cells[method, group] < cells[:, group].max() or counts.fits[method] < counts.fits.max()
            errors.append(with_error(*mse.loc[(method, group), ["value", "mcse"]]) + (" †" if fewer else ""))
        seconds = np.median(timing.median_seconds[timing.method == method])
        yield [title, method, f"{counts.counted[method]:,}/{counts.fits[method]:,}", *errors, duration(seconds)]
