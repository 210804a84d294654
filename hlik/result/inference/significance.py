"""The outcomes of hypothesis tests."""

from dataclasses import dataclass, field

from hlik.result.text import p_text


@dataclass(frozen=True)
class ChiSquareTest:
    """A Wald or likelihood-ratio test. `notes` holds what qualifies it, in whole sentences."""

    name: str
    statistic: float
    df: int
    p_value: float
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join([f"{self.name}: {self._statistic_text()}, p {p_text(self.p_value)}", *self.notes])

    def _statistic_text(self) -> str:
        return f"chi-square {self.statistic:.4g} on {self.df} df"


@dataclass(frozen=True, repr=False)
class FTest(ChiSquareTest):
    """A Wald test with degrees of freedom for its standard errors, whose p-value is that of F = statistic / df."""

    df_denominator: float = field(kw_only=True)

    @property
    def F(self) -> float:
        return self.statistic / self.df if self.df else float("nan")

    def _statistic_text(self) -> str:
        return f"F {self.F:.4g} on {self.df} and {self.df_denominator:.1f} df"


@dataclass(frozen=True, repr=False)
class BootstrapTest(ChiSquareTest):
    """A likelihood-ratio test whose p-value is the statistic's rank among those of simulated data."""

    simulated: tuple[float, ...] = field(kw_only=True)
    failures: dict[str, int] = field(kw_only=True)  # refits that are left out, by reason

    def _statistic_text(self) -> str:
        return f"statistic {self.statistic:.4g} against {len(self.simulated):,} simulated"
