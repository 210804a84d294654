"""From the calls of s() in a formula to the model's smooth terms."""

from collections.abc import Mapping

from hlik.errors import InputError
from hlik.formula.arguments import match_arguments
from hlik.formula.columns.matrix import MatrixPlan, Predictor
from hlik.formula.functions.smooth import SmoothBasis, s
from hlik.formula.notation.algebra import Formula, term_label
from hlik.formula.notation.syntax import Node
from hlik.terms import Smooth


def smooth_terms(
    formula: Formula, plan: MatrixPlan, predictors: Mapping[Node, Predictor], part: str, notes: list[str]
) -> tuple[Smooth, ...]:
    """Named as in mgcv: s(x), and s(x):armB for a level of `by`."""
    calls = [node for node, value in predictors.items() if isinstance(value, SmoothBasis)]
    for node in calls:
        _check_place(formula, node, part)
    found: list[Smooth] = []
    for (node, *_), (basis, *_), positions in plan.terms if calls else ():
        if not isinstance(basis, SmoothBasis):
            continue
        given = dict(zip(match_arguments(s, node.keywords).parameters, node.arguments, strict=True))
        name, width = f"s({given['x'].text})" + (f":{given['by'].text}" if "by" in given else ""), len(basis.penalties)
        for n, level in enumerate(basis.curves):
            found.append(Smooth(name + level, tuple(positions[n * width : (n + 1) * width]), basis.penalties))
        if basis.curves[0] and not any(
            set(given["by"].columns) <= set(own.columns) for own in predictors if own not in calls
        ):
            notes.append(
                f"The curves of {node.text} are centred, so its levels are taken to have the same mean. To let them "
                f"differ, add + {given['by'].text}."
            )
    names = [smooth.name for smooth in found]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"The formula has the smooth {twice} twice. Keep one.")
    return tuple(found)


def _check_place(formula: Formula, node: Node, part: str) -> None:
    if part:
        raise InputError(f"{node.text} cannot be in `{part}`: only the mean has smooth terms. Write ns(x, df = 3).")
    if not node.calls("s"):
        raise InputError(f"Cannot use {node.text}: s() must be a term by itself.")
    if bar := next((bar for bar in formula.bars if node in bar.effects.predictors), None):
        raise InputError(f"Cannot use {bar.text}: a smooth cannot be a random slope. Write (ns(x, df = 2) | g).")
    if term := next((term for term in formula.fixed.terms if node in term and len(term) > 1), None):
        raise InputError(
            f"Cannot use {term_label(term)}: a smooth is not part of an interaction. For a curve in each level of a "
            "factor f, write f + s(x, by = f)."
        )
