"""The `hlik-study` command. Heavy modules are imported once the action is known, and inside Ctrl-C's reach."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
RESUME = "Finished fits are stored: the same command resumes."


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"error: {message}. See --help.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = _parser().parse_args(argv)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # respect nohup
            signal.signal(number, signal.default_int_handler)
    try:
        return _run(arguments)
    except KeyboardInterrupt:
        print(f"Interrupted. {RESUME}", file=sys.stderr)
        return INTERRUPTED


def _run(arguments: argparse.Namespace) -> int:
    from harness import commands
    from harness.run.messages import RunError
    from hlik import InputError
    from hlik.result.text import printable

    try:
        return DONE if commands.dispatch(arguments) else FAILED
    except InputError as error:
        print("error:", printable(" ".join(str(error).split())), file=sys.stderr)
        return BAD_INPUT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return FAILED
    except (RunError, OSError) as error:
        print(f"error: {printable(error).rstrip('.')}. {RESUME}", file=sys.stderr)
        return FAILED


def _parser() -> Parser:
    parser = Parser(
        description="Simulate data, compare methods for mixed models on them, and draw the results.",
        epilog="Example: %(prog)s --scenario nested --replicates 5",
        allow_abbrev=False,
    )
    add = parser.add_argument_group("run a study, or resume one").add_argument
    add("--scenario", metavar="WHICH", help="all, a generator, a name, a word of a name, a TOML file, or a list")
    add("--methods", metavar="A,B", help="the methods to fit (default: those that --list marks)")
    add("--replicates", metavar="N", type=int, help="data sets per scenario (default: 200)")
    add("--seed", metavar="S", type=int, help="default: that of the results folder, or 1 in a new one")
    add(
        "--plugin", metavar="FILE", action="append", default=[], help="your generators, methods or measures; repeatable"
    )
    add("--against", metavar="DIR", type=_path, help="fit only the methods that this folder lacks, and rank them there")
    add("--jobs", metavar="N", type=int, help="worker processes (default: one for each core)")
    add("--timeout", metavar="SECONDS", type=float, help="stop any fit or generator that takes longer")
    add("--scheduler", metavar="ADDRESS", help="fit on the Dask cluster at this address")
    add("--retry", action="store_true", help="fit again what ended as error, crashed or timeout")
    add("--refit", metavar="A,B", help="discard these methods' or generators' stored results, and make them again")
    add("--keep-going", action="store_true", help="do not stop a method whose first fits all end in an error")
    add("--case-study", metavar="SIZES", help="run the hospital case study at these percentages, as in 1,10,100")
    add("--case-study-extras", action="store_true", help="run the case study's comparisons with other programs")
    add = parser.add_argument_group("tests and power").add_argument
    add("--alpha", metavar="LEVEL", type=float, help="the level of the tests (default: 0.05)")
    add("--null", metavar="VALUE", type=float, help="of --parameters, or else of each slope (default: 0)")
    add("--alternative", metavar="SIDE", help="two-sided (the default), greater or less")
    add("--solve", metavar="FACTOR", help="find the smallest value of this design factor that reaches --power")
    add("--power", metavar="SHARE", type=float, help="for --solve (default: 0.8)")
    add = parser.add_argument_group("the report").add_argument
    add("--title", metavar="TEXT", help="default: the first line of the generator's docstring")
    add("--reference", metavar="METHOD", help="the method that the others are compared with")
    add("--show", metavar="A,B", help="the methods to show (default: all that are stored)")
    add("--parameters", metavar="A,B", help="the parameters to plot, test and solve for; the first leads the page")
    add("--no-figures", action="store_true", help="stop after the summary tables")
    add = parser.add_argument_group("folders").add_argument
    add("--results", metavar="DIR", type=_path, help="default: results/local")
    add("--reports", metavar="DIR", type=_path, help="default: reports/<name of the results folder>")
    instead = parser.add_argument_group("instead of a run")
    add = instead.add_mutually_exclusive_group().add_argument
    add("--list", action="store_true", help="show the scenarios and methods")
    add("--figures", action="store_true", help="draw the figures and report from stored results; fits nothing")
    add("--replay", nargs=3, metavar=("SCENARIO", "REPLICATE", "METHOD"), help="do one fit in the foreground")
    add("--export", nargs=3, metavar=("SCENARIO", "REPLICATE", "FILE"), help="write one data set as CSV")
    add("--export-estimates", metavar="FILE", type=_path, help="write the estimates as CSV, in a form for rsimsum")
    add("--publish", metavar="DIR", type=_path, help="write a compact copy of the results, which runs never change")
    add("--merge", metavar="DIR", type=_path, nargs="+", help="add these folders' fits to --results")
    instead.add_argument("--pdb", action="store_true", help="with --replay or --export, debug where an error is raised")
    return parser


def _path(text: str) -> Path:
    if not text.strip():
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))
