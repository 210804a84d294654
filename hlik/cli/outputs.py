"""What the command prints and writes, and the checks that let it refuse before a long fit and not after."""

import json
import os
import sys
import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hlik.cli.record import record
from hlik.errors import InputError
from hlik.families import Family
from hlik.files import replacing
from hlik.formula import Design
from hlik.result.display.spreadsheet import TABLE_NAMES
from hlik.result.display.summary import curve_text
from hlik.result.fit import Fit
from hlik.result.inference.tables import ratio_name
from hlik.result.prediction.curve import GRID_POINTS, RiskCurve, check_curve_variable, chosen_levels, held_values
from hlik.result.text import printable, slug

PLOT_DPI = 200


def check_destinations(args: Namespace) -> None:
    """Refuse an output that cannot be written, or that would overwrite the input or another output."""
    files = [("--report", args.report), ("--save", args.save)]
    files += [("--tables", args.tables / f"{name}.csv") for name in TABLE_NAMES if args.tables]
    files += [("--plots", args.plots / f"forest.{args.plot_format}")] if args.plots else []
    taken = {os.path.realpath(folder): "a folder of other outputs" for folder in (args.tables, args.plots) if folder}
    taken |= {os.path.realpath(path): "the input file" for path in (args.file, vars(args).get("data")) if path}
    for option, path in files:
        if path is None:
            continue
        if (place := os.path.realpath(path)) in taken:
            raise InputError(f"{option} would overwrite {path}, which is {taken[place]}.")
        taken[place] = f"also written by {option}"
        _check_writable(option, path)


def check_curve(args: Namespace, design: Design, family: Family) -> None:
    if args.curve is not None:
        ratio_name(family)
        check_curve_variable(design, args.curve)
        held_values(design, args.curve, _at(args, design))
        chosen_levels(design, args.curve, _at(args, design))


def deliver(fit: Fit, args: Namespace) -> None:
    """Save first and print next, so that a failure further on does not cost the fit."""
    if args.save:
        if fit.intervals == "profile":
            replace(fit, intervals="wald").save(args.save)  # in case the profile is interrupted
            fit.coef_table(args.level)
        fit.save(args.save)
    if not args.json:
        _print(fit.summary(args.level))
    curve = None if args.curve is None else _curve(fit, args)
    if args.json:
        _print(json.dumps(record(fit, curve, args.band, args.level), allow_nan=False))
        for sentence in dict.fromkeys(fit.warnings + fit.notes):
            print(f"hlik: {'warning' if sentence in fit.warnings else 'note'}: {printable(sentence)}", file=sys.stderr)
    elif curve:
        _print("\n" + curve_text(curve, curve.reference_range(*args.band)))
    curves = [curve] if curve else []
    if args.tables:
        fit.write_tables(args.tables, curves, args.level)
    if args.plots:
        _write_plots(fit, curve, args)
    if args.report:
        title = args.title or f"Mixed model report: {args.file.name}"
        fit.write_report(args.report, curves, band=args.band, level=args.level, title=title)


def _check_writable(option: str, path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{option} must write the file {path}, but that is a folder.")
    if path.exists() and not path.is_file():  # a pipe or a device
        return
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{option} cannot write in {folder}: {error.strerror}.") from error


def _curve(fit: Fit, args: Namespace) -> RiskCurve:
    grid = np.linspace(args.span[0], args.span[1], GRID_POINTS) if args.span else None
    return fit.risk_curve(args.curve, args.reference, grid, args.level, at=_at(args, fit.design))


def _at(args: Namespace, design: Design) -> dict[str, Any]:
    """The values of --at, each in the type of its column."""
    values: dict[str, Any] = {}
    for setting in args.at or []:
        name, equals, text = map(str.strip, setting.partition("="))
        if not equals:
            raise InputError(f"--at takes COLUMN=VALUE, such as sex=female, not {setting!r}.")
        try:
            if isinstance(design.typical.get(name), bool):
                values[name] = {"true": True, "false": False}[text.lower()]
            else:
                values[name] = float(text) if name in design.ranges else text
        except (KeyError, ValueError):
            raise InputError(f"--at needs a value like {design.typical[name]} for {name!r}, not {text!r}.") from None
    return values


def _write_plots(fit: Fit, curve: RiskCurve | None, args: Namespace) -> None:
    figures = {"curve": curve.plot(*args.band)} if curve else {}
    if len(fit.coef):
        figures["forest"] = fit.forest_plot(level=args.level)
    for effect in fit.effects:
        name = f"caterpillar-{slug(effect)}"
        while name.casefold() in map(str.casefold, figures):  # names that differ only in case or punctuation
            name += "_"
        figures[name] = fit.caterpillar_plot(effect, args.level)
    for name, figure in figures.items():
        with replacing(args.plots / f"{name}.{args.plot_format}") as stream:
            figure.savefig(stream, format=args.plot_format, dpi=PLOT_DPI)


def _print(text: str) -> None:
    """Print in whatever encoding the terminal has. If its reader has gone, as `head` does, go on to write the files."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
