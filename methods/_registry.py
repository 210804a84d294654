"""The table of competitors, and the decorator that fills it."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from numpy.random import Generator

from hlik import InputError, Model
from hlik.errors import did_you_mean
from hlik.model import FAMILY_LINKS
from methods._estimates import Estimates

Fitter = TypeVar("Fitter", bound=Callable[..., Estimates])
NAME = re.compile(r"\w[\w.+-]{0,63}")  # a name is also a folder, and an item of a comma-separated list


@dataclass(frozen=True, kw_only=True)
class Method:
    """A competitor. `register` explains the fields."""

    name: str
    function: Callable[..., Estimates]
    label: str
    colour: str | None
    order: float
    families: tuple[str, ...]
    default_families: tuple[str, ...]
    cost: float
    available: Callable[[], bool] | None
    install: str
    warm_up: Callable[[Model], object] | None
    shared: Callable[[Model, Generator], Any] | None
    revision: int | None

    @property
    def description(self) -> str:
        """The first line of the function's docstring."""
        return (self.function.__doc__ or "").strip().partition("\n")[0]

    def is_available(self) -> bool:
        return self.available is None or bool(self.available())


REGISTERED: dict[str, Method] = {}


def register(
    name: str,
    *,
    label: str | None = None,
    colour: str | None = None,
    order: float = 1000,
    families: Iterable[str] | None = None,
    default: bool | Iterable[str] = True,
    cost: float = 1.0,
    available: Callable[[], bool] | None = None,
    install: str = "",
    warm_up: Callable[[Model], object] | None = None,
    shared: Callable[[Model, Generator], Any] | None = None,
    revision: int | None = None,
) -> Callable[[Fitter], Fitter]:
    """Enter `function(model, rng) -> Estimates` in the study under `name`.

    label, colour, order: how figures show it. `colour` is "#rrggbb"; without one it gets a free colour-blind-safe one.
    families: the families that it can fit; all, if not given.
    default: whether it runs when no methods are named, or the families on which it does.
    cost: rough seconds a fit. Cheaper methods finish the whole study before dearer ones start.
    available, install: a quick test that what it needs is installed, and the command that installs it.
    warm_up: called with the model before every fit, off the clock. Compile here, and cache what was compiled.
    shared: a first stage `shared(model, rng)` that several methods have in common. It runs once for a data set, on
        a random stream named after that function, and each method gets its result as a third argument.
    revision: stored fits stay valid until this number changes. Without it, any edit of the method's file counts.
    """
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise InputError(
            f'A method needs a name of letters, digits and "._+-", as in @register("my-method"), but got {name!r}.'
        )
    if colour is not None and not re.fullmatch(r"#[0-9a-fA-F]{6}", colour):
        raise InputError(f'The colour of {name!r} must look like "#0072b2", but is {colour!r}.')
    can_fit = _families(FAMILY_LINKS if families is None else families)
    by_default = (can_fit if default else ()) if isinstance(default, bool) else _families(default)

    def enter(function: Fitter) -> Fitter:
        _refuse_taken(name, function)
        REGISTERED[name] = Method(
            name=name,
            function=function,
            label=str(label or name),
            colour=colour,
            order=float(order),
            families=can_fit,
            default_families=tuple(family for family in by_default if family in can_fit),
            cost=float(cost),
            available=available,
            install=install,
            warm_up=warm_up,
            shared=shared,
            revision=revision,
        )
        return function

    return enter


def _families(names: Iterable[str]) -> tuple[str, ...]:
    families = (names,) if isinstance(names, str) else tuple(names)
    for family in families:
        if family not in FAMILY_LINKS:
            raise InputError(f"Unknown family {family!r}. {did_you_mean(str(family), FAMILY_LINKS)}")
    return families


def _refuse_taken(name: str, function: Callable[..., Estimates]) -> None:
    """Only the same definition, run again as in a notebook, may take a name over. Case does not tell folders apart."""
    for other in REGISTERED.values():
        if other.name.lower() == name.lower() and (other.name, _place(other.function)) != (name, _place(function)):
            raise InputError(f"The name {other.name!r} is taken by {_place(other.function)}. Choose another.")


def _place(function: Callable[..., Estimates]) -> str:
    return f"{function.__module__}.{getattr(function, '__qualname__', type(function).__name__)}"
