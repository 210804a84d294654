"""What one line of `register_model` says."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hlik.families import LogDensity


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """None stands for the data set's own. `options` go to `hlik.fit`."""

    formula: str | None
    family: str | LogDensity | None
    link: str | None
    method: str
    test: str
    interval: str
    replicates: int | None  # of a bootstrap
    options: dict[str, Any]

    @property
    def functions(self) -> list[Callable[..., Any]]:
        """The user's code in it, such as a log-density."""
        return [value for value in self._values.values() if callable(value)]

    @property
    def text(self) -> str:
        """All that decides its fits but the code of its functions. Stored studies depend on every detail here."""
        given = {name: value for name, value in self._values.items() if value is not None or name in self.options}
        return "\n".join(f"{name}={describe(given[name])}" for name in sorted(given))

    @property
    def _values(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "options"} | self.options


def describe(value: object) -> str:
    """The same text in every process."""
    return getattr(value, "__qualname__", type(value).__name__) if callable(value) else str(value)
