"""The options of `hlik fit`, `hlik show` and `hlik compile`."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

from hlik.errors import InputError
from hlik.families import FAMILIES
from hlik.files import user_path
from hlik.formula.columns.contrasts import KINDS
from hlik.result.errors import CR0, CR2, MODEL
from hlik.result.errors import KINDS as ERROR_KINDS
from hlik.result.inference.intervals import TABLE_METHODS, normal_quantile
from hlik.result.marginal.multiplicity import ADJUSTMENTS
from hlik.result.prediction.curve import BAND, check_band
from hlik.support import SOLVERS

FILE_OPTIONS = ("encoding", "separator", "decimal", "quote", "sheet", "header_row", "value_labels", "dates")
SAMPLER_OPTIONS = ("priors", "chains", "draws")
MODEL_OPTIONS = ("link", "weights", "contrasts", "zero", "dispersion", "cuts", "ranef_family")
MEANS_OPTIONS = ("means", "trends", "averages", "survival")
# Each option, with those that it needs one of.
NEEDS = {
    **dict.fromkeys(("reference", "span", "band"), ("curve",)),
    **dict.fromkeys(("against", "adjust", "measure"), MEANS_OPTIONS),
    "by": ("means", "trends", "averages"),
    "times": ("survival",),
    "at": ("curve", *MEANS_OPTIONS),
    "overdispersion": ("standardized",),
    "cluster": ("se",),
}
EXAMPLE = 'Example: hlik fit visits.csv "died ~ ns(k, df=3) + (1|patient)" --family poisson --curve k --reference 4'


class Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parse(argv: Sequence[str] | None) -> Namespace:
    """The arguments, checked as far as they can be without the data."""
    args = _parser().parse_args(argv)
    if args.command == "compile":
        if args.jobs is not None and args.jobs < 1:
            raise InputError(f"--jobs must be at least 1, not {args.jobs}.")
        return args
    for name in given(args, NEEDS):
        if not given(args, NEEDS[name]):
            what = "describes a curve. Name its covariate with" if NEEDS[name] == ("curve",) else "needs"
            raise InputError(f"--{name} {what} {' or '.join(f'--{other}' for other in NEEDS[name])}.")
    if args.cluster is not None and args.se not in (CR0, CR2):
        raise InputError(f"--cluster is for --se {CR2} and --se {CR0}.")
    if args.se not in (None, MODEL) and args.intervals == "profile":
        raise InputError("A profile does not use standard errors, so --se needs --intervals wald.")
    if args.command == "show" and args.data is None and given(args, FILE_OPTIONS):
        raise InputError("The options for reading a data file need one. Name it with --data.")
    if args.span and args.span[0] >= args.span[1]:
        raise InputError("--span takes the lower end first.")
    args.band = tuple(args.band or BAND)
    check_band(*args.band)
    normal_quantile(args.level)
    return args


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the options that have a value."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _parser() -> Parser:
    parser = Parser(prog="hlik", description="Generalized linear mixed models.", epilog=EXAMPLE, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"hlik {metadata.version('hlik')}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a model to a data file", epilog=EXAMPLE, allow_abbrev=False)
    fit.add_argument("file", type=_path, help="CSV or TSV (also gzipped), Parquet, xlsx, Stata, SPSS or SAS")
    fit.add_argument("formula", help="in R's notation, and in quotes")
    _add_model_options(fit)
    _add_file_options(fit)
    _add_output_options(fit)

    show = commands.add_parser("show", help="print, plot or report a saved fit", allow_abbrev=False)
    show.add_argument("file", type=_path, help="written by hlik fit --save")
    show.add_argument("--data", type=_path, metavar="FILE", help="the data that were fitted, for what needs their rows")
    _add_file_options(show)
    _add_output_options(show)

    about = "compile for every family, method and solver now, so that no fit waits for it"
    ahead = commands.add_parser("compile", help=about, description=f"{about.capitalize()}.", allow_abbrev=False)
    ahead.add_argument("--jobs", type=int, metavar="N", help="processes that share the work (default: all cores)")
    return parser


def _add_model_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--family", required=True, help=", ".join(FAMILIES))
    add("--link", help="in place of the family's usual one, such as probit")
    add("--zero", metavar="FORMULA", help='for the probability of an extra zero, such as "~ age"')
    add("--dispersion", metavar="FORMULA", help='for the logarithm of the dispersion, or "~0" for an MMRM')
    add("--cuts", type=_times, metavar="T1,T2", help="where the hazard of the piecewise family changes")
    add("--ranef-family", type=_distributions, metavar="FACTOR=NAME,...", help="gamma, beta or student_t intercepts")
    add("--weights", metavar="COLUMN", help="trials of a proportion, Gaussian precisions, or else multipliers")
    add("--contrasts", choices=KINDS, help="the coding of every factor (default: treatment)")
    methods = "hl11 (default), hl01, hl11-3, agh0, agh1, aghK, pagh, iglm, iglm1, nuts, nuts-mode"
    add("--method", default="hl11", help=methods)
    add("--solver", choices=tuple(SOLVERS), help="default: chosen from the factors' structure")
    add("--threads", type=int, metavar="N", help="default: all cores for a large fit")
    add("--no-laplace-check", dest="check_laplace", action="store_false", help="skip the check against quadrature")
    add("--no-progress", dest="progress", action="store_const", const=False, help="never show a progress bar")
    add("--seed", type=int, metavar="N", help="for NUTS")
    add("--priors", help="for NUTS: weak (default), flat-slopes or flat")
    add("--chains", type=int, metavar="N", help="for NUTS")
    add("--draws", type=int, metavar="N", help="for NUTS: draws per chain")


def _add_file_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("data file", "Each is found from the file if not given.").add_argument
    add("--encoding", help="such as utf-8, utf-16 or cp1252")
    add("--separator", metavar="CHARACTER", help="between the fields of a row")
    add("--decimal", metavar="CHARACTER", help="the decimal mark: a point or a comma")
    add("--quote", choices=("none", "double"), help="whether quotes are ordinary characters, or enclose cells")
    add("--sheet", metavar="NAME", help="of an xlsx workbook, or a data set of a SAS transport file")
    add("--header-row", type=int, metavar="N", help="the row with the columns' names, counting from 1")
    as_numbers = "keep the codes of Stata and SPSS columns as numbers"
    add("--no-value-labels", dest="value_labels", action="store_const", const=False, help=as_numbers)
    as_stored = "keep the dates and durations of Stata, SPSS, SAS and xlsx as the stored numbers"
    add("--no-dates", dest="dates", action="store_const", const=False, help=as_stored)


def _add_output_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("risk curve").add_argument
    add("--curve", metavar="COLUMN", help="give this covariate's curve and reference range")
    add("--reference", type=_finite, metavar="VALUE", help="where the ratio is 1 (default: the median)")
    add("--band", type=_finite, nargs=2, metavar=("LOW", "HIGH"), help="ratios that bound the range (default: 0.9 1.1)")
    add("--span", type=_finite, nargs=2, metavar=("FROM", "TO"), help="of the curve (default: that of the data)")

    add = parser.add_argument_group(
        "means and their comparisons", "--means, --averages, --survival, --by and --at may be repeated."
    ).add_argument
    add("--means", action="append", metavar="COLUMN", help="marginal means at its levels")
    add("--trends", metavar="COLUMN", help="its slope, at each level of --by")
    add("--averages", action="append", nargs="?", const="", metavar="COLUMN", help="population averages at its levels")
    add("--survival", action="append", nargs="?", const="", metavar="COLUMN", help="survival curves at its levels")
    add("--times", type=_times, metavar="T1,T2", help="of the survival table (default: some round ones)")
    add("--by", action="append", metavar="COLUMN", help="compare within its levels")
    add("--at", action="append", metavar="COLUMN=VALUE", help="set a covariate, or a group for --curve")
    add("--against", metavar="LEVEL", help="compare with this control (default: all pairs)")
    add("--adjust", choices=ADJUSTMENTS, help="default: tukey for pairs, and holm against a control")
    add("--measure", choices=("difference", "ratio", "odds-ratio"), help="of the comparisons")

    add = parser.add_argument_group("groups, standard errors and tests").add_argument
    add("--standardized", metavar="FACTOR", help="observed over expected outcomes by level, with a funnel plot")
    spread = "flag only the levels that stand out from the factor's own spread"
    add("--overdispersion", action="store_const", const=True, help=spread)
    add("--r2", action="store_const", const=True, help="R2, intraclass correlations and median ratios")
    add("--se", choices=ERROR_KINDS, help="the kind of standard error (default: model)")
    add("--cluster", metavar="COLUMN", help="for --se cr2 (default: the factor with the fewest levels)")
    add("--type", type=int, choices=(2, 3), help="add type 2 or type 3 tests of the terms")

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--level", type=_finite, default=0.95, help="of all intervals (default: 0.95)")
    add("--intervals", choices=TABLE_METHODS, help="default: wald, and profile for pagh")
    add("--report", type=_path, metavar="FILE", help="write a one-file HTML report")
    add("--title", help="of the report (default: from the name of the input file)")
    add("--tables", type=_path, metavar="FOLDER", help="write the tables as CSV")
    add("--plots", type=_path, metavar="FOLDER", help="write each plot to a file")
    add("--plot-format", choices=("png", "pdf", "svg"), default="png", help="default: png")
    add("--save", type=_path, metavar="FILE", help="save the fit, for hlik show and hlik.load")


def _path(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("the path is empty")
    return user_path(text)  # a shell leaves the ~ in --save=~/fit.hlik


def _distributions(text: str) -> dict[str, str] | str:
    """A name alone is for every factor."""
    if "=" not in text:
        return text
    return {factor.strip(): name.strip() for factor, _, name in (pair.rpartition("=") for pair in text.split(","))}


def _times(text: str) -> list[float]:
    return list(map(_finite, text.split(",")))


def _finite(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not a finite number")
    return value
