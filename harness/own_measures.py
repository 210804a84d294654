"""Performance measures of the user's own. Every worker imports this with the plug-in, so it stays light."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from hlik.errors import InputError

ARGUMENTS = ("estimate", "se", "truth", "lower", "upper", "p_value", "reject")
BUILT_IN = (
    *("bias", "relative_bias", "std_bias", "mse", "median_abs_error", "emp_se", "model_se"),
    *("coverage", "width", "rejection", "no_estimate"),
)
# The report's names for the rejection rate where the null hypothesis is false, and where it holds.
DERIVED = ("power", "type_1_error")
Function = TypeVar("Function", bound=Callable[..., float])


@dataclass(frozen=True)
class OwnMeasure:
    """`arguments` are those of `ARGUMENTS` that `function` takes."""

    name: str
    function: Callable[..., float]
    arguments: tuple[str, ...]


MEASURES: dict[str, OwnMeasure] = {}


def measure(name: str) -> Callable[[Function], Function]:
    """Add a measure to `summary.csv` and the report, with a Monte Carlo error from resampling the replicates.

        @measure("wrong_sign")
        def wrong_sign(estimate, truth):
            return np.mean(estimate * truth < 0)

    The function is called for each scenario, method and parameter, and returns one number. It names the arrays that
    it wants, among estimate, se, truth, lower, upper, p_value and reject. They hold the counted fits that have
    all of those. The last two are of the study's test, and `reject` is 1 or 0.
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f'A measure needs a name without spaces, as in @measure("wrong_sign"), but got {name!r}.')
    if name in (*BUILT_IN, *DERIVED) or re.search(r"_q\d\d$", name):
        raise InputError(f"The name {name!r} belongs to a built-in measure. Choose another.")

    def register(function: Function) -> Function:
        parameters = inspect.signature(function).parameters
        arguments = tuple(key for key, given in parameters.items() if key in ARGUMENTS or given.default is given.empty)
        if not arguments or not set(arguments) <= set(ARGUMENTS):
            raise InputError(
                f"The measure {name!r} must take some of {', '.join(ARGUMENTS)}, but takes ({', '.join(parameters)})."
            )
        MEASURES[name] = OwnMeasure(name, function, arguments)
        return function

    return register
