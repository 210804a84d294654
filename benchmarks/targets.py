"""Targets, and whether a measured value meets them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from benchmarks.session import Measurement

FITTED = ("converged", "boundary")
SAME_LOGLIK = 0.005  # ours may be this much below a peer's


@dataclass(frozen=True)
class Finding:
    """A row of the table of targets. A plain figure has no target and no verdict."""

    what: str
    value: str
    target: str = ""
    verdict: str = ""
    logliks: str = ""  # of the fits that were compared


Findings = Iterator[Finding]


def figure(what: str, value: float) -> Finding:
    """A number that is stated, not judged."""
    return Finding(what, number(value))


def at_least(what: str, value: float, target: float) -> Finding:
    """NaN means that something was not measured."""
    return Finding(what, number(value), f"≥ {target:g}", _verdict(value, value >= target))


def at_most(what: str, value: float, target: float) -> Finding:
    """NaN means that something was not measured."""
    return Finding(what, number(value), f"≤ {target:g}", _verdict(value, value <= target))


def converged(ours: Measurement) -> Finding:
    """That one of our fits reached its optimum."""
    verdict = "met" if ours.status in FITTED else "missed"
    return Finding(f"{ours.data}: status of {ours.contender}", ours.status, "converged", verdict)


def faster(ours: Measurement, peers: Sequence[Measurement], target: float) -> Finding:
    """Our speed over that of the fastest peer, at a likelihood no lower than that of any peer with our criterion.

    A peer that was stopped gives only a lower bound.
    """
    if ours.status not in FITTED:
        return converged(ours)
    if (best := fastest(peers)) is None:
        return at_least(f"{ours.data}: times {ours.contender} is faster than a peer", math.nan, target)
    what = f"{ours.data}: times {ours.contender} is faster than {best.contender}"
    found = at_least(what, best.seconds / ours.seconds, target)
    if not best.runs:
        found = replace(found, value=f"> {found.value}", verdict="met" if found.verdict == "met" else "undecided")
    rivals = [peer for peer in peers if peer.runs and peer.details.get("criterion") == ours.details.get("criterion")]
    if not (rivals := [peer for peer in rivals if math.isfinite(peer.detail("loglik"))]):
        return found
    highest = max(rivals, key=lambda peer: (not peer.detail("approximate") > 0, peer.detail("loglik")))
    found = replace(found, logliks="; ".join(f"{fit.contender} {fit.detail('loglik'):,.3f}" for fit in (ours, highest)))
    is_random = ours.detail("approximate") > 0 or highest.detail("approximate") > 0  # then it is shown, but sets no bar
    if not is_random and ours.detail("loglik") < highest.detail("loglik") - SAME_LOGLIK:
        return replace(found, verdict="missed: lower likelihood")
    return found


def fastest(peers: Sequence[Measurement]) -> Measurement | None:
    timed = [peer for peer in peers if not math.isnan(peer.seconds)]
    return min(timed, key=lambda peer: (peer.seconds, not peer.runs), default=None)


def number(value: float) -> str:
    """Three significant digits, or all those before the point."""
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _verdict(value: float, met: bool) -> str:
    return "not measured" if math.isnan(value) else "met" if met else "missed"
