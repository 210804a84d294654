"""The `hlik` command. It exits with 0 when done, 2 on bad input and 130 when interrupted."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Sequence

from hlik.cli.arguments import FILE_OPTIONS, SAMPLER_OPTIONS, given, parse
from hlik.cli.outputs import check_curve, check_destinations, deliver
from hlik.errors import InputError, NotEstimableError
from hlik.estimators import check_method, estimate
from hlik.formula import build, variables
from hlik.model import checked_link
from hlik.result.display.text import printable
from hlik.result.fit import Fit
from hlik.result.storage import load
from hlik.tables import read_table

__all__ = ["main"]

DONE, BAD_INPUT, INTERRUPTED = 0, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = parse(argv)
        check_destinations(args)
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
    """As `hlik.fit`, but what is asked of the result is checked first, and the table is freed before the long part."""
    link = checked_link(args.family, args.link)
    check_method(args.method)
    columns, labels = variables(args.formula)
    table = read_table(args.file, columns, labels=labels, **given(args, FILE_OPTIONS))
    start = time.perf_counter()
    built = build(args.formula, table, family=args.family, link=link)
    design_seconds = time.perf_counter() - start
    del table
    check_curve(args, built.design, link)
    options = given(args, ("seed", "threads", "progress", "check_laplace", *SAMPLER_OPTIONS))
    return Fit.of(built, estimate(built.model, args.method, **options), design_seconds)


def _load(args: Namespace) -> Fit:
    fit = load(args.file)
    check_curve(args, fit.design, fit.link)
    return fit


def _stop(message: str, code: int) -> int:
    print(f"hlik: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
    return code
