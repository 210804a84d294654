"""The `hlik` command. It exits with 0 when done, 2 on bad input and 130 when interrupted."""

import os
import re
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from hlik.cli.analyses import check_analyses, needing_rows, other_columns
from hlik.cli.arguments import FILE_OPTIONS, MEANS_OPTIONS, MODEL_OPTIONS, SAMPLER_OPTIONS, given, parse
from hlik.cli.compile import compile_all
from hlik.cli.outputs import check_destinations, deliver
from hlik.errors import InputError, NotEstimableError
from hlik.estimators import estimate
from hlik.families import find_family
from hlik.formula import build, variables
from hlik.formula.notation.parts import part_formulas
from hlik.result.fit import Fit, load
from hlik.result.inference.intervals import QUICK_PROFILES, profiled_levels
from hlik.result.source import Source
from hlik.result.text import printable
from hlik.support import find_estimator
from hlik.tables import read_table
from hlik.tables.remarks import remarks_of

__all__ = ["main"]

DONE, BAD_INPUT, INTERRUPTED = 0, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = parse(argv)
        if args.command == "compile":
            compile_all(args.jobs)
            return DONE
        check_destinations(args)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            deliver(_fit(args) if args.command == "fit" else _load(args), args)
    except (InputError, NotEstimableError) as error:
        return _stop(f"error: {error}", BAD_INPUT)
    except OSError as error:
        where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        return _stop(f"error: {where}{error.strerror or error}.", BAD_INPUT)
    except MemoryError:
        return _stop("error: There is not enough memory for this model.", BAD_INPUT)
    except KeyboardInterrupt:
        return _stop("interrupted", INTERRUPTED)
    return DONE


def _fit(args: Namespace) -> Fit:
    """As `hlik.fit`, but what is asked of the result is checked first, and the table is freed if nothing needs it."""
    family = find_family(args.family, args.link)
    find_estimator(args.method)
    if args.intervals == "profile" and args.method.startswith("nuts"):
        raise InputError(f"The method {args.method} has no likelihood to profile.")
    formulas = [args.formula, *part_formulas(args.formula, args.zero, args.dispersion).values()]
    table = _read(args.file, formulas, args.weights, args)
    start = time.perf_counter()
    remarks = remarks_of(table)
    with _remarking(remarks):
        built = build(args.formula, table, family=args.family, **given(args, MODEL_OPTIONS))
    design_seconds = time.perf_counter() - start
    # Wald's tables also consult a quick profile. A large table that nothing needs is freed before the fit.
    is_needed = (
        args.intervals == "profile"
        or find_estimator(args.method).is_penalized
        or len(built.model.y) <= QUICK_PROFILES
        or given(args, (*MEANS_OPTIONS, "standardized", "r2", "se", "at", "save", "report"))
    )
    source = Source(given(args, ("solver", *SAMPLER_OPTIONS)), table if is_needed else None, threads=args.threads)
    del table
    with _remarking(remarks):
        check_analyses(args, built.design, family)
    options = given(args, ("seed", "threads", "progress", "check_laplace")) | source.options
    fit = Fit.of(built, estimate(built.model, args.method, **options), design_seconds, source)
    return fit if args.intervals is None or fit.status == "not_converged" else fit.with_intervals(args.intervals)


def _load(args: Namespace) -> Fit:
    fit = load(args.file)
    check_analyses(args, fit.design, fit.distribution)
    method = args.intervals or fit.intervals
    if args.data is not None:
        table = _read(args.data, fit.design.formulas, fit.design.weights, args)
        with _remarking(remarks_of(table)):
            return fit.with_intervals(method, data=table)
    if options := needing_rows(args):
        raise InputError(
            f"--{options[0]} needs the rows, which a saved fit does not hold. Name their file with --data."
        )
    if method == "profile" and fit.status != "not_converged" and args.level not in profiled_levels(fit):
        raise InputError(
            f"The saved fit has no profile intervals at the level {args.level:g}. Name the file that it was fitted to "
            "with --data, or pass --intervals wald."
        )
    return fit if method == fit.intervals else fit.with_intervals(method)


def _read(path: Path, formulas: list[str], weights: str | None, args: Namespace) -> pd.DataFrame:
    (columns, labels), (subgroups, clusters) = variables(*formulas), other_columns(args, formulas[0])
    wanted = list(dict.fromkeys([*columns, *subgroups, *clusters, *([] if weights is None else [weights])]))
    labels += tuple(name for name in clusters if name not in columns and name != weights)
    return read_table(path, wanted, labels=labels, **given(args, FILE_OPTIONS))


@contextmanager
def _remarking(remarks: Mapping[str, str]) -> Iterator[None]:
    """An error that names a column of labelled codes or of dates also says how the file stores it."""
    try:
        yield
    except (InputError, NotEstimableError) as error:
        named = [
            remark for name, remark in remarks.items() if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", str(error))
        ]
        if not named:
            raise
        raise InputError(" ".join([str(error), *named])) from error


def _stop(message: str, code: int) -> int:
    _say(message)
    return code


def _say(message: str) -> None:
    print(f"hlik: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
