"""A fit as one file: a zip archive of JSON, NumPy arrays and Parquet, with no pickle in it.

fit.json       the format's version, and everything that is not an array
design.json    the formula with its knots, levels and group labels
rows.parquet   the input's index, and which of its rows were used
*.npy          coef, cov, ranef-K and ranef_se-K for the Kth factor, and by used row: y, trials, eta
"""

import json
import zipfile
from importlib import metadata
from io import BytesIO
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import InputError
from hlik.files import replacing, user_path
from hlik.formula import Design
from hlik.result.fit import Fit
from hlik.result.rows import Rows
from hlik.solution import Solution

FORMAT = "hlik fit"
FORMAT_VERSION = 1
TEXT_FIELDS = ("method", "status", "criterion")
NUMBER_FIELDS = ("loglik", "dispersion", "dispersion_se")
SENTENCE_FIELDS = ("aliased", "separated", "warnings")
NUMBER_TABLES = ("sd", "sd_se", "timings", "diagnostics")


def save(fit: Fit, path: str | PathLike[str]) -> None:
    solution, rows = fit.solution, fit.rows
    arrays = {"coef": solution.coef, "cov": solution.cov}
    arrays |= {name: values for name in ("y", "trials", "eta") if (values := getattr(rows, name)) is not None}
    for k, factor in enumerate(solution.sd):
        arrays |= {f"ranef-{k}": solution.ranef[factor], f"ranef_se-{k}": solution.ranef_se[factor]}
    with replacing(path) as stream, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", json.dumps(_header(fit), indent=1, allow_nan=False))
        archive.writestr("design.json", json.dumps(fit.design.to_json()))
        archive.writestr("rows.parquet", _rows_bytes(rows))
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. The file holds a formula, which is code: load only what you trust."""
    try:
        with zipfile.ZipFile(user_path(path)) as archive:
            header = json.loads(archive.read("fit.json"))
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} was saved in format {header['version']}, and this hlik reads formats up to "
                    f"{FORMAT_VERSION}. Upgrade hlik to load it."
                )
            return _checked(_restored(header, archive))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except Exception as error:  # the readers of zip, zlib, JSON, NumPy and Parquet each have errors of their own
        raise InputError(f"{path} is not a fit saved by hlik, or it is damaged: {error}") from error


def _header(fit: Fit) -> dict[str, Any]:
    solution = fit.solution
    return {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": f"hlik {metadata.version('hlik')}",
        "family": fit.family,
        "link": fit.link,
        "missing": {column: int(count) for column, count in fit.missing.items()},
        "notes": fit.notes,
        "design_seconds": fit.timings["design"],
        **{name: getattr(solution, name) for name in TEXT_FIELDS + SENTENCE_FIELDS},
        **{name: _encoded(getattr(solution, name)) for name in NUMBER_FIELDS},
        **{name: {key: _encoded(value) for key, value in getattr(solution, name).items()} for name in NUMBER_TABLES},
    }


def _restored(header: dict[str, Any], archive: zipfile.ZipFile) -> Fit:
    def array(name: str) -> Any:
        with archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    fields: dict[str, Any] = {name: header[name] for name in TEXT_FIELDS}
    fields |= {name: tuple(header[name]) for name in SENTENCE_FIELDS}
    fields |= {name: _decoded(header[name]) for name in NUMBER_FIELDS}
    fields |= {name: {key: _decoded(value) for key, value in header[name].items()} for name in NUMBER_TABLES}
    fields |= {name: array(name) for name in ("coef", "cov")}
    for name in ("ranef", "ranef_se"):
        fields[name] = {factor: array(f"{name}-{k}") for k, factor in enumerate(header["sd"])}
    solution = Solution(**fields)
    used = pd.read_parquet(BytesIO(archive.read("rows.parquet")))["used"]
    trials = array("trials") if "trials.npy" in archive.namelist() else None
    return Fit(
        solution=solution,
        design=Design.from_json(json.loads(archive.read("design.json"))),
        rows=Rows(used.index, used.to_numpy(dtype=bool), array("y"), trials, array("eta")),
        family=header["family"],
        link=header["link"],
        missing=header["missing"],
        notes=tuple(header["notes"]),
        timings={"design": header["design_seconds"]} | solution.timings,
    )


def _checked(fit: Fit) -> Fit:
    """The fit, once its arrays are known to have the sizes that its design and index call for."""
    solution, rows, columns = fit.solution, fit.rows, len(fit.design.names)
    shapes: list[tuple[Any, tuple[int, ...]]] = [(solution.coef, (columns,)), (solution.cov, (columns, columns))]
    shapes += [(values, (int(rows.used.sum()),)) for values in (rows.y, rows.trials, rows.eta) if values is not None]
    for factor, labels in fit.design.group_levels.items():
        shapes += [(solution.ranef[factor], (len(labels),)), (solution.ranef_se[factor], (len(labels),))]
    if any(values.shape != shape for values, shape in shapes):
        raise ValueError("its arrays do not fit together")
    return fit


def _rows_bytes(rows: Rows) -> bytes:
    """Labels that Parquet has no type for, such as a mix of numbers and text, become text."""
    table = pd.DataFrame({"used": rows.used}, index=rows.index)
    try:
        return table.to_parquet()
    except (TypeError, ValueError, NotImplementedError, OverflowError):
        return table.set_axis([str(label) for label in rows.index]).to_parquet()


def _encoded(value: float | None) -> float | str | None:
    """JSON has no NaN or infinity, so they are written as the strings that `float` reads."""
    if value is None:
        return None
    return float(value) if np.isfinite(value) else str(float(value))


def _decoded(value: float | str | None) -> float | None:
    return None if value is None else float(value)
