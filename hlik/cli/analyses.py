"""What the command adds to a fit's summary, and the checks that let it refuse before a long fit and not after."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from hlik.cli.arguments import MEANS_OPTIONS, given
from hlik.errors import InputError, checked_random_name
from hlik.families import Family
from hlik.formula import Design
from hlik.formula.notation.algebra import parse
from hlik.result.display.layout import Shown
from hlik.result.display.sections import explained, typed_tests
from hlik.result.errors import KENWARD_ROGER, MODEL
from hlik.result.fit import Fit
from hlik.result.inference.tables import ratio_name
from hlik.result.marginal.grid import covariate_names
from hlik.result.marginal.means import Means
from hlik.result.prediction.curve import GRID_POINTS, RiskCurve, check_curve_variable, chosen_levels, held_values


def needing_rows(args: Namespace) -> list[str]:
    """The options that a saved fit cannot serve without its table."""
    return [*given(args, ("averages", "standardized")), *["se"] * (args.se not in (None, MODEL))]


def other_columns(args: Namespace, formula: str) -> tuple[list[str], list[str]]:
    """Those that divide the rows for averages, and that of the clusters. A grouping factor needs none."""
    groups, subgroups = parse(formula).groups, args.by if args.averages and args.by else []
    return [name for name in subgroups if name not in groups], [args.cluster] * (args.cluster not in (None, *groups))


def check_analyses(args: Namespace, design: Design, family: Family) -> None:
    if args.curve is not None:
        ratio_name(family)
        check_curve_variable(design, args.curve)
        held_values(design, args.curve, _curve_values(args, design))
        chosen_levels(design, args.curve, _curve_values(args, design))
    for option, names in given(args, MEANS_OPTIONS).items():
        covariate_names(design, [names] if option == "trends" else list(filter(None, names)), f"--{option}")
        covariate_names(design, None if option == "averages" else args.by, "--by")
        covariate_names(design, _means_values(args, design), "--at")
    if args.survival and not family.takes_times:
        raise InputError(f"--survival needs a fit of Surv(time, status), and not one of the {family.name} family.")
    if args.standardized is not None:
        checked_random_name(args.standardized, design.groupings, "grouping factor")
    if args.se == KENWARD_ROGER and not family.is_linear:
        raise InputError(f"Kenward and Roger's method is for the gaussian family, not {family.name}. Use --se cr2.")


def curve_of(fit: Fit, args: Namespace) -> RiskCurve | None:
    if args.curve is None:
        return None
    grid = np.linspace(args.span[0], args.span[1], GRID_POINTS) if args.span else None
    return fit.risk_curve(args.curve, args.reference, grid, args.level, at=_curve_values(args, fit.design))


def results_of(fit: Fit, args: Namespace) -> Iterator[Shown]:
    settings = {"by": args.by, "at": _means_values(args, fit.design), "level": args.level}
    if args.type:
        yield typed_tests(fit, args.type)
    if args.r2:
        yield explained(fit, args.level)
    if args.means:
        yield from _with_comparisons(fit.means(args.means, **settings), args)
    if args.trends:
        yield from _with_comparisons(fit.trends(args.trends, **settings), args)
    if args.averages:
        yield from _with_comparisons(fit.averages(list(filter(None, args.averages)), **settings), args)
    if args.survival:
        names = list(filter(None, args.survival))
        yield from _with_comparisons(fit.survival_curve(names, args.times, at=settings["at"], level=args.level), args)
    if args.standardized:
        yield fit.standardized(args.standardized, args.level, overdispersion=bool(args.overdispersion))


def _with_comparisons(means: Means, args: Namespace) -> Iterator[Means]:
    yield means
    options = given(args, ["adjust"]) | {"measure": args.measure and args.measure.replace("-", " ")}
    if args.against is not None:
        yield means.against(args.against, **options)
    elif len(means.compared) > 1 or given(args, ["adjust", "measure"]):
        yield means.pairs(**options)


def _curve_values(args: Namespace, design: Design) -> dict[str, Any]:
    return {name: values[-1] for name, values in _at(args, design).items()}


def _means_values(args: Namespace, design: Design) -> dict[str, Any]:
    """A group that is named is the curve's."""
    return {name: own for name, own in _at(args, design).items() if not (args.curve and name in design.groupings)}


def _at(args: Namespace, design: Design) -> dict[str, list[Any]]:
    """The values of --at, each in the type of its column."""
    values: dict[str, list[Any]] = {}
    for setting in args.at or []:
        name, equals, text = map(str.strip, setting.partition("="))
        if not equals:
            raise InputError(f"--at takes COLUMN=VALUE, such as sex=female, not {setting!r}.")
        try:
            if isinstance(design.typical.get(name), bool):
                values.setdefault(name, []).append({"true": True, "false": False}[text.lower()])
            else:
                values.setdefault(name, []).append(float(text) if name in design.ranges else text)
        except (KeyError, ValueError):
            raise InputError(f"--at needs a value like {design.typical[name]} for {name!r}, not {text!r}.") from None
    return values
