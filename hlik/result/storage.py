"""A fit as one file: a zip archive of JSON, NumPy arrays and Parquet, with no pickle in it.

fit.json       the format's version, the list of these members, and everything that is not an array
design.json    the formula with its knots, levels, random terms and group labels
rows.parquet   the input's index, and which of its rows were used
*.npy          coef, cov, joint_cov, coef_slopes and smoothing_error; ranef-K and ranef_se-K for the Kth random effect;
               ranef_error_cov-K for the Kth pair; by used row, y, trials, times, eta, eta-PART, weights, given_weights
               and means; the fields of slopes-*, aliasing-* and errors-*

An array that a fit does not have is absent. No checksum covers the archive's directory, so it is held against the list.
A version lacks the keys of each later `ADDED_IN_`. Before 6 there are no times and no parts, before 4 no joint_cov,
and before 3 no list and no means. Version 1 had random intercepts only.
"""

import dataclasses
import json
import zipfile
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata
from io import BytesIO
from os import PathLike
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hlik.errors import InputError, NotEstimableError
from hlik.files import replacing, user_path
from hlik.formula import Design
from hlik.parameters import DISPERSION
from hlik.result.describe import covariates_of, moments_of
from hlik.result.errors import STORED_KINDS
from hlik.result.fitted import FittedModel
from hlik.result.inference.intervals import DEFAULT_LEVEL, Limits, table_limits
from hlik.result.rows import FittedRows
from hlik.result.source import Source
from hlik.result.spans import Aliasing
from hlik.result.summaries import Covariate, Moments, Summaries
from hlik.solution import CovarianceSlopes, JointCovariance, Solution

Loaded = TypeVar("Loaded", bound=FittedModel)

FORMAT = "hlik fit"
FORMAT_VERSION = 7
TEXT_FIELDS = ("method", "status", "criterion", "solver")
NUMBER_FIELDS = ("loglik", "dispersion", "dispersion_se", "least_df")
SENTENCE_FIELDS = ("aliased", "separated", "warnings")
ADDED_IN_7: dict[str, Any] = {"edf": {}, "reference_df": {}}
NUMBER_TABLES = ("sd", "sd_se", "timings", "diagnostics", "extra", "extra_se", "monte_carlo_error", *ADDED_IN_7)
PAIR_TABLES = ("corr", "corr_se")  # as lists of [first, second, number]
OPTIONAL_ARRAYS = ("coef_slopes", "smoothing_error")
ROW_ARRAYS = ("y", "trials", "eta", "weights", "given_weights", "means", "times")
DOCUMENTS = ("fit.json", "design.json", "rows.parquet")
ADDED_IN_2: dict[str, Any] = {
    "solver": "dense",
    "intervals": "wald",
    **{name: {} for name in ("extra", "extra_se", "monte_carlo_error", "options")},
    **{name: [] for name in (*PAIR_TABLES, "error_pairs", "profiles")},
}
ADDED_IN_3 = {"least_df": 0.0}
ADDED_IN_4 = {"joint_labels": None}
ADDED_IN_5: dict[str, Any] = {"implied_slopes": {}, "errors": None, "summaries": None}


def save(fit: FittedModel, path: str | PathLike[str]) -> None:
    solution, rows = fit.solution, fit.rows
    if fit.source.table is not None:
        with suppress(InputError, NotEstimableError):  # a fit is worth saving without its profile
            table_limits(fit, DEFAULT_LEVEL)  # now, since the file will not have the data for it
        with suppress(InputError):
            fit = dataclasses.replace(fit, summaries=Summaries(covariates_of(fit), moments_of(fit)))
    arrays = {"coef": solution.coef, "cov": solution.cov}
    arrays |= {} if solution.joint_cov is None else {"joint_cov": solution.joint_cov.matrix}
    arrays |= {name: values for name in OPTIONAL_ARRAYS if (values := getattr(solution, name)) is not None}
    errors = {} if fit.adjusted is None else vars(fit.adjusted)
    arrays |= {f"errors-{name}": values for name, values in errors.items() if isinstance(values, np.ndarray)}
    arrays |= {name: values for name in ROW_ARRAYS if (values := getattr(rows, name)) is not None}
    arrays |= {f"eta-{name}": values for name, values in rows.parts.items()}
    for k, effect in enumerate(solution.sd):
        arrays |= {f"ranef-{k}": solution.ranef[effect], f"ranef_se-{k}": solution.ranef_se[effect]}
    arrays |= {f"ranef_error_cov-{k}": values for k, values in enumerate(solution.ranef_error_cov.values())}
    for prefix, parts in (("slopes", solution.covariance_slopes), ("aliasing", fit.aliasing)):
        arrays |= {} if parts is None else {f"{prefix}-{name}": values for name, values in parts._asdict().items()}
    header = _header(fit) | {"members": _members(arrays)}
    with replacing(path) as stream, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", json.dumps(header, indent=1, allow_nan=False))
        archive.writestr("design.json", json.dumps(fit.design.to_json()))
        archive.writestr("rows.parquet", _rows_bytes(rows))
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def load(path: str | PathLike[str], kind: type[Loaded]) -> Loaded:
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
            if header["version"] == 1:
                header = ADDED_IN_2 | header
            if header["version"] <= 2:
                header = ADDED_IN_3 | header
            if header["version"] <= 3:
                header = ADDED_IN_4 | header
            if header["version"] <= 4:
                header = ADDED_IN_5 | header
            if header["version"] <= 6:
                header = ADDED_IN_7 | header
            _check_members(archive, header["members"] if header["version"] >= 3 else _implied_members(header, archive))
            fit = _checked(_restored(header, archive, kind))
            if header["version"] < 3:
                _check_optional_rows(fit)
            return fit
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except Exception as error:  # the readers of zip, zlib, JSON, NumPy and Parquet each have errors of their own
        raise InputError(f"{path} is not a fit saved by hlik, or it is damaged: {error}") from error


def _header(fit: FittedModel) -> dict[str, Any]:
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
        "options": _plain_options(fit.source.options),
        "intervals": fit.intervals,
        "profiles": [[float(level), _shown_profiles(fit, limits)] for level, limits in fit.profiles.items()],
        "joint_labels": None if solution.joint_cov is None else solution.joint_cov.labels,
        "implied_slopes": {label: slopes.tolist() for label, slopes in solution.implied_slopes.items()},
        "errors": fit.adjusted and {k: v for k, v in vars(fit.adjusted).items() if not isinstance(v, np.ndarray)},
        "summaries": fit.summaries and _summaries_json(fit.summaries),
        "error_pairs": list(solution.ranef_error_cov),
        **{name: [[*pair, _encoded(value)] for pair, value in getattr(solution, name).items()] for name in PAIR_TABLES},
        **{name: getattr(solution, name) for name in TEXT_FIELDS + SENTENCE_FIELDS},
        **{name: _encoded(getattr(solution, name)) for name in NUMBER_FIELDS},
        **{name: {key: _encoded(value) for key, value in getattr(solution, name).items()} for name in NUMBER_TABLES},
    }


def _members(arrays: Iterable[str]) -> list[str]:
    return [*DOCUMENTS, *(f"{name}.npy" for name in arrays)]


def _check_members(archive: zipfile.ZipFile, expected: list[str]) -> None:
    found, wanted = Counter(archive.namelist()), Counter(expected)
    if lacking := wanted - found:
        raise ValueError(f"it lacks {', '.join(lacking)}")
    if unknown := found - wanted:
        raise ValueError(f"it has the unknown member {next(iter(unknown))!r}")
    # A wrong length in the directory turns the entries that follow into a comment.
    if any(member.comment for member in archive.infolist()):
        raise ValueError("its directory is broken")


def _implied_members(header: dict[str, Any], archive: zipfile.ZipFile) -> list[str]:
    """What a file of version 1 or 2 must hold, from its header and from the members that it does hold."""
    present = {name.removesuffix(".npy") for name in archive.namelist()}
    arrays = ["coef", "cov", "y", "eta", *present & {"trials"}]
    arrays += [f"{name}-{k}" for name in ("ranef", "ranef_se") for k in range(len(header["sd"]))]
    if header["version"] == 1:
        return _members(arrays)
    arrays += [f"ranef_error_cov-{k}" for k in range(len(header["error_pairs"]))]
    weighted = bool(present & {"weights", "given_weights"})
    if weighted:
        arrays += ["given_weights", *present & {"weights"}]
    # A fit of version 1 that was loaded and saved again has neither of the two sets below.
    is_new = weighted or header["solver"] != "dense" or any("|" in effect for effect in header["sd"])
    has_slopes = header["family"] == "gaussian" and header["method"].startswith(("hl", "agh"))
    for prefix, whole, due in (("slopes", CovarianceSlopes, has_slopes), ("aliasing", Aliasing, header["aliased"])):
        parts = [f"{prefix}-{name}" for name in whole._fields]
        if (due and is_new) or present.intersection(parts):
            arrays += parts
    return _members(arrays)


def _check_optional_rows(fit: FittedModel) -> None:
    """Trials and weights are absent if they are all 1, which the other arrays of an unlisted file may contradict."""
    rows = fit.rows
    if fit.distribution.takes_trials and rows.trials is None and rows.y.max() > 1:
        raise ValueError("it lacks trials.npy")
    if rows.given_weights is None:
        if fit.design.weights is not None:
            raise ValueError("it lacks given_weights.npy")
    elif rows.weights is None and not rows.proportions and not np.allclose(rows.given_weights, 1):
        raise ValueError("it lacks weights.npy or trials.npy")


def _restored(header: dict[str, Any], archive: zipfile.ZipFile, kind: type[Loaded]) -> Loaded:
    def optional(name: str) -> Any:
        return array(name) if f"{name}.npy" in archive.namelist() else None

    def parts(prefix: str, whole: Any) -> Any:
        present = f"{prefix}-{whole._fields[0]}.npy" in archive.namelist()
        return whole(*(array(f"{prefix}-{name}") for name in whole._fields)) if present else None

    def array(name: str) -> Any:
        with archive.open(f"{name}.npy") as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # the checksum is tested at the member's end
                raise ValueError(f"{name}.npy is longer than its array")
            return values

    fields: dict[str, Any] = {name: header[name] for name in TEXT_FIELDS}
    fields |= {name: tuple(header[name]) for name in SENTENCE_FIELDS}
    fields |= {name: _decoded(header[name]) for name in NUMBER_FIELDS}
    fields |= {name: {key: _decoded(value) for key, value in header[name].items()} for name in NUMBER_TABLES}
    fields |= {name: array(name) for name in ("coef", "cov")}
    for name in ("ranef", "ranef_se"):
        fields[name] = {effect: array(f"{name}-{k}") for k, effect in enumerate(header["sd"])}
    fields |= {name: {(a, b): _decoded(value) for a, b, value in header[name]} for name in PAIR_TABLES}
    fields["ranef_error_cov"] = {tuple(p): array(f"ranef_error_cov-{k}") for k, p in enumerate(header["error_pairs"])}
    if header["joint_labels"] is not None:
        fields["joint_cov"] = JointCovariance(tuple(header["joint_labels"]), array("joint_cov"))
    fields["implied_slopes"] = {label: np.array(own, dtype=float) for label, own in header["implied_slopes"].items()}
    if (adjusted := header["errors"]) is not None:
        whole = STORED_KINDS[adjusted["kind"]]
        own = [field.name for field in dataclasses.fields(whole) if field.name not in adjusted]
        adjusted = whole(**adjusted, **{name: array(f"errors-{name}") for name in own})
    solution = Solution(
        **fields,
        **{name: optional(name) for name in OPTIONAL_ARRAYS},
        covariance_slopes=parts("slopes", CovarianceSlopes),
    )
    used = pd.read_parquet(BytesIO(archive.read("rows.parquet")))["used"]
    by_row = {name: (array if name in ("y", "eta") else optional)(name) for name in ROW_ARRAYS}
    design = Design.from_json(json.loads(archive.read("design.json")))
    by_row["parts"] = {name: array(f"eta-{name}") for name in ([DISPERSION] if design.residual_term else design.parts)}
    return kind(
        solution=solution,
        design=design,
        rows=FittedRows(used.index, used.to_numpy(dtype=bool), **by_row),
        family=header["family"],
        link=header["link"],
        missing=header["missing"],
        notes=tuple(header["notes"]),
        timings={"design": header["design_seconds"]} | solution.timings,
        source=Source(dict(header["options"])),
        aliasing=parts("aliasing", Aliasing),
        intervals=header["intervals"],
        adjusted=adjusted,
        summaries=header["summaries"] and _summaries(header["summaries"]),
        profiles={
            level: {label: (float(lower), float(upper)) for label, (lower, upper) in limits.items()}
            for level, limits in header["profiles"]
        },
    )


def _checked(fit: Loaded) -> Loaded:
    """The fit, once its arrays are known to have the sizes that its design and index call for."""
    solution, rows, columns = fit.solution, fit.rows, len(fit.design.names)
    shapes: list[tuple[Any, tuple[int, ...]]] = [(solution.coef, (columns,)), (solution.cov, (columns, columns))]
    by_row = [values for name in ROW_ARRAYS if name != "times" and (values := getattr(rows, name)) is not None]
    shapes += [(values, (int(rows.used.sum()),)) for values in (*by_row, *rows.parts.values())]
    shapes += [(rows.exposure, (fit.n, 2) if fit.distribution.takes_times else (fit.n,))]
    for effect, factor in fit.all_effects.items():
        by_level = [solution.ranef[effect], solution.ranef_se[effect]]
        by_level += [values for pair, values in solution.ranef_error_cov.items() if effect in pair]
        shapes += [(values, (len(fit.design.group_levels[factor]),)) for values in by_level]
    if (slopes := solution.covariance_slopes) is not None:
        size = len(slopes.theta_cov)
        shapes += zip(slopes, [(columns, columns), (size, columns, columns), (size, size)], strict=True)
    if solution.joint_cov is not None:
        shapes.append((solution.joint_cov.matrix, (columns + len(fit.variance_estimates),) * 2))
    count = len(fit.variance_parameters)
    shapes += [(values, (count,)) for values in solution.implied_slopes.values()]
    shapes += [] if solution.coef_slopes is None else [(solution.coef_slopes, (columns, count))]
    shapes += [(solution.smoothing_error, (columns, columns))] if fit.design.smooths else []
    if fit.adjusted is not None:
        shapes.append((fit.adjusted.cov, (columns, columns)))
        fit.adjusted.df(np.ones((1, columns)))  # which reads all its other arrays
    if fit.aliasing is not None:
        shapes += zip(fit.aliasing, [(columns, len(fit.aliased)), (len(fit.aliased),)], strict=True)
    if any(values.shape != shape for values, shape in shapes):
        raise ValueError("its arrays do not fit together")
    return fit


def _summaries_json(summaries: Summaries) -> dict[str, Any]:
    fixed_variance, of_designs = summaries.moments
    covariates = {name: {"mean": _encoded(mean), "values": own} for name, (mean, own) in summaries.covariates.items()}
    return {"covariates": covariates, "fixed_variance": _encoded(fixed_variance), "of_designs": of_designs}


def _summaries(stored: dict[str, Any]) -> Summaries:
    covariates = {
        name: Covariate(_decoded(one["mean"]), list(one["values"])) for name, one in stored["covariates"].items()
    }
    return Summaries(covariates, Moments(float(stored["fixed_variance"]), dict(stored["of_designs"])))


def _shown_profiles(fit: FittedModel, limits: Limits) -> dict[str, list[float | str | None]]:
    """Those that the tables need. Wald's tables need none of the coefficients'."""
    unused = () if fit.intervals == "profile" else fit.design.names
    return {label: list(map(_encoded, ends)) for label, ends in limits.items() if label not in unused}


def _plain_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that JSON can hold, which are all that a refit needs."""
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()}
    return {name: value for name, value in plain.items() if isinstance(value, str | int | float)}


def _rows_bytes(rows: FittedRows) -> bytes:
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
