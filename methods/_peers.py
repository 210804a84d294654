"""A model as other people's fitters take it: a table with a column for each column of X, and a formula."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hlik import InputError, Model
from hlik.arrays import Floats
from hlik.terms import INTERCEPT, Term, effect_name

if TYPE_CHECKING:
    import pandas as pd

PEER_FAMILIES = ("poisson", "binomial")
SMALLEST_SD = 1e-4  # lme4's threshold for a singular fit


def installed(package: str) -> Callable[[], bool]:
    """A test for a Python package that does not import it."""
    return lambda: find_spec(package) is not None


def check_link(model: Model) -> None:
    """The peers are run with each family's canonical link, and without weights."""
    if (model.family, model.link) not in (("poisson", "log"), ("binomial", "logit"), ("gaussian", "identity")):
        raise InputError("This method is set up for canonical links only: log for counts, and logit for the binomial.")
    if model.weights is not None:
        raise InputError("This method is not set up for weights.")


def as_table(model: Model) -> tuple[str, "pd.DataFrame"]:
    """A formula and its data. Columns are renamed x0, x1, ... and factors g0, g1, ..., so any parser takes them."""
    import pandas as pd

    check_link(model)
    columns: dict[str, Any] = {"y": model.y}
    outcome = "y"
    if np.any(model.trials != 1):
        columns["failures"], outcome = model.trials - model.y, "cbind(y, failures)"
    intercept = _has_intercept(model)
    covariates = {f"x{j}": model.X[:, j] for j in range(intercept, len(model.names))}
    factors = {f"g{k}": pd.Categorical(codes) for k, codes in enumerate(model.groups.values())}
    terms = ["1" if intercept else "0", *covariates]
    slopes: dict[str, Floats] = {}
    for term in model.terms:
        named, factor = _slope_columns(model, term), _factor_name(model, term)
        slopes |= dict(found for found in named.values() if found)
        parts = [found[0] if found else "1" for found in named.values()]
        for block in [[part] for part in parts] if term.structure == "diagonal" else [parts]:
            left = ["1" if "1" in block else "0", *(part for part in block if part != "1")]
            terms.append(f"({' + '.join(left)}|{factor})")
    if model.offset.any():
        columns["shift"] = model.offset
        terms.append("offset(shift)")
    return f"{outcome} ~ {' + '.join(terms)}", pd.DataFrame(columns | covariates | slopes | factors)


def peer_effects(model: Model) -> dict[str, str]:
    """Each of `model.effects` by its name in the formula of `as_table`, such as "g0" or "x1|g0"."""
    return {
        effect_name(_factor_name(model, term), found[0] if found else INTERCEPT): effect
        for term in model.terms
        for effect, found in _slope_columns(model, term).items()
    }


def by_effect(model: Model, values: Any) -> dict[str, Any]:
    """Name values that are in the order of the model's effects."""
    return dict(zip(model.effects, values, strict=True))


def by_code(model: Model, values: Mapping[str, Any]) -> dict[str, Floats]:
    """Spread each effect's values for the levels that have rows, in order, over all codes. The others get NaN."""
    spread = {effect: np.full(model.levels[factor], np.nan) for effect, factor in model.effects.items()}
    for effect, found in values.items():
        spread[effect][np.unique(model.groups[model.effects[effect]])] = found
    return spread


def status(converged: bool, sd: ArrayLike, corr: ArrayLike = ()) -> str:
    """The study's word for a peer's outcome."""
    if not converged:
        return "not_converged"
    is_singular = np.any(np.less(sd, SMALLEST_SD)) or np.any(1 - np.square(corr) < SMALLEST_SD**2)
    return "boundary" if is_singular else "converged"


def _has_intercept(model: Model) -> bool:
    return bool(model.names) and bool(np.all(model.X[:, 0] == 1))


def _factor_name(model: Model, term: Term) -> str:
    return f"g{list(model.groups).index(term.factor)}"


def _slope_columns(model: Model, term: Term) -> dict[str, tuple[str, Floats] | None]:
    """By effect, its column's name and values, or None for the intercept. One that X has too goes by that name."""
    named: dict[str, tuple[str, Floats] | None] = dict.fromkeys(term.effects)
    for effect, label, column in zip(term.effects, term.columns, () if term.Z is None else term.Z.T, strict=False):
        if label != INTERCEPT:
            j = model.names.index(label) if label in model.names else -1
            is_in_x = j >= _has_intercept(model) and np.array_equal(model.X[:, j], column)
            named[effect] = f"x{j}" if is_in_x else f"z{list(model.effects).index(effect)}", column
    return named


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that holds, once the block ends, the warnings raised in it."""
    sentences: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield sentences
    sentences.extend(dict.fromkeys(str(warning.message) for warning in caught))
