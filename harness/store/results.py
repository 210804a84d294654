"""Reads a results folder as tidy tables."""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from harness.store import manifest as manifests
from harness.store import summary_index, tables
from harness.store.csv_files import with_original_text
from harness.store.files import FORMAT, DamagedFileError
from harness.store.tables import Series
from hlik import InputError
from hlik.errors import did_you_mean
from hlik.files import user_path
from scenarios.design import design_factors, level_key


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """One factor's random effects, as replicates × levels. NaN marks what a fit did not give."""

    replicates: NDArray[np.int64]
    estimate: NDArray[np.float32]
    se: NDArray[np.float32]
    truth: NDArray[np.float32]


class Results:
    """The stored fits of a study. Reading changes nothing, and is safe while a run writes.

    Rows come in one order, by scenario, method and replicate, however the fits were scheduled.
    """

    def __init__(self, folder: str | PathLike[str], manifest: manifests.Manifest | None = None) -> None:
        self.folder = user_path(folder)
        self.manifest = manifests.load(self.folder) if manifest is None else manifest
        self._compact: dict[str, pa.Table | None] = {}

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r}, {len(self.scenarios)} scenarios, methods={self.methods})"

    @property
    def scenarios(self) -> list[str]:
        return list(self.manifest["scenarios"])

    @property
    def searched(self) -> list[str]:
        """The scenarios that only `--solve` has asked for. Their replicates and methods differ."""
        return [name for name in self.manifest.get("searched", []) if name in self.manifest["scenarios"]]

    @property
    def methods(self) -> list[str]:
        return list(self.manifest["methods"])

    @property
    def title(self) -> str | None:
        """The title that a run gave the study, or else the first line of its only generator's docstring."""
        [generator, *others] = {self.generator(name) for name in self.scenarios} or {None}
        described = {} if others else self.manifest.get("generators", {}).get(generator, {})
        return self.manifest.get("title") or described.get("description", "").rstrip(".") or None

    def generator(self, scenario: str) -> str | None:
        """The name of the generator behind a scenario. None for a built-in scenario, or one from a TOML file."""
        _check_known(scenario, self.scenarios, "scenario")
        return self.manifest["scenarios"][scenario].get("generator")

    def design(self) -> pd.DataFrame:
        """design.csv: a row per scenario, with a column for each factor of the design, in the order of `levels`."""
        design = design_factors(self.manifest["scenarios"])
        names = sorted(design, key=lambda name: [self._place(name, *level) for level in design[name].items()])
        names.sort(key=lambda name: self.generator(name) or "")
        return pd.DataFrame([{"scenario": name} | design[name] for name in names] or {"scenario": []})

    def levels(self, factor: str) -> list[Any]:
        """The values of a factor of the design: numbers in their order, and all else in that of the grid."""
        design = design_factors(self.manifest["scenarios"])
        _check_known(factor, list(dict.fromkeys(key for values in design.values() for key in values)), "design factor")
        found = [(name, values[factor]) for name, values in design.items() if factor in values]
        found.sort(key=lambda pair: self._place(pair[0], factor, pair[1]))
        return list(dict.fromkeys(value for _, value in found))

    def summary(self) -> pd.DataFrame:
        """summary.csv: scenario, method, group, parameter, measure, value, mcse, n."""
        labels = dict.fromkeys(("scenario", "method", "group", "parameter", "measure"), str)
        table = pd.read_csv(self.folder / "summary.csv", converters=labels)
        return with_original_text(table) if summary_index.is_guarded(self.folder) else table

    def fits(self, scenario: str | None = None) -> pd.DataFrame:
        """A row per fit: scenario, replicate, method, status, seconds, warnings (one a line), message, diagnostics."""
        frame = self.gather(["status", "seconds", "warnings", "message", "diagnostics"], scenario).to_pandas()
        return frame.assign(diagnostics=[json.loads(text) for text in frame["diagnostics"].tolist()])

    def estimates(self, scenario: str | None = None) -> pd.DataFrame:
        """A row per fit and parameter, with NaN for what the fit did not give.

        The columns are scenario, replicate, method, status, group ("fixed", "variance" or "other"), parameter,
        estimate, se, truth, and lower, upper and p_value for a method that gives its own. Variances are on the SD
        scale. The truth is NaN where a generator gave none.
        """
        lists = ["group", "parameter", *tables.NUMBERS]
        table = self.gather(["status", *lists], scenario).combine_chunks()
        tidy = table.drop_columns(lists).take(pc.list_parent_indices(table["parameter"]))
        for name in lists:
            tidy = tidy.append_column(name, pc.list_flatten(table[name]))
        return tidy.to_pandas()

    def random_effects(self, scenario: str, method: str) -> dict[str, RandomEffects] | None:
        """Each factor's random effects over all stored fits. None if some are published fits, which keep none."""
        _check_known(scenario, self.scenarios, "scenario")
        _check_known(method, self.methods, "method")
        series = Series(scenario, method)
        fits = self.series(series, list(tables.EFFECTS))
        replicates = fits["replicate"].to_numpy()
        published = self._published(series)
        if published is not None and not set(published["replicate"].to_pylist()) <= self._own_replicates(series):
            return None
        if fits["ranef"].null_count == fits.num_rows:
            return {}
        datasets = self.series(Series(scenario), ["levels", "ranef"])
        datasets = datasets.take(pc.index_in(fits["replicate"], datasets["replicate"].combine_chunks()))
        levels = [json.loads(text or "{}") for text in datasets["levels"].to_pylist()]
        parts = [_unpack(cells, levels) for cells in (fits["ranef"], fits["ranef_se"], datasets["ranef"])]
        effects = {factor: RandomEffects(replicates, *(part[factor] for part in parts)) for factor in parts[0]}
        return {factor: found for factor, found in effects.items() if not np.isnan(found.estimate).all()}

    def structure(self, scenario: str) -> list[dict[str, Any]]:
        """For each data set, its replicate number, counts, event rate and histograms."""
        _check_known(scenario, self.scenarios, "scenario")
        return [
            {"replicate": row["replicate"]}
            | {key: _with_integer_keys(value) for key, value in json.loads(row["structure"]).items()}
            for row in self.series(Series(scenario), ["structure"]).to_pylist()
            if row["structure"] is not None
        ]

    def gather(self, columns: list[str], scenario: str | None = None) -> pa.Table:
        """The stored columns of all methods' fits, after scenario, replicate and method."""
        if scenario is not None:
            _check_known(scenario, self.scenarios, "scenario")
        parts = [_labelled(tables.FITS.empty_table().select(["replicate", *columns]), "", "")]
        for name in self.scenarios if scenario is None else [scenario]:
            parts += [_labelled(self.series(Series(name, method), columns), name, method) for method in self.methods]
        return pa.concat_tables(parts)

    def series(self, series: Series, columns: list[str]) -> pa.Table:
        """The replicate numbers and stored columns of one series: what was published, under what was run since."""
        columns = ["replicate", *columns]
        published = self._published(series)
        parts = [(series.schema.empty_table() if published is None else published).select(columns)]
        return tables.latest(parts + [self.block(path, series, columns) for path in self.block_files(series)])

    def block_files(self, series: Series) -> list[Path]:
        return sorted((self.folder / series.folder).glob("[0-9]*.parquet"))

    def block(self, path: Path, series: Series, columns: list[str] | None = None) -> pa.Table:
        """One file's rows, once it is known to belong here."""
        table, stamp = tables.read(path, columns)
        if stamp | {"format_version": FORMAT} != manifests.stamp(self.manifest, series):
            raise DamagedFileError(path, "it comes from another seed, scenario or method")
        if table.schema != pa.schema(series.schema.field(name) for name in columns or series.schema.names):
            raise DamagedFileError(path, "its columns are not the expected ones")
        return table

    def compact(self, file: str) -> pa.Table | None:
        """One of the two tables of a published folder, if this is one or a copy of one."""
        if file not in self._compact:
            path, table = self.folder / file, None
            if path.exists():
                table, stamp = tables.read(path)
                if stamp.get("seed") != self.manifest["seed"]:
                    raise DamagedFileError(path, "it comes from another seed")
            self._compact[file] = table
        return self._compact[file]

    def _place(self, scenario: str, factor: str, value: Any) -> tuple[int, Any]:
        described = self.manifest.get("generators", {}).get(self.manifest["scenarios"][scenario].get("generator"), {})
        return level_key(value, described.get("levels", {}).get(factor, []))

    def _published(self, series: Series) -> pa.Table | None:
        table = self.compact(series.compact_file)
        if table is None:
            return None
        wanted = pc.equal(table["scenario"], series.scenario)
        return table.filter(
            wanted if series.method is None else pc.and_(wanted, pc.equal(table["method"], series.method))
        )

    def _own_replicates(self, series: Series) -> set[int]:
        blocks = (self.block(path, series, ["replicate"]) for path in self.block_files(series))
        return {replicate for block in blocks for replicate in block["replicate"].to_pylist()}


def _check_known(name: str, known: list[str], kind: str) -> None:
    if name not in known:
        raise InputError(f"These results have no {kind} {name!r}. {did_you_mean(name, known)}")


def _labelled(table: pa.Table, scenario: str, method: str) -> pa.Table:
    table = table.add_column(0, "scenario", pa.repeat(scenario, table.num_rows))
    return table.add_column(2, "method", pa.repeat(method, table.num_rows))


def _unpack(cells: pa.ChunkedArray, levels: list[dict[str, int]]) -> dict[str, NDArray[np.float32]]:
    """A matrix for each factor. A data set may have fewer levels than the others, if nobody visited a facility."""
    factors = dict.fromkeys(factor for counts in levels for factor in counts)
    widths = {factor: max(counts.get(factor, 0) for counts in levels) for factor in factors}
    matrices = {factor: np.full((len(cells), width), np.nan, np.float32) for factor, width in widths.items()}
    for row, (cell, counts) in enumerate(zip(cells, levels, strict=True)):
        if cell.is_valid:
            values = np.frombuffer(cell.as_buffer(), dtype="<f4")
            for factor, count in counts.items():
                matrices[factor][row, :count], values = values[:count], values[count:]
    return matrices


def _with_integer_keys(value: Any) -> Any:
    """JSON turns the keys of a histogram into text."""
    return {int(key): count for key, count in value.items()} if isinstance(value, dict) else value
