"""What a worker is told about a data set. It imports nothing, so that a peer's process holds only the peer."""

from dataclasses import dataclass, field

SEED = 1


@dataclass(frozen=True)
class Data:
    """A table on disk and its model. `truth` is the coefficients in order, then the SDs, where they are known.

    In a table for the peers the outcome is y, covariates begin with x and factors with g, and any offset is `shift`.
    """

    name: str
    path: str
    formula: str
    family: str
    rows: int
    table_bytes: int
    truth: tuple[float, ...] = ()
    parts: dict[str, str] = field(default_factory=dict)  # the formulas for `zero` and `dispersion`
