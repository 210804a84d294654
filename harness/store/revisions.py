"""Built-in methods whose stored fits of an earlier revision may be added to, and what is said when they are.

Any other change of source is refused. These changes come with an upgrade, and leave the point estimates alone.
The manifest's entry keeps the `source` that its files are stamped with, and lists the others under `MIXED_WITH`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

Entry = Mapping[str, Any]  # of a method, in the manifest
MIXED_WITH = "mixed_with"
_SMALL_SAMPLE_TESTS = {
    "revision 1": "large-sample intervals and tests outside the Gaussian family",
    "revision 2": "small-sample intervals and tests",
}
# By method, what sets the fits of each revision apart.
COMPATIBLE = {
    **dict.fromkeys(("hl11", "hl11-3"), _SMALL_SAMPLE_TESTS),
    "pagh": {
        "revision 1": "large-sample standard errors, intervals and tests",
        "revision 2": "small-sample standard errors, intervals and tests",
    },
    "glmer": {
        "revision 1": "a laxer check of convergence",
        "revision 2": "no Hessian from 10,000 rows, if lme4 was 1.1-38 or later",
        "revision 3": "a Hessian at every size",
    },
}


def can_mix(method: str, first: Entry, second: Entry) -> bool:
    return _held(first) | _held(second) <= COMPATIBLE.get(method, {}).keys()


def mix(method: str, entry: dict[str, Any], added: Entry) -> bool:
    """Note in `entry` the revisions of fits that are added to it. True if any is new."""
    if _held(added) <= _held(entry) or not can_mix(method, entry, added):
        return False
    entry[MIXED_WITH] = sorted((_held(entry) | _held(added)) - {entry["source"]})
    return True


def on_resuming(method: str, entry: Entry, source: str) -> str:
    return (
        f"{method} has stored fits of {_described(method, _held(entry) - {source})}. They are kept, and any new ones "
        f"are of {_described(method, {source})}. --refit {method} makes them all again."
    )


def cautions(methods: Mapping[str, Entry]) -> Iterator[str]:
    """A sentence for each method whose fits are of more than one revision."""
    for method, entry in methods.items():
        if MIXED_WITH in entry:
            yield f"The fits of {method} mix {_described(method, _held(entry))}: --refit {method} makes them alike."


def _held(entry: Entry) -> set[str]:
    return {entry["source"], *entry.get(MIXED_WITH, ())}


def _described(method: str, sources: set[str]) -> str:
    known = COMPATIBLE.get(method, {})
    return " and ".join(source + (f" ({known[source]})" if source in known else "") for source in sorted(sources))
