"""A model as other people's fitters take it: a table with a column for each column of X, and a formula."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik import InputError, Model
from hlik.model import FAMILY_LINKS, Floats

PEER_FAMILIES = ("poisson", "binomial")
SMALLEST_SD = 1e-4  # lme4's threshold for a singular fit


def installed(package: str) -> Callable[[], bool]:
    """A test for a Python package that does not import it."""
    return lambda: find_spec(package) is not None


def check_link(model: Model) -> None:
    """The peers are run with each family's canonical link."""
    if model.family not in PEER_FAMILIES or model.link != FAMILY_LINKS[str(model.family)][0]:
        raise InputError("This method is set up for the poisson family, and the binomial family with the logit link.")


def as_table(model: Model) -> tuple[str, pd.DataFrame]:
    """A formula and its data. Columns are renamed x0, x1, ... and factors g0, g1, ..., so any parser takes them."""
    check_link(model)
    columns: dict[str, Any] = {"y": model.y}
    outcome = "y"
    if np.any(model.trials != 1):
        columns["failures"], outcome = model.trials - model.y, "cbind(y, failures)"
    intercept = bool(model.names) and bool(np.all(model.X[:, 0] == 1))
    covariates = {f"x{j}": model.X[:, j] for j in range(intercept, len(model.names))}
    factors = {f"g{k}": pd.Categorical(codes) for k, codes in enumerate(model.groups.values())}
    terms = ["1" if intercept else "0", *covariates, *(f"(1|{name})" for name in factors)]
    if model.offset.any():
        columns["shift"] = model.offset
        terms.append("offset(shift)")
    return f"{outcome} ~ {' + '.join(terms)}", pd.DataFrame(columns | covariates | factors)


def by_factor(model: Model, values: Any) -> dict[str, Any]:
    """Name values that are in the order of the model's factors."""
    return dict(zip(model.groups, values, strict=True))


def by_code(model: Model, values: Mapping[str, ArrayLike]) -> dict[str, Floats]:
    """Spread values for the levels that have rows, in order, over all codes. The others get NaN."""
    spread = {name: np.full(levels, np.nan) for name, levels in model.levels.items()}
    for name, found in values.items():
        spread[name][np.unique(model.groups[name])] = found
    return spread


def status(converged: bool, sd: ArrayLike) -> str:
    """The study's word for a peer's outcome."""
    if not converged:
        return "not_converged"
    return "boundary" if np.min(sd) < SMALLEST_SD else "converged"


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that holds, once the block ends, the warnings raised in it."""
    sentences: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield sentences
    sentences.extend(dict.fromkeys(str(warning.message) for warning in caught))
