"""What `Fit.parts` holds."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from hlik.errors import check_choice
from hlik.families.links import IDENTITY, LOG, LOGIT
from hlik.formula import as_frame
from hlik.formula.notation.parts import right_side
from hlik.parameters import ZERO
from hlik.result.estimates import PredictorEstimates
from hlik.result.fitted import FittedModel
from hlik.result.inference import tables, wald
from hlik.result.inference.significance import ChiSquareTest
from hlik.result.prediction import part_rows
from hlik.result.prediction.predictor import SCALES
from hlik.result.rebuild import table_of, used_rows
from hlik.result.text import printable


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedPart(PredictorEstimates):
    """The predictor of the zeros or of the dispersion. Its estimates are named as a fit's own are."""

    name: str
    fit: FittedModel

    @property
    def formula(self) -> str:
        return right_side(self.design.formula)

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """By coefficient: `estimate`, `se`, the interval `lower` and `upper`, `z` and `p_value`."""
        return tables.coef_table(self.fit, level, self.name)

    def wald_test(self, *terms: str) -> ChiSquareTest:
        """The joint test that all its coefficients of these terms are zero."""
        return wald.wald_test(self, terms)

    def term_tests(self) -> pd.DataFrame:
        """That test for each term."""
        return wald.own_column_tests(self)

    def predict(
        self, data: pd.DataFrame | None = None, *, random: bool | str | Iterable[str] = True, scale: str = "response"
    ) -> pd.Series:
        """The probability of an extra zero, or the dispersion, in each row. The arguments are as for `Fit.predict`."""
        check_choice("scale", scale, SCALES)
        fit = self.fit
        factors = [factor for factor in fit.chosen_factors(random, "random") if factor in self.levels]
        if data is None and len(factors) == len(self.levels):
            found = fit.rows.aligned(fit.rows.parts[self.name], self.name)
        else:
            frame = table_of(fit) if data is None else as_frame(data)
            rows = part_rows.of_part(fit, self.name, frame, factors, self.design.group_codes(frame, factors))
            found = pd.Series(rows.values, frame.index, name=self.name)
            found = found.where(used_rows(fit)) if data is None else found
        link = IDENTITY if scale == "link" else LOGIT if self.name == ZERO else LOG
        return pd.Series(link.inverse(found.to_numpy()), found.index, name=self.name)

    def __repr__(self) -> str:
        return printable(f"<{self.name} {self.formula}>")
