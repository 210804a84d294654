"""Frozen dataclasses that check their own fields, and name the key that is wrong."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Self

import numpy as np

from hlik.errors import InputError, did_you_mean

FORMAT = 1  # of scenario files and of stored definitions

Reader = Callable[[Any], Any]


class BadKeyError(InputError):
    """A key is unknown or missing, or its value is impossible. `key` is dotted, as in a TOML file."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key!r} {self.problem}"


@contextmanager
def under(name: str) -> Iterator[None]:
    """Put `name` in front of the key of any complaint from inside."""
    try:
        yield
    except BadKeyError as error:
        raise BadKeyError(f"{name}.{error.key}" if error.key else name, error.problem) from None


@dataclass(frozen=True, kw_only=True)
class Section:
    """One table of a scenario file. Each field is declared with `key`; `check` holds the rules that span fields."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            if value is not None or entry.default is not None:
                with under(entry.name):
                    object.__setattr__(self, entry.name, entry.metadata["read"](value))
        self.check()

    def check(self) -> None:
        """Refuse values that are possible alone but not together."""

    @classmethod
    def read(cls, value: Any) -> Self:
        """The section that a table of plain data describes."""
        if isinstance(value, cls):
            return value
        refuse_unknown(table(value), [entry.name for entry in fields(cls)])
        for entry in fields(cls):
            if entry.name not in value and entry.default is MISSING:
                raise BadKeyError(entry.name, "is missing.")
        return cls(**value)


def key(read: Reader, default: Any = MISSING) -> Any:
    """Declare a field of a `Section`. `read` checks a value and returns its canonical form."""
    return field(default=default, metadata={"read": read})


def plain(value: Any) -> Any:
    """The value as data that JSON and TOML can hold. Fields that are not set are left out."""
    if isinstance(value, Section):
        value = {entry.name: getattr(value, entry.name) for entry in fields(value)}
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items() if item is not None}
    return list(value) if isinstance(value, tuple) else value


def refuse_unknown(given: Mapping[str, Any], known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise BadKeyError(name, f"is not a known key. {did_you_mean(str(name), known)}")


def check_format(version: Any) -> None:
    with under("format"):
        if whole(1, 10**9)(version) > FORMAT:
            raise BadKeyError("", f"is {version}, but this version of hlik reads up to {FORMAT}. Upgrade hlik.")


def table(value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise _expected("a table of keys", value)
    return value


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise _expected("true or false", value)
    return value


def number(lowest: float, highest: float) -> Reader:
    def read(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not lowest <= value <= highest:
            raise _expected(f"a number from {lowest:g} to {highest:g}", value)
        return float(value)

    return read


def whole(lowest: int, highest: int) -> Reader:
    def read(value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or not lowest <= value <= highest:
            raise _expected(f"a whole number from {lowest:,} to {highest:,}", value)
        return int(value)

    return read


def numbers(lowest: float, highest: float) -> Reader:
    """A list of numbers. A lone number is a list of one."""
    read_one = number(lowest, highest)
    return lambda value: tuple(map(read_one, value if isinstance(value, list | tuple) else [value]))


def choice(*known: str) -> Reader:
    def read(value: Any) -> str:
        if not isinstance(value, str):
            raise _expected(" or ".join(map(repr, known)), value)
        if value not in known:
            raise BadKeyError("", f"cannot be {value!r}. {did_you_mean(value, known)}")
        return value

    return read


def text(is_valid: Callable[[str], Any], description: str) -> Reader:
    def read(value: Any) -> str:
        if not isinstance(value, str) or not is_valid(value):
            raise _expected(description, value)
        return value

    return read


def _expected(description: str, value: Any) -> BadKeyError:
    hint = " To try several values, put the key under `grid`." if isinstance(value, list) else ""
    return BadKeyError("", f"must be {description}, not {repr(value)[:60]}.{hint}")
