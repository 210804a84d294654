"""Match a call's arguments to its function's parameters, and refuse any that would have no effect.

The refusals are for a formula that is to be fitted. A saved fit goes on predicting from the formula that it has.
"""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hlik.errors import ArgumentError, InputError
from hlik.formula.columns.contrasts import ORDERED, Contrasts
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.labels import as_levels, match
from hlik.formula.columns.values import Value, as_factor, is_logical
from hlik.formula.notation.algebra import Formula
from hlik.formula.notation.syntax import Node

SUPPLIED = ("learn", "names")  # a first parameter that the evaluator fills
FLAGS = ("intercept", "raw", "ordered", "ordered_result", "right", "include_lowest", "drop", "byrow", "na_rm")
_R_NAMES = {"boundary_knots": "Boundary.knots", "fun": "FUN", "levels_to_keep": "levelsToKeep"}
_R_NAMES |= {"ordered_result": "ordered_result"}


class Matched(NamedTuple):
    supplied: str  # one of SUPPLIED, or nothing
    parameters: tuple[str, ...]  # of each argument; empty for those that go to *args, which R writes as ...
    leading: tuple[str, ...]  # the parameters before *args, if there is one
    abbreviated: tuple[str, ...]  # parameters after *args, which R matches only in full


@lru_cache(maxsize=1024)
def match_arguments(function: Callable[..., Value], written: tuple[str, ...]) -> Matched:
    """As in R: names, which may be abbreviated, go first. The others fill the remaining parameters in order."""
    signature = inspect.signature(function)
    kinds = {name: parameter.kind for name, parameter in signature.parameters.items()}
    supplied = next((name for name in list(kinds)[:1] if name in SUPPLIED), "")
    names = [name for name, kind in kinds.items() if name != supplied and kind != inspect.Parameter.VAR_POSITIONAL]
    takes = f"It takes {', '.join(map(_r_name, names)) or 'none by name'}"
    has_dots = inspect.Parameter.VAR_POSITIONAL in kinds.values()
    parameters, abbreviated = [], []
    for keyword in [""] * len(written) if supplied == "names" else written:
        start = re.sub(r"\.|(?<=[a-z])(?=[A-Z])", "_", keyword).lower()
        candidates = [start] if start in ("", *names) else [name for name in names if name.startswith(start)]
        if len(candidates) != 1:
            raise ArgumentError(f"it has no argument `{keyword}`. {takes}")
        parameters += candidates
        if has_dots and candidates != [start]:
            abbreviated += candidates
    positional = [name for name in names if kinds[name] != inspect.Parameter.KEYWORD_ONLY]
    free = [name for name in positional if name not in parameters]
    if not has_dots and parameters.count("") > len(free):
        raise ArgumentError(f"it has too many arguments without a name. {takes}")
    parameters = [name or (free.pop(0) if free else "") for name in parameters]
    named = [name for name in parameters if name]
    if len(set(named)) < len(named):
        raise ArgumentError("an argument is given twice")
    for name in names:
        if name not in named and signature.parameters[name].default is inspect.Parameter.empty:
            raise ArgumentError(f"it needs the argument `{_r_name(name)}`")
    return Matched(supplied, tuple(parameters), tuple(positional) if has_dots else (), tuple(abbreviated))


def check_call(node: Node, matched: Matched, values: Sequence[Value]) -> None:
    given = dict(zip(matched.parameters, values, strict=True))
    for name in matched.abbreviated:
        if name != "degree":  # R finds that of poly() under any name
            raise ArgumentError(f"`{_r_name(name)}` must be written in full, or R takes it for one more column")
    for name, value in given.items():
        if name in FLAGS and not (isinstance(value, tuple) and value in ((0,), (1,))):
            raise ArgumentError(f"`{_r_name(name)}` must be TRUE or FALSE")
    for value in values:
        if isinstance(value, Factor) and value.contrasts not in (None, ORDERED) and not node.calls("I"):
            raise ArgumentError("it would lose the contrasts. Put C() around the whole expression")
    if problem := _misuse(node, matched, values, given):
        raise ArgumentError(problem)


def check_specials(formula: Formula) -> None:
    """The arguments of offset() and of the structures, which the formula's algebra reads."""
    for node in formula.specials:
        first, *others = zip(node.keywords, node.arguments, strict=True)
        if not ("object" if node.calls("offset") else "").startswith(first[0]):
            raise InputError(f"Cannot use {node.text}: it has no argument `{first[0]}`.")
        for keyword, argument in others:
            if keyword != "hom" or argument.kind != "constant" or argument.value not in (0, 1) or len(others) > 1:
                raise InputError(
                    f"Cannot use {node.text}: it takes a term such as x | g, and then only hom = TRUE or FALSE."
                )


def _misuse(node: Node, matched: Matched, values: Sequence[Value], given: Mapping[str, Value]) -> str:
    """What one function would ignore, or read otherwise than R does."""
    x, contr, ref = given.get("x"), given.get("contr"), given.get("ref")
    if node.calls("seq") and "by" in given and "length_out" in given:
        return "it takes `by` or `length.out`, not both"
    if node.calls("droplevels") and len(values) > 1:
        return "it takes only the factor. To leave levels out, leave their rows out of the table"
    if node.calls("relevel") and isinstance(x, Factor) and x.contrasts is ORDERED:
        return "an ordered factor has no reference level"
    if ref is not None and is_logical(ref):
        return 'a label needs quotes, as in ref = "TRUE"'
    if node.calls("cut") and _is_false(given.get("labels")) and given.get("ordered_result") == (1,):
        return "labels = FALSE gives numbers, not an ordered factor"
    if node.calls("poly", "polym"):
        dots = [value for name, value in zip(matched.parameters, values, strict=True) if not name]
        if len(dots) == 2 and all(isinstance(value, tuple) for value in dots):
            return "" if is_logical(dots[1]) and "raw" not in given else "it takes one degree, and `raw` by name"
    if isinstance(contr, Contrasts) and (("base" in given and contr.base != 1) or ("scores" in given and contr.scores)):
        return "an argument of the contrasts is given twice"
    if node.calls("dummy") and _may_be_positions(given["f"], given.get("levels_to_keep")):
        return "lme4 takes a number for a level's position. Put the label in quotes"
    return ""


def _is_false(value: Value | None) -> bool:
    return isinstance(value, tuple) and len(value) == 1 and value[0] is False


def _may_be_positions(f: Value, kept: Value | None) -> bool:
    """Whether some numbers would pick other levels as positions than they do as labels."""
    if not isinstance(kept, tuple) or not all(isinstance(item, float) for item in kept):
        return False
    levels = as_factor(f).levels
    positions = np.array(kept) - 1
    return bool(np.isin(positions, range(len(levels))).all() and (match(as_levels(kept), levels) != positions).any())


def _r_name(parameter: str) -> str:
    return _R_NAMES.get(parameter) or parameter.strip("_").replace("_", ".")
