"""The kinds of standard error. Each is a covariance of the coefficients, with a rule for degrees of freedom.

Matrices cover every column of X. `contrasts` has a row for each linear function of the coefficients.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.satterthwaite import contrast_df, hypothesis_df, matched_df
from hlik.solution import CovarianceSlopes, Solution

MODEL, KENWARD_ROGER, CR0, CR2 = KINDS = "model", "kenward-roger", "cr0", "cr2"
BATCH_ENTRIES = 2**21


class FRule(NamedTuple):
    """The Wald statistic of q contrasts, times `scale` / q, is taken to be F on q and `df` degrees of freedom."""

    df: float
    scale: float = 1.0


class Errors(ABC):
    kind: str
    cov: Floats  # NaN for an aliased column, and infinite on the diagonal for a separated one

    @property
    def has_df(self) -> bool:
        """Otherwise tests are z and χ²."""
        return True

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]:
        """Sentences that name the method."""

    @abstractmethod
    def df(self, contrasts: Floats) -> Floats:
        """Of each one's t statistic."""

    @abstractmethod
    def f_rule(self, contrasts: Floats) -> FRule:
        """For the test that all are zero. They are linearly independent."""


class ModelErrors(Errors):
    """Those that the estimator gave."""

    kind = MODEL

    def __init__(self, solution: Solution) -> None:
        self.solution, self.cov = solution, solution.cov

    @property
    def has_df(self) -> bool:
        return self.solution.covariance_slopes is not None

    @property
    def notes(self) -> tuple[str, ...]:
        return ("Degrees of freedom are Satterthwaite's.",) * self.has_df

    def df(self, contrasts: Floats) -> Floats:
        return contrast_df(self.solution, contrasts)

    def f_rule(self, contrasts: Floats) -> FRule:
        return FRule(hypothesis_df(self.solution, contrasts))


@dataclass(frozen=True, kw_only=True, eq=False)
class KenwardRogerErrors(Errors):
    """Kenward and Roger (1997). The last three fields are those of `CovarianceSlopes`, by the expected information."""

    kind: str = KENWARD_ROGER
    cov: Floats
    plain_cov: Floats
    slopes: Floats
    theta_cov: Floats

    @property
    def notes(self) -> tuple[str, ...]:
        return ("Standard errors, degrees of freedom and F tests are Kenward and Roger's.",)

    def df(self, contrasts: Floats) -> Floats:
        """For one contrast their formulas reduce to Satterthwaite's."""
        return matched_df(CovarianceSlopes(self.plain_cov, self.slopes, self.theta_cov), contrasts)

    def f_rule(self, contrasts: Floats) -> FRule:
        """The scaled F with the statistic's approximate mean and variance, in the notation of their paper."""
        if (q := len(contrasts)) == 1:
            return FRule(self.df(contrasts).item())
        relative = np.linalg.solve(contrasts @ self.plain_cov @ contrasts.T, contrasts @ self.slopes @ contrasts.T)
        traces = np.trace(relative, axis1=1, axis2=2)
        A1, A2 = traces @ self.theta_cov @ traces, np.einsum("ab,aij,bji", self.theta_cov, relative, relative)
        if abs(A2 / q - 1) < 1e-6:  # at 2 degrees of freedom the mean is infinite, and the formulas are 0/0
            A1, A2 = A1 * (1 - 1e-5), A2 * (1 - 1e-5)
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        mean, variance = 1 / (1 - A2 / q), 2 / q * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
        df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
        return FRule(float(df), float(df / (mean * (df - 2))))


@dataclass(frozen=True, kw_only=True, eq=False)
class ClusterErrors(Errors):
    """A sandwich, whose degrees of freedom are those of its own distribution under the working model.

    For contrasts L, the sandwich is Σᵢ aᵢaᵢᵀ over the clusters, with Var aᵢ = L·ownᵢ·Lᵀ and, for i ≠ j,
    Cov(aᵢ, aⱼ) = −(sharedᵢ·Lᵀ)ᵀ(sharedⱼ·Lᵀ). The Wishart with its mean and total variance gives Hotelling's T²
    (Pustejovsky and Tipton, 2018), which for one contrast is Satterthwaite's t.

    Of very many clusters, those of least leverage count as independent and alike. `rest` is the sum of their `own`.
    """

    kind: str
    cov: Floats
    cluster: str
    count: int
    own: Floats
    shared: Floats
    rest: Floats

    @property
    def notes(self) -> tuple[str, ...]:
        correction = "with" if self.kind == CR2 else "without"
        return (
            f"Standard errors are robust ({self.kind.upper()}, {correction} a small-sample correction) to dependence "
            f"within the {self.count:,} clusters of {self.cluster}. Degrees of freedom are those of the sandwich.",
        )

    def df(self, contrasts: Floats) -> Floats:
        batches = 1 + len(contrasts) * self.own[:, 0].size // BATCH_ENTRIES
        return np.concatenate([self._wishart_df(batch[:, None]) for batch in np.array_split(contrasts, batches)])

    def f_rule(self, contrasts: Floats) -> FRule:
        df = self._wishart_df(contrasts[None]).item()
        denominator = df - len(contrasts) + 1
        return FRule(denominator, denominator / df) if denominator > 0 else FRule(np.nan, np.nan)

    def _wishart_df(self, L: Floats) -> Floats:
        """For each of a stack of hypotheses."""
        q, expected = L.shape[1], L @ (self.own.sum(axis=0) + self.rest) @ L.mT
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = np.sqrt(expected.diagonal(axis1=1, axis2=2))[:, :, None]
            values, vectors = np.linalg.eigh(np.nan_to_num(expected / scale / scale.mT))
            L = (vectors / np.sqrt(values)[:, None]).mT @ (L / scale)  # now the mean is the identity
            own, shared = L[:, None] @ self.own @ L.mT[:, None], self.shared @ L.mT[:, None]
            pairs = np.einsum("hias,hibt->hasbt", shared, shared, optimize=True)
            total = np.einsum("hasbt,hasbt->h", pairs, pairs + pairs.swapaxes(2, 4))  # over all i and j
            total += (_variance(own) - _variance(shared.mT @ shared)).sum(axis=1)
            total += _variance(L @ self.rest @ L.mT) / max(self.count - len(self.own), 1)
            return q * (q + 1) / total


def _variance(cov: Floats) -> Floats:
    """The total variance of the entries of aaᵀ, for a normal a with this covariance."""
    return np.square(cov).sum(axis=(-2, -1)) + np.trace(cov, axis1=-2, axis2=-1) ** 2


STORED_KINDS: dict[str, Any] = {KENWARD_ROGER: KenwardRogerErrors, CR0: ClusterErrors, CR2: ClusterErrors}
