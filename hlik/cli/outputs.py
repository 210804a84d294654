"""What the command prints and writes, and where it cannot write."""

import json
import os
import sys
import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from hlik.cli.analyses import curve_of, results_of
from hlik.cli.record import record
from hlik.errors import InputError
from hlik.files import replacing
from hlik.result.display.layout import Shown, as_results
from hlik.result.display.spreadsheet import TABLE_NAMES
from hlik.result.display.summary import curve_text
from hlik.result.fit import Fit
from hlik.result.prediction.curve import RiskCurve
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


def deliver(fit: Fit, args: Namespace) -> None:
    """Save first and print next, so that a failure further on does not cost the fit."""
    if args.save and (args.se or fit.intervals == "profile"):
        replace(fit, intervals="wald").save(args.save)  # in case what follows is refused or interrupted
        fit.coef_table(args.level)
    if args.se:
        fit = fit.with_se(args.se, args.cluster)
    if args.save:
        fit.save(args.save)
    if not args.json:
        _print(fit.summary(args.level))
    curve, results = curve_of(fit, args), []
    if curve and not args.json:
        _print("\n" + curve_text(curve, curve.reference_range(*args.band)))
    for result in results_of(fit, args):
        results.append(result)
        if not args.json:
            _print(f"\n{result}")
    if args.json:
        _print(json.dumps(record(fit, curve, as_results(results), args.band, args.level), allow_nan=False))
        for sentence in dict.fromkeys(fit.warnings + fit.notes):
            print(f"hlik: {'warning' if sentence in fit.warnings else 'note'}: {printable(sentence)}", file=sys.stderr)
    curves = [curve] if curve else []
    if args.tables:
        fit.write_tables(args.tables, curves, args.level, results=results)
    if args.plots:
        _write_plots(fit, curve, as_results(results), args)
    if args.report:
        title = args.title or f"Mixed model report: {args.file.name}"
        fit.write_report(args.report, curves, band=args.band, level=args.level, title=title, results=results)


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


def _write_plots(fit: Fit, curve: RiskCurve | None, results: dict[str, Shown], args: Namespace) -> None:
    figures = {"curve": curve.plot(*args.band)} if curve else {}
    figures |= {name: figure for name, result in results.items() if (figure := result.figure())}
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
