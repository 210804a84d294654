"""A table of estimates by level, and the comparisons between them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Integers
from hlik.errors import InputError, check_choice, did_you_mean
from hlik.families.links import LOG, LOGIT
from hlik.result.display.layout import Section, Shown, Table
from hlik.result.inference.cautions import large_sample_wald
from hlik.result.inference.delta import Linearized
from hlik.result.marginal.multiplicity import ADJUSTMENTS, HOLM, NONE, TUKEY, adjusted, adjustment_note
from hlik.result.prediction.response import linked
from hlik.result.text import df_text, label_text, number, p_text, percent, span_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CONTRAST, DIFFERENCE = "contrast", "difference"
RATIO_LINKS = {"ratio": LOG, "odds ratio": LOGIT}
NUMBERS = ("estimate", "se", "df", "lower", "upper", "p_value", "reason")
MOST_CONTRASTS = 5000  # in one table


class Basis(NamedTuple):
    """What contrasts combine, and what they are then called."""

    estimates: Linearized
    measure: str = DIFFERENCE
    is_log: bool = False  # so that they are shown as ratios


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Means(Shown):
    """Made by `Fit.means`, `trends`, `averages` and `contrast`, and by its own comparisons.

    `table` has the numbers, and `notes` says in whole sentences how they were found.
    """

    name: str
    title: str
    quantity: str  # what an estimate is, for an axis
    labels: pd.DataFrame  # a column for each variable
    by: tuple[str, ...]  # those within whose levels the comparisons are made
    level: float
    shown: Linearized
    working: Linearized  # on the scale of the tests, on which the intervals are symmetric
    back: Callable[[Floats], Floats]  # from that scale to the one that is shown
    basis: Basis  # of comparisons, by default
    is_response: bool = False  # whether the estimates are means of the outcome, and so have ratios
    is_contrast: bool = False  # then the last label names the contrast
    setting: str = ""  # the values at which covariates are held, for a plot
    remarks: tuple[str, ...] = ()
    adjust: str | None = None  # None if the estimates are not tested

    @cached_property
    def table(self) -> pd.DataFrame:
        """The labels, then `estimate`, `se`, `df`, `lower` and `upper`.

        Contrasts and trends also have `p_value`. If some estimate is NaN, there is a column with the `reason`.
        """
        working, known = self.working, self.working.is_known & self.shown.is_known
        p_values, multiples = np.full((2, len(known)), np.nan)
        for rows in self._families():
            rows = rows[known[rows] & (working.se[rows] > 0)]
            found = adjusted(working.t[rows], working.df[rows], self.level, self.adjust or NONE)
            p_values[rows], multiples[rows] = found
        with np.errstate(over="ignore"):
            lower, upper = np.sort(list(map(self.back, working.within(np.where(working.se == 0, 0, multiples)))), 0)
        columns = {"estimate": self.shown.values, "se": self.shown.se, "df": working.df, "lower": lower, "upper": upper}
        columns |= {} if self.adjust is None else {"p_value": p_values}
        labels = self.labels.rename(columns={name: f"{name}_" for name in NUMBERS})
        table = labels.assign(**{name: np.where(known, values, np.nan) for name, values in columns.items()})
        return table if known.all() else table.assign(reason=working.reasons)

    @property
    def notes(self) -> tuple[str, ...]:
        fit, notes = self.shown.fit, list(self.remarks)
        if (count := max(int(self.working.is_known[rows].sum()) for rows in self._families())) > 1:
            if self.adjust not in (None, NONE):
                notes.append(adjustment_note(str(self.adjust), count) + self._within_text + ".")
            elif self.is_contrast:
                notes.append("P-values and intervals are not adjusted for multiplicity.")
        notes += [*fit.errors.notes, *(large_sample_wald(fit) if self.adjust else ()), *self.gaps]
        if fit.aliased and fit.aliasing is None:
            notes.append("The fit has aliased columns, and its file does not say whether these depend on them.")
        if fit.status == "not_converged":
            notes.append("The fit did not converge, so these numbers cannot be trusted.")
        return tuple(notes)

    @property
    def gaps(self) -> list[str]:
        """A sentence for each reason why some estimates are NaN."""
        texts, reasons = self._texts(list(self.labels), ", "), np.array(self.working.reasons)
        sentences = []
        for reason in filter(None, dict.fromkeys(reasons.tolist())):
            first, *others = np.flatnonzero(reasons == reason)
            more = f" and {len(others):,} more" if others else ""
            sentences.append(f"There is no estimate{' for ' * bool(texts[first])}{texts[first]}{more}, since {reason}.")
        return sentences

    def pairs(self, adjust: str = TUKEY, *, measure: str | None = None) -> "Means":
        """Each level less every later one, within each level of `by`. Of contrasts, this compares the levels of `by`.

        Args:
            adjust: "tukey", "holm", "bonferroni" or "none".
            measure: "difference", "ratio" or "odds ratio". By default, `means` on the scale of the response gives the
                link's ratio, and all else gives differences.
        """
        count = len(self.compared)
        if count * (count - 1) > 2 * MOST_CONTRASTS:
            raise InputError(f"{count:,} levels have too many pairs. Use against() or contrast().")
        return self._differences(list(combinations(range(count), 2)), adjust, measure, ADJUSTMENTS)

    def against(self, control: Any, adjust: str = HOLM, *, measure: str | None = None) -> "Means":
        """Every other level less `control`: a label, or a tuple of them for several factors. Otherwise as `pairs`."""
        chosen = self._position(control)
        pairs = [(other, chosen) for other in range(len(self.compared)) if other != chosen]
        return self._differences(pairs, adjust, measure, ADJUSTMENTS[1:])

    def contrast(self, weights: Mapping[str, Any], adjust: str = NONE, *, measure: str | None = None) -> "Means":
        """Your own, by name: a weight for each level in the table's order, or a dict from labels to weights."""
        matrix = weight_matrix(weights, len(self.compared), self._position)
        basis = self._chosen_basis(measure)
        if measure is None and basis.is_log and not np.allclose(matrix.sum(axis=1) / np.abs(matrix).sum(axis=1), 0):
            basis = Basis(basis.estimates, "combination on the scale of the link")  # its exponential is no ratio
        return self._contrasts(list(map(str, weights)), matrix, basis, adjust, ADJUSTMENTS[1:])

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The estimates with their intervals. Over many values of a number, as lines with bands."""
        from hlik.result.marginal.plot import contrast_plot, means_plot

        labels, table = self.labels[[*self._own, *self.by]], self.table
        if self.is_contrast:
            held = [[f"{name} = {label_text(value)}" for value in self.labels[name].tolist()] for name in self.by]
            names = list(map(", ".join, zip(*held, self.labels[CONTRAST], strict=True)))
            return contrast_plot(names, table, self.quantity, self.level, self.basis.is_log, ax)
        return means_plot(labels, table, self.quantity, self.setting, self.level, ax)

    def section(self) -> Section:
        table, names = self.table, list(self.labels) or [""]
        cells = [list(map(label_text, self.labels[name].tolist())) for name in self.labels] or [["all"]]
        columns: dict[str, list[str]] = {
            "Estimate": list(map(number, table["estimate"])),
            "SE": list(map(number, table["se"])),
            **({"df": list(map(df_text, table["df"]))} if self.shown.fit.errors.has_df else {}),
            f"{percent(self.level)} interval": list(map(span_text, table["lower"], table["upper"])),
            **({"p": list(map(p_text, table["p_value"]))} if "p_value" in table else {}),
        }
        rows = list(map(list, zip(*cells, *columns.values(), strict=True)))
        return Section(self.title, Table.of_labels(names, list(columns), rows), self.notes)

    def flat_table(self) -> pd.DataFrame:
        return self.table

    def figure(self) -> "Figure | None":
        with suppress(InputError):  # there are too many
            return self.plot() if len(self.labels) > 1 else None
        return None

    @property
    def _own(self) -> list[str]:
        return [name for name in self.labels if name not in self.by]

    @property
    def _within_text(self) -> str:
        return f" within each {' and '.join(self.by)}" if self.by else ""

    def _families(self) -> Integers:
        """The rows of each level of `by`. They come together."""
        count = len(self.labels[list(self.by)].drop_duplicates()) if self.by else 1
        return np.arange(len(self.labels)).reshape(count, -1)

    @cached_property
    def _roles(self) -> tuple[list[str], list[str], Integers]:
        """The variables that comparisons hold and compare, and a row of positions for each level of the first."""
        positions = self._families()
        if self.is_contrast and self.by:
            return self._own, list(self.by), positions.T
        return list(self.by), self._own, positions

    @cached_property
    def compared(self) -> list[str]:
        """The labels of the levels that comparisons are between, in the order that `contrast` takes weights in."""
        _, compared, positions = self._roles
        texts = self._texts(compared, " ")
        return [texts[row] for row in positions[0]]

    def _texts(self, names: list[str], separator: str) -> list[str]:
        columns = [self.labels[name].tolist() for name in names]
        return [separator.join(label_text(column[row]) for column in columns) for row in range(len(self.labels))]

    def _position(self, label: Any) -> int:
        texts = self.compared
        text = " ".join(map(label_text, label if isinstance(label, tuple | list) else [label]))
        if text not in texts:
            raise InputError(f"There is no level {label!r} to compare. {did_you_mean(text, texts)}")
        return texts.index(text)

    def _chosen_basis(self, measure: str | None) -> Basis:
        if measure is None or measure == self.basis.measure:
            return self.basis
        check_choice("measure", measure, [DIFFERENCE, *RATIO_LINKS])
        if measure == DIFFERENCE:
            return Basis(self.shown)
        logs = linked(self.shown, RATIO_LINKS[measure])
        if not (self.is_response and np.array_equal(logs.is_known, self.shown.is_known)):
            needed = "between 0 and 1" if RATIO_LINKS[measure] is LOGIT else "positive"
            raise InputError(f"The {measure} needs means on the scale of the response that are {needed}.")
        return Basis(logs, measure, is_log=True)

    def _differences(
        self, pairs: list[tuple[int, int]], adjust: str, measure: str | None, allowed: Sequence[str]
    ) -> "Means":
        if not pairs:
            raise InputError("There is only one estimate to compare. Give a number several values with `at`.")
        basis, identity = self._chosen_basis(measure), np.eye(len(self.compared))
        texts = [f"({text})" if " - " in text or " / " in text else text for text in self.compared]
        names = [f"{texts[a]} {'/' if basis.is_log else '-'} {texts[b]}" for a, b in pairs]
        return self._contrasts(names, np.array([identity[a] - identity[b] for a, b in pairs]), basis, adjust, allowed)

    def _contrasts(
        self, names: list[str], matrix: Floats, basis: Basis, adjust: str, allowed: Sequence[str]
    ) -> "Means":
        if adjust == TUKEY and TUKEY not in allowed:
            raise InputError("Tukey's adjustment is for all pairs. Use 'holm' or 'bonferroni'.")
        check_choice("adjustment", adjust, allowed)
        held, compared, positions = self._roles
        if len(names) * len(positions) > MOST_CONTRASTS:
            raise InputError(f"That would be {len(names) * len(positions):,} contrasts, over {MOST_CONTRASTS:,}.")
        weights = np.zeros((len(positions), len(names), positions.size))
        for block, rows in zip(weights, positions, strict=True):
            block[:, rows] = matrix
        labels = self.labels[held].iloc[positions[:, 0].repeat(len(names))].reset_index(drop=True)
        labels = labels.rename(columns={CONTRAST: "of" if self.is_contrast else f"{CONTRAST}_"})
        found = contrasts_of(
            labels.assign(**{CONTRAST: names * len(positions)}),
            basis._replace(estimates=basis.estimates.combined(weights.reshape(-1, positions.size))),
            self.level,
            adjust,
        )
        return replace(
            found,
            name=f"{self.name}-contrasts",
            title=f"{self.title}: {basis.measure}",
            quantity=f"{found.quantity} by {' and '.join(compared)}",
            remarks=self.remarks,
        )


def contrasts_of(labels: pd.DataFrame, basis: Basis, level: float, adjust: str) -> Means:
    """The last column of `labels` names them."""
    working = basis.estimates
    with np.errstate(over="ignore"):
        ratios = np.exp(working.values)
    return Means(
        name="contrasts",
        title="Contrasts",
        quantity=basis.measure.capitalize(),
        labels=labels,
        by=tuple(labels)[:-1],
        level=level,
        shown=working.mapped(ratios, ratios) if basis.is_log else working,
        working=working,
        back=np.exp if basis.is_log else np.positive,
        basis=Basis(working, "ratio" if basis.is_log else DIFFERENCE, basis.is_log),
        is_contrast=True,
        adjust=adjust,
    )


def weight_matrix(weights: Any, count: int, position: Callable[[Any], int]) -> Floats:
    """A row for each named contrast, from `count` numbers or from a dict."""
    if not isinstance(weights, Mapping) or not weights:
        raise InputError("Give the contrasts as a dict by name, such as {'trend': [-1, 0, 1]}.")
    matrix = np.zeros((len(weights), count))
    for row, (name, given) in zip(matrix, weights.items(), strict=True):
        by_label = isinstance(given, Mapping | pd.Series)
        places = [position(label) for label in dict(given)] if by_label else list(range(count))
        try:
            values = np.array(list(dict(given).values()) if by_label else given, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape != (len(places),) or not np.isfinite(values).all() or not values.any():
            raise InputError(f"The contrast {name!r} needs {count} finite weights, or a dict of some, not all zero.")
        np.add.at(row, places, values)
    return matrix
