"""Running chains, a few at a time, and keeping what they drew."""

from collections import deque
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa

from hlik.arrays import Floats
from hlik.estimators.nuts.kernels.coordinates import Coordinates
from hlik.estimators.nuts.kernels.density import parameters
from hlik.estimators.nuts.target import Target

# nutpie's name of each statistic that is kept -> ArviZ's name, and its type.
STATISTICS: dict[str, tuple[str, Any]] = {
    "diverging": ("diverging", bool),
    "energy": ("energy", float),
    "n_steps": ("n_steps", int),
    "step_size": ("step_size", float),
    "depth": ("tree_depth", int),
}


@dataclass(frozen=True, eq=False)
class Chains:
    """Draws after warm-up, as (chain, draw, ...), on the model's scale."""

    sd: Floats  # in the order of `Model.effects`
    corr: Floats  # of `Target.pairs`
    spread: Floats  # one column, if the family has a dispersion
    coef: Floats
    effects: Floats  # in the target's order
    statistics: Floats  # the last axis follows STATISTICS

    def __len__(self) -> int:
        return self.sd.shape[1]

    def followed_by(self, more: "Chains") -> "Chains":
        """Each chain with its continuation."""
        return Chains(*(np.hstack([getattr(self, f.name), getattr(more, f.name)]) for f in fields(self)))

    def statistic(self, name: str) -> Floats:
        """One of STATISTICS, as (chain, draw)."""
        return self.statistics[..., list(STATISTICS).index(name)]


def run_chains(
    program: Any,
    target: Target,
    at: Coordinates,
    starts: Floats,
    rng: np.random.Generator,
    *,
    threads: int,
    warmup: int,
    draws: int,
    target_accept: float,
) -> tuple[Chains, Floats]:
    """A chain from each row of `starts`, and where each ended. Each has its own seed, so threads do not matter."""
    from hlik.estimators.nuts.program import start_chain

    count = len(starts)
    seeds = rng.integers(2**63, size=count).tolist()
    widths = len(at.lkj), len(target.pairs), len(at.knee) - len(at.lkj), len(at.centre), target.size, len(STATISTICS)
    chains, ends = Chains(*(np.empty((count, draws, width)) for width in widths)), np.empty_like(starts)
    waiting = deque(zip(starts, seeds, strict=True))
    running: deque[Any] = deque()
    try:
        for c in range(count):
            while waiting and len(running) < threads:
                start, seed = waiting.popleft()
                running.append(start_chain(program, start, seed, tune=warmup, draws=draws, target_accept=target_accept))
            trace, statistics = (pa.record_batch(part[0])[warmup:] for part in running[0].wait().get_arrow_trace())
            running.popleft()
            positions = trace["position"].flatten().to_numpy(zero_copy_only=False, writable=True).reshape(draws, -1)
            drawn = target.on_model_scale(*parameters(positions, at))
            chains.sd[c], chains.corr[c], chains.spread[c], chains.coef[c], chains.effects[c] = drawn
            for s, name in enumerate(STATISTICS):
                chains.statistics[c, :, s] = statistics[name].to_numpy(zero_copy_only=False)
            ends[c] = positions[-1]
    finally:
        for chain in running:  # after Ctrl-C or an error
            chain.cancel()
    return chains, ends
