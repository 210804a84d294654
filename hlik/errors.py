"""What hlik raises and warns."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The formula, the data or an option is wrong. The message names the cause."""


class BadValueError(InputError):
    """One value of a model's arrays is wrong. The attributes let a caller restate it in the user's own terms."""

    def __init__(self, part: str, row: int, problem: str, column: str | None = None) -> None:
        super().__init__(part, row, problem, column)
        self.part = part  # "y", "X", "Z", "offset", "trials", "weights" or "groups"
        self.row = row  # position, from 0
        self.problem = problem
        self.column = column  # the name of the column of X, of the random effect, or of the grouping factor

    def __str__(self) -> str:
        where = self.part if self.column is None else f"{self.part}[{self.column!r}]"
        return f"{where}, row {self.row}: {self.problem}"


class ArgumentError(InputError):
    """A function of a formula was misused. Whoever evaluates the call adds which one it was."""


class NotEstimableError(ValueError):
    """The data are valid but hold no estimate, as when there are no events at all."""


class FitWarning(UserWarning):
    """A fit finished, with something that its reader should know."""


def check_choice(what: str, choice: object, known: Collection[str]) -> None:
    if not isinstance(choice, str) or choice not in known:
        raise InputError(f"Unknown {what} {choice!r}. {did_you_mean(str(choice), known)}")


def checked_random_name(name: str, known: Collection[str], kind: str) -> str:
    """The name, once it is known to be among a model's grouping factors or random effects."""
    if name not in known:
        hint = did_you_mean(str(name), known) if known else "It has no random effects."
        raise InputError(f"The model has no {kind} {name!r}. {hint}")
    return name


def listed(words: Iterable[str]) -> str:
    """As in "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to `name`, or some of them if none is near."""
    names = list(known)
    nearest = [n for n in names if n.lower() == name.lower()] or get_close_matches(name, names, n=3, cutoff=0.5)
    if nearest:
        return f"Did you mean {' or '.join(map(repr, nearest))}?"
    return f"Choose from {', '.join(map(repr, names[:15]))}{', ...' if len(names) > 15 else '.'}"
