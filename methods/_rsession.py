"""An R process that has loaded a script, and calls its functions on tables.

A message in either direction is a count of items. An item is three int32 sizes, then that many doubles, and that many
texts in that many bytes, each ending in a zero. A request's first item is an R expression, and the others are columns.
"""

import json
import os
import struct
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from methods._rtable import by_table_row, r_column

if TYPE_CHECKING:
    import pandas as pd

SCRIPTS = Path(__file__).parent / "r"
SCRATCH = "HLIK_SCRATCH"  # names a folder that is removed however this process ends
R_FAMILIES = {"binomial": "binomial", "poisson": "poisson", "gaussian": "gaussian", "gamma": "Gamma"}
VERSIONS: dict[str, str] = {}  # of "R", and of each package such as "r-lme4" that this process's sessions have loaded


class RError(RuntimeError):
    """R raised an error, or ended."""


class Part(NamedTuple):
    """One element of the list that R returned: numbers with any names, or texts alone."""

    numbers: Floats | None
    texts: list[str]


class RSession:
    def __init__(self, script: Path) -> None:
        self._output = TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        ours, theirs = os.pipe()
        self._answers = os.fdopen(ours, "rb")
        try:
            self._process = subprocess.Popen(
                ["Rscript", SCRIPTS / "run.R", script, str(theirs)],
                stdin=subprocess.PIPE,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[theirs],
                env=os.environ | ({"TMPDIR": os.environ[SCRATCH]} if SCRATCH in os.environ else {}),
            )
        finally:
            os.close(theirs)
        try:
            self._receive()
        except BaseException:
            self.close()
            raise

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def call(
        self,
        function: str,
        formula: str,
        table: "pd.DataFrame",
        family: str,
        link: str | None = None,
        *,
        weights: Floats | None = None,
        seed: int = 1,
        on_request: Mapping[str, Any] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> dict[str, Part]:
        """The function gets `settings`, and those that it names of formula, data, family, weights and `on_request`."""
        r_family = (
            f"{R_FAMILIES[family]}({_literal(link) if link else ''})" if family in R_FAMILIES else _literal(family)
        )
        known = f"c(list(family = {r_family}), {_literal(on_request or {})})"
        details = f'task = "fit", seed = {seed}, settings = {_literal(settings or {})}, on_request = {known}'
        return self._request(details, function, formula, table, weights)

    def design(self, function: str, formula: str, table: "pd.DataFrame", probe: Floats) -> Part | None:
        """probe · X, by R's names for the columns of its X. None if the function does not take the formula."""
        return self._request('task = "design"', function, formula, table, probe).get("sums")

    def take_output(self) -> str:
        """What R has printed since the last time."""
        self._output.seek(0)
        text = self._output.read().decode(errors="replace")
        self._output.truncate(0)
        return text

    def close(self) -> None:
        try:
            self._process.communicate(timeout=5)  # R ends when its input does
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._answers.close()
        self._output.close()

    def _request(
        self, details: str, function: str, formula: str, table: "pd.DataFrame", weights: Floats | None
    ) -> dict[str, Part]:
        items = [_item([], [f"list(fitter = {_literal(function)}, formula = {_literal(formula)}, {details})"])]
        for name, column in table.items():
            values, kind = r_column(str(name), column)
            items.append(_item(values, [str(name), *kind]))
        if weights is not None:
            items.append(_item(by_table_row(weights, table, formula), ["(weights)", "numbers"]))
        assert self._process.stdin is not None
        try:
            self._process.stdin.writelines([struct.pack("i", len(items)), *items])
            self._process.stdin.flush()
        except BrokenPipeError:
            raise self._ended() from None
        return self._receive()

    def _receive(self) -> dict[str, Part]:
        parts = {}
        for _ in range(*struct.unpack("i", self._read(4))):
            count, _, size = struct.unpack("3i", self._read(12))
            numbers = np.frombuffer(self._read(8 * count)).copy()
            numbers[np.isnan(numbers)] = np.nan  # R's NA is a signalling NaN
            key, kind, *texts = self._read(size).decode(errors="replace").split("\0")[:-1]
            parts[key] = Part(None if kind == "text" else numbers, texts)
        versions = parts.pop("(versions)").texts
        VERSIONS.update(zip(versions[::2], versions[1::2], strict=True))
        if "error" in parts:
            raise RError(f"R stopped: {' '.join(' '.join(parts['error'].texts).split())}")
        return parts

    def _read(self, size: int) -> bytes:
        if len(data := self._answers.read(size)) < size:
            raise self._ended()
        return data

    def _ended(self) -> RError:
        return RError(f"R ended with code {self._process.wait()}. {' '.join(self.take_output().split())[-500:]}")


def _item(numbers: Any, texts: Sequence[str]) -> bytes:
    values, encoded = np.asarray(numbers, dtype=np.float64), "".join(f"{text}\0" for text in texts).encode()
    return struct.pack("3i", len(values), len(texts), len(encoded)) + values.tobytes() + encoded


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"list({', '.join(f'{_literal(name)} = {_literal(item)}' for name, item in value.items())})"
    if isinstance(value, list | tuple):
        return f"c({', '.join(map(_literal, value))})"
    text = json.dumps(value, ensure_ascii=False)
    return {"true": "TRUE", "false": "FALSE", "null": "NULL", "Infinity": "Inf", "-Infinity": "-Inf"}.get(text, text)
