"""The linear predictor and the mean for new rows, with intervals."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Mask
from hlik.errors import InputError, check_choice
from hlik.formula import as_frame
from hlik.formula.notation.algebra import columns_of
from hlik.lazy import LazyMatrix
from hlik.result import effect_rows
from hlik.result.effect_rows import RandomPart
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.inference.intervals import normal_quantile
from hlik.result.prediction import part_rows
from hlik.result.prediction.known_effects import TOO_WIDE, known_effects, with_effects
from hlik.result.prediction.new_outcome import new_outcome
from hlik.result.prediction.response import (
    follows_eta,
    has_linear_mean,
    interval_link,
    linked,
    mean_function,
    predicted_functions,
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
        if self.interval == "prediction" and fit.design.categories:
            raise InputError(
                "A new ordinal outcome has no interval. Its distribution is the categories' probabilities: for a new "
                "group, pass random=False and integrate=True."
            )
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
    if data is None and len(factors) == len(fit.random_factors) and request.is_plain:
        index, wanted = fit.rows.index, fit.rows.used
        found = [{"estimate": values} for values in _on_scale(fit, fit.rows.eta, fit.row_parameters, request)]
    else:
        frame = table_of(fit) if data is None else as_frame(data)
        index, wanted = frame.index, used_rows(fit) if data is None else np.ones(len(frame), dtype=bool)
        if request.integrate and random is True:
            groups, present = fit.design.group_terms, set(map(str, frame.columns))
            factors = [factor for factor in factors if present.issuperset(columns_of(groups[factor]))]
        found = _predictions(fit, frame if wanted.all() else frame[wanted], factors, request, doubts)
    warn(doubts, stacklevel=3)
    if len(found) == 1 and request.interval is None:
        return aligned(found[0]["estimate"], index, wanted, "prediction")
    columns = [aligned(own[name], index, wanted, name).to_numpy() for name in found[0] for own in found]
    table = pd.DataFrame(np.transpose(columns), index)
    if len(found) == 1:
        return table.set_axis(list(found[0]), axis=1)
    categories = pd.Index(fit.design.categories, name="category")
    return table.set_axis(
        pd.MultiIndex.from_product([found[0], categories]) if request.interval else categories, axis=1
    )


def _predictions(
    fit: FittedModel, frame: pd.DataFrame, factors: list[str], request: Request, doubts: list[str]
) -> list[dict[str, Floats]]:
    """The columns for the mean, or for each category. What the user should know is added to `doubts`."""
    design, considered = fit.design, fit.random_factors if request.uses_every_factor else factors
    X, offset, codes = design.fixed_matrix(frame), design.offset(frame), design.group_codes(frame, factors)
    random = effect_rows.of_table(fit, frame, considered, codes)
    parts = {} if request.scale == "link" else part_rows.of_table(fit, frame, considered, codes)
    eta = X @ working_coef(fit.solution) + offset + effect_rows.estimated_shift(fit, random)
    eta[inestimable_rows(fit, X, doubts)] = np.nan
    if request.is_plain:
        doubts += [_all_new(fit, factor) for factor, found in codes.items() if len(found) and found.max() < 0]
        parameters = fit.distribution.by_row(fit.family_values, {name: rows.values for name, rows in parts.items()})
        return [{"estimate": values} for values in _on_scale(fit, eta, parameters, request)]

    unknown = effect_rows.unknown_effects(fit, designs := effect_rows.new_designs(random), len(frame))
    are_known = [factor in codes and codes[factor].min(initial=0) >= 0 for factor in considered]
    if request.integrate and len(frame) and are_known and all(are_known):
        doubts.append("No effect is left out of these rows, so none is integrated over. Pass random=False for that.")
    functions, at_zero = predicted_functions(fit), {name: rows.at_zero_effects() for name, rows in parts.items()}
    if request.interval is None:
        return [{"estimate": response(fit, eta, unknown, parts, one).mean} for one in functions]
    linear = _with_known_effects(Linearized.of(fit, X, offset), random, doubts)
    if request.integrate and request.interval == "confidence":
        return [_with_limits(response_of(linear, unknown, parts, one), request) for one in functions]
    # A new outcome is drawn with the effects that are not normal. In Wald's interval they are only a variance.
    variance, slopes, others = unknown
    if others and request.interval == "confidence":
        variance, slopes = effect_rows.prior_variance(fit, designs, len(frame))
    linear = replace(linear, own_variance=linear.own_variance + variance, own_slopes=slopes)
    if request.interval == "prediction":
        estimate = response(fit, eta, unknown, parts) if request.integrate else response(fit, eta, parts=at_zero)
        se, lower, upper = new_outcome(linear, others, at_zero, frame, request.level)
        return [{"estimate": estimate.mean, "se": se, "lower": lower, "upper": upper}]
    if request.scale == "response" and not follows_eta(fit):
        return [_with_limits(response_of(linear, parts=at_zero, function=one), request) for one in functions]
    back = np.positive if request.scale == "link" else mean_function(fit)
    lower, upper = np.sort(list(map(back, linear.limits(request.level))), axis=0)
    se = linear.se if request.scale == "link" else response_of(linear).se
    return [{"estimate": back(eta), "se": se, "lower": lower, "upper": upper}]


def _on_scale(fit: FittedModel, eta: Floats, parameters: Floats, request: Request) -> list[Floats]:
    if request.scale == "link":
        return [eta]
    return [(function or fit.distribution.mean)(eta, parameters) for function in predicted_functions(fit)]


def _with_limits(means: Linearized, request: Request) -> dict[str, Floats]:
    link = interval_link(means)
    lower, upper = np.sort(list(map(link.inverse, linked(means, link).limits(request.level))), axis=0)
    estimate = np.where(means.aliased.any(axis=1), np.nan, means.values)
    return {"estimate": estimate, "se": means.se, "lower": lower, "upper": upper}


def _with_known_effects(linear: Linearized, random: RandomPart, doubts: list[str]) -> Linearized:
    if not any((rows.codes >= 0).any() for rows in random.values()):
        return linear
    doubts += [TOO_WIDE] * (linear.fit.source.table is None)
    return with_effects(linear, random, known_effects(linear.fit))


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
