"""Lets refits of one design, as in a bootstrap, share the preparation that does not depend on the outcome."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from hlik.model import Model

KEPT = 2  # designs, as a likelihood-ratio test has


class Designs:
    """What was prepared for the last few designs. Reuse changes no bit of an answer."""

    def __init__(self) -> None:
        self._known: deque[tuple[object, Any]] = deque(maxlen=KEPT)

    @contextmanager
    def reused(self) -> Iterator[None]:
        """By the fits that this thread makes meanwhile."""
        token = designs_in_use.set(self)
        try:
            yield
        finally:
            designs_in_use.reset(token)

    def find(self, key: object) -> Any:
        return next((prepared for known, prepared in self._known if known == key), None)

    def keep(self, key: object, prepared: Any) -> None:
        self._known.append((key, prepared))


designs_in_use: ContextVar[Designs | None] = ContextVar("designs", default=None)


def design_key(model: Model, *settings: object) -> object:
    """A copy of all but the outcome and the offset, since the user's arrays may change."""
    arrays = model.X, model.trials, model.weights, *model.groups.values(), *(term.Z for term in model.terms)
    contents = [None if array is None else (array.dtype, array.strides, array.tobytes("A")) for array in arrays]
    return settings, model.family, model.link, list(model.groups), list(map(repr, model.terms)), model.smooths, contents
