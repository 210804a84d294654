"""The linear predictor and the mean for new rows, with intervals."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Mask
from hlik.errors import InputError, check_choice
from hlik.formula import as_frame
from hlik.formula.notation.algebra import columns_of, parse
from hlik.lazy import LazyMatrix
from hlik.result import effect_rows
from hlik.result.effect_rows import RandomPart
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.inference.intervals import normal_quantile
from hlik.result.prediction.known_effects import TOO_WIDE, known_effects, with_effects
from hlik.result.prediction.new_outcome import new_outcome
from hlik.result.prediction.response import (
    has_linear_mean,
    interval_link,
    linked,
    mean_function,
    response,
    response_of,
)
from hlik.result.rebuild import table_of, used_rows
from hlik.result.rows import aligned, working_coef
from hlik.result.spans import row_blocks
from hlik.result.text import warn

SCALES = ("response", "link")
INTERVALS = ("confidence", "prediction")


@dataclass(frozen=True, kw_only=True)
class Request:
    """As the arguments of `Fit.predict`."""

    scale: str
    interval: str | None
    level: float
    integrate: bool

    def check(self, fit: FittedModel) -> None:
        check_choice("scale", self.scale, SCALES)
        if self.interval is not None:
            check_choice("kind of interval", self.interval, INTERVALS)
        normal_quantile(self.level)
        if not isinstance(self.integrate, bool | np.bool_):
            raise InputError(f"integrate must be True or False, not {self.integrate!r}. `random` chooses the factors.")
        if self.scale == "link" and self.uses_every_factor and not has_linear_mean(fit):
            what = "An average over the random effects" if self.integrate else "A new outcome"
            raise InputError(f"{what} is on the scale of the response. Leave out scale='link'.")

    @property
    def uses_every_factor(self) -> bool:
        return self.integrate or self.interval == "prediction"

    @property
    def is_plain(self) -> bool:
        return self.interval is None and not self.integrate


def predict(
    fit: FittedModel, data: pd.DataFrame | None, random: bool | str | Iterable[str], request: Request
) -> pd.Series | pd.DataFrame:
    request.check(fit)
    factors = fit.chosen_factors(random, "random")
    doubts = ["The fit did not converge, so its predictions cannot be trusted."] * (fit.status == "not_converged")
    if data is None and len(factors) == len(fit.levels) and request.is_plain:
        index, wanted, columns = fit.rows.index, fit.rows.used, {"estimate": _on_scale(fit, fit.rows.eta, request)}
    else:
        frame = table_of(fit) if data is None else as_frame(data)
        index, wanted = frame.index, used_rows(fit) if data is None else np.ones(len(frame), dtype=bool)
        if request.integrate and random is True:
            groups, present = parse(fit.formula).groups, set(map(str, frame.columns))
            factors = [factor for factor in factors if present.issuperset(columns_of(groups[factor]))]
        columns = _predictions(fit, frame if wanted.all() else frame[wanted], factors, request, doubts)
    warn(doubts, stacklevel=3)
    if request.interval is None:
        return aligned(columns["estimate"], index, wanted, "prediction")
    return pd.DataFrame(
        {name: aligned(values, index, wanted, name).to_numpy() for name, values in columns.items()}, index
    )


def _predictions(
    fit: FittedModel, frame: pd.DataFrame, factors: list[str], request: Request, doubts: list[str]
) -> dict[str, Floats]:
    """What the user should know is added to `doubts`."""
    design = fit.design
    X, offset, codes = design.fixed_matrix(frame), design.offset(frame), design.group_codes(frame, factors)
    part = effect_rows.of_table(fit, frame, fit.levels if request.uses_every_factor else factors, codes)
    eta = X @ working_coef(fit.solution) + offset + effect_rows.estimated_shift(fit, part)
    eta[inestimable_rows(fit, X, doubts)] = np.nan
    if request.is_plain:
        doubts += [_all_new(fit, factor) for factor, found in codes.items() if len(found) and found.max() < 0]
        return {"estimate": _on_scale(fit, eta, request)}

    new = {factor: Z * (found < 0)[:, None] for factor, (Z, found) in part.items() if (found < 0).any()}
    variance, slopes = effect_rows.prior_variance(fit, new, len(frame))
    if request.integrate and len(frame) and not new:
        doubts.append("No effect is left out of these rows, so none is integrated over. Pass random=False for that.")
    columns = {"estimate": response(fit, eta, variance).mean if request.integrate else _on_scale(fit, eta, request)}
    if request.interval is None:
        return columns
    linear = _with_known_effects(Linearized.of(fit, X, offset), part, doubts)
    if request.integrate and request.interval == "confidence":
        means = response_of(linear, variance, slopes)
        link = interval_link(means)
        se, (lower, upper) = means.se, map(link.inverse, linked(means, link).limits(request.level))
    else:
        linear = replace(linear, own_variance=linear.own_variance + variance, own_slopes=slopes)
        if request.interval == "prediction":
            se, lower, upper = new_outcome(linear, frame, request.level)
        else:
            se = linear.se if request.scale == "link" else response_of(linear).se
            lower, upper = np.sort([_on_scale(fit, limit, request) for limit in linear.limits(request.level)], axis=0)
    return columns | {"se": se, "lower": lower, "upper": upper}


def _on_scale(fit: FittedModel, eta: Floats, request: Request) -> Floats:
    return eta if request.scale == "link" else mean_function(fit)(eta)


def _with_known_effects(linear: Linearized, part: RandomPart, doubts: list[str]) -> Linearized:
    if not any((rows.codes >= 0).any() for rows in part.values()):
        return linear
    doubts += [TOO_WIDE] * (linear.fit.source.table is None)
    return with_effects(linear, part, known_effects(linear.fit))


def _all_new(fit: FittedModel, factor: str) -> str:
    return (
        f"No label of {factor} in these rows is among the fitted ones, such as "
        f"{fit.design.group_levels[factor][:1].tolist()[0]!r}, so its effects are all zero. If these groups are new, "
        "leave the factor out with `random=`."
    )


def inestimable_rows(fit: FittedModel, X: Floats | LazyMatrix, doubts: list[str]) -> Mask:
    """The rows whose xᵀβ would change if other columns had been dropped as aliased."""
    if not fit.aliased:
        return np.zeros(len(X), dtype=bool)
    if fit.aliasing is None:
        doubts.append(
            f"The fit dropped {', '.join(fit.aliased)} as aliased, and its file does not say how. A prediction for a "
            "combination of values that the data lacked may be arbitrary. Fit the model again to have that checked."
        )
        return np.zeros(len(X), dtype=bool)
    violated = np.vstack([fit.violated(X[rows]) for rows in row_blocks(max(len(X), 1))])
    rows, columns = np.asarray(violated.any(axis=1)), np.asarray(violated.any(axis=0))
    if rows.any():
        doubts.append(
            f"There is no estimate for {rows.sum():,} of the {len(X):,} rows. They have a combination of values, such "
            f"as an empty cell, that needs the aliased {', '.join(compress(fit.aliased, columns))}."
        )
    return rows
