"""The table of methods, and the decorator that fills it."""

import inspect
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.random import Generator

from hlik import InputError, Model
from hlik.covariance import BY_NAME
from hlik.errors import check_choice, did_you_mean
from hlik.families import FAMILIES, find_family, is_latent_link
from hlik.features import (
    CATEGORIES,
    OTHER_DISTRIBUTIONS,
    PLAIN_SLOPES,
    RESIDUAL_COVARIANCE,
    SLOPES,
    SMOOTHS,
    TIMES,
    WEIGHTS,
    WIDER_ROWS,
    Feature,
    Support,
    structure_feature,
)
from hlik.studies.grid import Files, Grid, Settings, check_arguments, expand_grid, source_files
from hlik.terms import WRITTEN_AS_BARS
from methods._estimates import Estimates
from methods._recipe import Recipe

if TYPE_CHECKING:
    from hlik import Fit

Function = Callable[..., "Estimates | Fit"]
Fitter = TypeVar("Fitter", bound=Function)
NAME = re.compile(r"\w[\w.+-]{0,63}")  # a name is also a folder, and an item of a comma-separated list
CUSTOM = "custom"  # stands for any log-density among the names of families
ON_REQUEST = ("table", "formula", "weights", "options")  # passed to a function that has an argument of that name
# A method that names a family may not know that it can have these links.
LINK = Feature("link", "a link other than the family's usual ones")
IN_OPTIONS = WIDER_ROWS | {RESIDUAL_COVARIANCE, OTHER_DISTRIBUTIONS}  # the options tell of these
FEATURES = {feature.name: feature for feature in sorted({*IN_OPTIONS, SMOOTHS, LINK})}  # that `features` can name


@dataclass(frozen=True, kw_only=True)
class Method:
    """A method at one of its settings. `register` explains the fields."""

    name: str
    base: str  # the name that it was registered under, which selects all of its grid
    settings: Settings
    position: int  # in its grid
    function: Function
    label: str
    colour: str | None
    order: float
    families: tuple[str, ...]
    default_families: tuple[str, ...]
    support: Support  # of the features; its families are those above
    requests: tuple[str, ...]  # among ON_REQUEST
    files: tuple[Path, ...]
    cost: float
    available: Callable[[], bool] | None
    install: str
    warm_up: Callable[[Model], object] | None
    shared: Callable[[Model, Generator], Any] | None
    revision: int | None
    recipe: Recipe | None = None  # of a method that `register_model` entered

    @property
    def description(self) -> str:
        """The first line of the function's docstring."""
        return (self.function.__doc__ or "").strip().partition("\n")[0]

    @property
    def fits_any_model(self) -> bool:
        """Whether it would run on a scenario whatever its model, so that planning need not know the model."""
        structures = [structure_feature(name) for name in BY_NAME if name not in WRITTEN_AS_BARS]
        return (
            not self.support.lacks([SLOPES, WEIGHTS, *structures, *FEATURES.values()])
            and len(self.families) > len(FAMILIES)
            and self.default_families in ((), self.families)
        )

    def is_available(self) -> bool:
        return self.available is None or bool(self.available())

    def objection(self, family: object, features: Iterable[Feature], link: str | None = None) -> str | None:
        """Why it must not be given such a model, as the rest of a sentence that starts with its name."""
        if (family if isinstance(family, str) else CUSTOM) not in self.families:
            return f"fits only {' and '.join(self.families)} models"
        lacking = self.support.lacks([*features, *[LINK] * _is_unusual(family, link)])
        for feature in (SLOPES, WEIGHTS):
            if feature in lacking:
                return (
                    f"is not registered for {feature.text} (if it does fit them, register it with {feature.name}=True)"
                )
        for feature in lacking:
            keyword = f"{'structures' if feature.is_structure else 'features'}=[{feature.name!r}]"
            return f"is not registered for {feature.text} (if it does fit that, register it with {keyword})"
        return None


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
    grid: Grid | None = None,
    slopes: bool | None = None,
    weights: bool | None = None,
    structures: bool | Iterable[str] = False,
    features: bool | Iterable[str] = False,
    files: Files = (),
) -> Callable[[Fitter], Fitter]:
    """Enter `function(model, rng) -> Estimates` in the study under `name`. It may also return an `hlik.Fit`.

    If the function has further arguments named `table`, `formula`, `weights` or `options`, without defaults, it gets
    those of the data set. The weights are None, or one for each row of the table. The options are the model's other
    keywords for `hlik.fit`, such as `zero`.

    label, colour, order: how figures show it. `colour` is "#rrggbb"; without one it gets a free colour-blind-safe one.
    families: the families that it can fit; all, if not given.
    default: whether it runs when no methods are named, or the families on which it does.
    cost: rough seconds a fit. Cheaper methods finish the whole study before dearer ones start.
    available, install: a quick test that what it needs is installed, and the command that installs it.
    warm_up: called with the model before every fit, off the clock. Compile here, and cache what was compiled.
    shared: a first stage `shared(model, rng)` that several methods have in common. It runs once for a data set, on
        a random stream named after that function, and each method gets its result as a third argument.
    revision: stored fits stay valid until this number changes. Without it, any edit of the method's source counts.
    grid: the values of further arguments, as in `{"penalty": [0.1, 1.0]}`. Each combination is a method of its own,
        named like `ridge-0.1`, and `name` selects them all.
    slopes, weights: whether it fits the random slopes in `model.terms`, and `model.weights`. If not, it is never
        given such a model. One that asks for the formula is taken to fit slopes, and one that asks for weights those.
    structures: the covariance structures that it fits beside those of (x|g) and (x||g), or True for all.
    features: what else it fits, or True for all: "zero", "dispersion", random effects in those ("part effects"),
        ordinal "categories", survival "times", "residual covariance", "ranef_family", "smooths", and a family's other
        "link" beside the binomial's probit and cloglog. One that asks for the options is taken to fit all but the last
        two, and one that names a family to fit its outcome.
    files: data or scripts that it reads. They count as its source, and travel to a cluster.
    """
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise InputError(
            f'A method needs a name of letters, digits and "._+-", as in @register("my-method"), but got {name!r}.'
        )
    if colour is not None and not re.fullmatch(r"#[0-9a-fA-F]{6}", colour):
        raise InputError(f'The colour of {name!r} must look like "#0072b2", but is {colour!r}.')
    can_fit = checked_families([*FAMILIES, CUSTOM] if families is None else families)
    by_default = (can_fit if default else ()) if isinstance(default, bool) else checked_families(default)
    if colour is not None and grid:
        raise InputError(f"Each method in the grid of {name!r} needs a colour of its own. Leave `colour` out.")
    members, paths = expand_grid(name, grid), source_files(name, files)
    if too_long := [member for member in members if not NAME.fullmatch(member)]:
        raise InputError(f"The name {too_long[0]!r} is too long. Give the grid shorter values.")
    factors = list(next(iter(members.values())))
    named = [] if isinstance(structures, bool) else _checked_structures(structures)
    further = _checked_features(features, () if families is None else can_fit)

    def enter(function: Fitter) -> Fitter:
        positional = 2 if shared is None else 3
        requests = tuple(request for request in _requests(function, positional) if request not in factors)
        if factors:
            check_arguments(name, function, positional, [*factors, *requests])
        _refuse_taken(name, members, function)
        fits_slopes = bool("formula" in requests or named or structures is True) if slopes is None else slopes
        fits_weights = "weights" in requests if weights is None else weights
        served = {*(PLAIN_SLOPES if fits_slopes else ()), *([WEIGHTS] if fits_weights else ()), *named, *further}
        served |= IN_OPTIONS if "options" in requests else set()
        support = Support(features=frozenset(served), every_structure=structures is True)
        for earlier in [method for method in REGISTERED.values() if method.base == name]:
            del REGISTERED[earlier.name]
        for position, (member, settings) in enumerate(members.items()):
            REGISTERED[member] = Method(
                name=member,
                base=name,
                settings=settings,
                position=position,
                function=function,
                label=f"{label or name}{member.removeprefix(name)}",
                colour=colour,
                order=float(order),
                families=can_fit,
                default_families=tuple(family for family in by_default if family in can_fit),
                support=support,
                requests=requests,
                files=paths,
                cost=float(cost),
                available=available,
                install=install,
                warm_up=warm_up,
                shared=shared,
                revision=revision,
            )
        return function

    return enter


def _requests(function: Function, positional: int) -> tuple[str, ...]:
    with suppress(ValueError):  # a compiled function may have no signature
        parameters = list(inspect.signature(function).parameters.values())
        further = [p for i, p in enumerate(parameters) if i >= positional or p.kind is p.KEYWORD_ONLY]
        return tuple(p.name for p in further if p.name in ON_REQUEST and p.default is p.empty)
    return ()


def checked_families(names: Iterable[str]) -> tuple[str, ...]:
    families = (names,) if isinstance(names, str) else tuple(names)
    for family in families:
        if family not in (*FAMILIES, CUSTOM):
            raise InputError(f"Unknown family {family!r}. {did_you_mean(str(family), FAMILIES)}")
    return families


def _checked_structures(names: Iterable[str]) -> list[Feature]:
    structures = [names] if isinstance(names, str) else list(names)
    for name in structures:
        check_choice("covariance structure", name, BY_NAME)
    return list(map(structure_feature, structures))


def _checked_features(given: bool | Iterable[str], families: Iterable[str]) -> set[Feature]:
    """With the kinds of outcome of the `families`."""
    names = list(FEATURES) * given if isinstance(given, bool) else [given] if isinstance(given, str) else list(given)
    for name in names:
        check_choice("feature", name, FEATURES)
    found = {FEATURES[name] for name in names}
    for family in (find_family(name) for name in families if name != CUSTOM):
        found |= {CATEGORIES} if family.is_ordinal else {TIMES} if family.takes_times else set()
    return found


def _is_unusual(family: object, link: str | None) -> bool:
    if link is None or family not in FAMILIES:
        return False
    usual = find_family(str(family))
    return link != usual.link.name and not is_latent_link(link, usual)


def _refuse_taken(name: str, members: Iterable[str], function: Function) -> None:
    """Only the same definition, run again as in a notebook, may take a name over. Case does not tell folders apart."""
    wanted = {member.lower() for member in (name, *members)}
    for other in REGISTERED.values():
        taken = [found for found in (other.name, other.base) if found.lower() in wanted]
        if taken and (other.base, _place(other.function)) != (name, _place(function)):
            raise InputError(f"The name {taken[0]!r} is taken by {_place(other.function)}. Choose another.")


def _place(function: Function) -> str:
    return f"{function.__module__}.{getattr(function, '__qualname__', type(function).__name__)}"
