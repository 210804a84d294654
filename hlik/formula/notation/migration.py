"""Designs of earlier format versions."""

from dataclasses import replace
from typing import Any

from hlik.distributions import NORMAL
from hlik.formula.notation.syntax import Node
from hlik.terms import INTERCEPT


def migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """The stored design in the current format."""
    version = stored["format_version"]
    if version < 2:  # no weights, and a random intercept for each grouping factor
        factors = list(stored["groupings"])
        stored = stored | {
            "random_terms": [{"factor": name, "columns": [INTERCEPT], "structure": "scalar"} for name in factors],
            "effect_variables": {name: [] for name in factors},
            "weights": None,
        }
    if version < 3:  # no ave()
        stored = stored | {"group_values": {}, "notation": 1}
    if version < 4:
        stored = stored | {"codings": {}}
    if version < 5:
        stored = stored | {"parts": {}, "categories": [], "cuts": []}
    if version < 6:
        added = {"levels_of": "", "times": [], "is_residual": False, "distribution": NORMAL}
        stored = stored | {"smooths": [], "random_terms": [term | added for term in stored["random_terms"]]}
    return stored


def in_current_notation(node: Node) -> Node:
    """An expression of notation 1 with the meaning that it was fitted with. Its text, which names columns, stays.

    There, C() read a vector as `levels` and its third argument as `labels`, and no function kept a factor ordered.
    """
    if node.kind != "call":
        return node
    arguments = [in_current_notation(argument) for argument in node.arguments]
    keywords = list(node.keywords)
    if node.calls("C"):
        named = {name: j for j, key in enumerate(keywords) for name in ("x", "contr") if key and name.startswith(key)}
        free = [name for name in ("x", "contr", "labels") if name not in named]
        keywords = [next((name for name in named if named[name] == j), key) for j, key in enumerate(keywords)]
        keywords = [key or (free.pop(0) if free else "") for key in keywords]
        if "contr" in keywords and _is_vector(arguments[keywords.index("contr")]):
            keywords[keywords.index("contr")] = "levels"
        if "contr" not in keywords:
            arguments.append(Node("constant", "treatment", value="treatment"))
            keywords.append("contr")
    elif node.calls("factor", "as.factor", "droplevels") and not any(key.startswith("o") for key in keywords):
        arguments.append(Node("constant", "FALSE", value=False))
        keywords.append("ordered")
    return replace(node, arguments=tuple(arguments), keywords=tuple(keywords))


def _is_vector(node: Node) -> bool:
    if node.calls("(", "I") or (node.calls("c") and len(node.arguments) == 1):
        return any(map(_is_vector, node.arguments))
    return node.kind == "call" and not node.name.startswith("contr.")
