"""A formula that is written as a change to another, with a dot for each side of the old one, as in R's update()."""

from collections.abc import Iterator

from hlik.errors import InputError, did_you_mean
from hlik.formula.notation.algebra import is_bar, parse, term_label
from hlik.formula.notation.syntax import Node, parse_expression, replace_dots


def updated(old: str, change: str) -> str:
    """With the fixed terms written out. A change may leave out its left side."""
    if not isinstance(change, str):
        raise InputError(f"The change must be text such as '. ~ . - age', not {type(change).__name__}.")
    old_left, old_right = parse_expression(old).arguments
    root = parse_expression(f". {change}" if change.lstrip().startswith("~") else change)
    if not root.calls("~"):
        raise InputError("A formula has one ~, between the outcome and the terms.")
    left, right = root.arguments
    # Random terms and offsets can only be added and taken out. The dot brings them along, and stands for the rest.
    specials = {_key(node): node.text for _, node in _summands(old_right) if _is_special(node) and "." in right.columns}
    rest = []
    for sign, node in _summands(right):
        if not _is_special(node):
            rest.append(f"{sign} {node.text}")
        elif sign == "+":
            specials[_key(node)] = node.text
        elif specials.pop(_key(node), None) is None:
            hint = did_you_mean(node.text, specials.values()) if specials else ""
            raise InputError(f"The formula has no {node.text} to take out. {hint}".strip())
    outcome, before = replace_dots(left.text, old_left.text), _fixed_part(old)
    new = f"{outcome} ~ {replace_dots(' '.join(rest).removeprefix('+ '), f'({before})') or '1'}"
    if idle := parse(new).idle:
        hint = did_you_mean(term_label(idle[0]), before.split(" + "))
        raise InputError(f"The formula has no term {term_label(idle[0])} to take out. {hint}")
    fixed = _fixed_part(new)
    return f"{outcome} ~ {' + '.join([fixed] * (fixed != '1' or not specials) + list(specials.values()))}"


def _fixed_part(formula: str) -> str:
    fixed = parse(formula).fixed
    return " + ".join(["0"] * (not fixed.intercept) + list(map(term_label, fixed.terms))) or "1"


def _summands(node: Node, sign: str = "+") -> Iterator[tuple[str, Node]]:
    later = []
    while node.calls("+", "-") and len(node.arguments) == 2:  # a loop, as a long sum is a deep tree
        later.append((sign if node.name == "+" else "+-"[sign == "+"], node.arguments[1]))
        node = node.arguments[0]
    for own, part in [(sign, node), *reversed(later)]:
        inner = list(_summands(part.arguments[0], own)) if part.calls("(") and not _is_special(part) else []
        yield from inner if any(_is_special(found) for _, found in inner) else [(own, part)]


def _is_special(node: Node) -> bool:
    return _is_special(node.arguments[0]) if node.calls("(") else node.calls("offset") or is_bar(node)


def _key(node: Node) -> str:
    """(1 + x | g) is (x | g)."""
    return _key(node.arguments[0]) if node.calls("(") else node.text.removeprefix("1 + ")
