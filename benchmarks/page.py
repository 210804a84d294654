"""The tables of the manual's page, from a saved run. They hold times, and no target."""

import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.commands import COLD, COMPILE, THREE_FITS, WARM
from benchmarks.contenders import PEERS
from benchmarks.report import MACHINE, seconds_of, table
from benchmarks.session import Measurement
from benchmarks.suites import STRUCTURED, TWO_STAGE, WIDER
from benchmarks.targets import fastest, number

# A table stands between <!-- benchmark NAME --> and <!-- end -->.
SLOT = re.compile(r"(<!-- benchmark (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
LEAST_LARGE_ROWS = 4_000_000
MEMORY, TIMES, WIDER_KINDS = "added_bytes", "time to death", tuple(kind for kind, _, _ in WIDER)
STRUCTURED_KINDS, SMOOTH = tuple(kind for kind, *_ in STRUCTURED), "smooth"
WORDS = {
    "subjects": "One factor with a slope",
    "growth": "A slope, crossed with facilities",
    "maximal": "Two crossed factors, four effects each",
    "intercepts": "Two crossed intercepts",
    "three_levels": "Three nested levels",
    "two_large": "Two large factors crossed at random",
    "zero_inflated": "Extra zeros",
    "dispersion": "A formula for the SD",
    "clinics": "Five categories",
    "autoregressive": "AR(1) effects at ten visits",
    "repeated_measures": "An unstructured MMRM of eight visits",
    "smooth": "A smooth, and 200 groups",
    "cohort": "The hospital cohort",
    "gaussian": "Gaussian",
    "poisson": "Poisson",
    "nbinom2": "negative binomial",
    "precomputed": "splines precomputed",
}


def publish(run: Path, page: Path) -> list[str]:
    """Fill the page's slots. Returns the names of those for which the run lacks a suite, which stay as they are."""
    record, missing = run / "measurements.jsonl", []
    lines = record.read_text(encoding="utf-8").splitlines() if record.exists() else []
    taken = [Measurement(**{k: v for k, v in json.loads(line).items() if k != "format"}) for line in lines]

    def fill(slot: re.Match[str]) -> str:
        suites, make = TABLES[slot[2]]
        if not all((run / f"{suite}.md").exists() for suite in suites):
            missing.append(slot[2])
            return slot[0]
        text = make(taken) if make else (run / f"{MACHINE}.md").read_text(encoding="utf-8")
        return f"{slot[1]}\n{text}\n\n{slot[3]}"

    page.write_text(SLOT.sub(fill, page.read_text(encoding="utf-8")), encoding="utf-8")
    return missing


def _against_peers(taken: list[Measurement]) -> str:
    rows: dict[str, list[str]] = {}
    for ours in taken:
        peers = [peer for peer in taken if peer.data == ours.data and peer.contender in PEERS.keys() - {TWO_STAGE}]
        if ours.data.startswith(WIDER_KINDS + STRUCTURED_KINDS):
            continue
        if ours.contender in ("agh1", "agh1, profile") and ours.threads == 1 and (best := fastest(peers)):
            model = f"Profile intervals, {ours.data}" if "profile" in ours.contender else _in_words(ours)
            cells = [model, f"{ours.rows:,}", seconds_of(ours), best.contender, seconds_of(best)]
            rows.setdefault(ours.data, [*cells, _times_faster(ours, best)])
    return table(["Model", "Rows", "hlik, seconds", "Fastest peer", "Its seconds", "Times faster"], rows.values())


def _wider(taken: list[Measurement]) -> str:
    rows = []
    for kind, _, name in WIDER:
        own = [one for one in taken if one.data.startswith(kind)]
        (small, large), (peer,) = ([one for one in own if one.contender == who] for who in ("agh1", name))
        ratios = (
            peer.seconds / small.seconds,
            large.seconds / small.seconds,
            large.detail(MEMORY) / small.detail(MEMORY),
        )
        cells = [_in_words(small), f"{small.rows:,}", seconds_of(small), name, seconds_of(peer)]
        rows.append(cells + [number(float(f"{ratio:.2g}")) for ratio in ratios])
    columns = ["Model", "Rows", "hlik, seconds", "Peer", "Its seconds", "Times faster"]
    return table([*columns, "Growth of the time", "Growth of the memory"], rows)


def _structured(taken: list[Measurement]) -> str:
    rows = []
    for kind, _, method, name, _ in STRUCTURED:
        ours, peers = (
            [one for one in taken if one.data.startswith(kind) and one.contender == who] for who in (method, name)
        )
        for fit, peer in zip(ours, peers, strict=True):
            cells = [_in_words(fit), f"{fit.rows:,}", f"`{method}`", seconds_of(fit), name, seconds_of(peer)]
            rows.append([*cells, _times_faster(fit, peer)])
    return table(["Model", "Rows", "Method", "hlik, seconds", "Peer", "Its seconds", "Times faster"], rows)


def _times_faster(ours: Measurement, peer: Measurement) -> str:
    if peer.status.startswith("error"):
        return "–"
    return ("" if peer.runs else "> ") + number(float(f"{peer.seconds / ours.seconds:.2g}"))


def _against_the_cohort(layout: str, taken: list[Measurement]) -> str:
    of_layout = {
        one.data.rpartition(", ")[2]: one
        for one in taken
        if one.rows >= LEAST_LARGE_ROWS and one.threads == 2 and one.contender == "hl11"
    }
    own, usual = of_layout[layout], of_layout["as recorded"]
    cells = [f"{own.rows:,}", f"{own.seconds / usual.seconds:.1f}", f"{own.detail(MEMORY) / 1e9:.1f}"]
    return table(["Rows", "Time over that of the cohort as recorded", "GB that the fit adds"], [cells])


def _first_fit(taken: list[Measurement]) -> str:
    def seconds(work: str, cache: str) -> str:
        return f"{median(one.seconds for one in taken if (one.data, one.contender) == (work, cache)):,.1f}"

    rows = [
        [name, seconds(work, COLD), seconds(work, WARM)]
        for name, work in ((THREE_FITS, THREE_FITS), (f"`{COMPILE}`", COMPILE))
    ]
    return table(["Seconds for a new process", "Empty cache", "Warm cache"], rows)


def _scale(taken: list[Measurement]) -> str:
    columns = ["Model", "Rows", "Method", "Threads", "Seconds", "GB that the fit adds"]
    large = [
        one for one in taken if one.rows >= LEAST_LARGE_ROWS and one.runs and not one.data.endswith((TIMES, SMOOTH))
    ]
    rows = {
        one.data: [
            *(_in_words(one), f"{one.rows:,}", f"`{one.contender}`", str(one.threads), seconds_of(one)),
            f"{one.detail(MEMORY) / 1e9:.1f}",
        ]
        for one in large
        if "solver" in one.details and one.contender in ("hl11", "agh1")
    }
    return table(columns, rows.values())


def _in_words(found: Measurement) -> str:
    parts = [part for part in found.data.split(", ") if not re.fullmatch("[0-9,]+|full", part)]
    return ", ".join(WORDS.get(part, part) for part in parts) if len(parts) > 1 else f"The study's `{found.data}`"


# The suites that each table needs, and what makes it.
TABLES: dict[str, tuple[tuple[str, ...], Callable[[list[Measurement]], str] | None]] = {
    MACHINE: ((MACHINE,), None),
    "peers": (("slopes", "families", "study", "cohort", "levels", "profile"), _against_peers),
    "wider": (("wider",), _wider),
    "survival": (("survival",), partial(_against_the_cohort, TIMES)),
    "structured": (("structured",), _structured),
    "curve": (("curve",), partial(_against_the_cohort, SMOOTH)),
    "first_fit": (("startup", "ahead"), _first_fit),
    "scale": (("full", "scaling"), _scale),
}
