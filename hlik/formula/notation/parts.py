"""The formulas of the predictors beside the mean's. Each has only a right side, and shares the model's outcome."""

from hlik.errors import InputError
from hlik.formula.notation.algebra import parse
from hlik.formula.notation.syntax import parse_expression
from hlik.formula.notation.update import updated
from hlik.parameters import DISPERSION, ZERO


def part_formulas(formula: str, zero: str | None = None, dispersion: str | None = None) -> dict[str, str]:
    """Those that are given, each with the outcome on its left. As in glmmTMB, "~0" asks for no such part."""
    given = {name: text for name, text in {ZERO: zero, DISPERSION: dispersion}.items() if text is not None}
    whole = {name: _whole(formula, name, text) for name, text in given.items()}
    return {name: text for name, text in whole.items() if not _is_empty(text)}


def lacks_residual(formula: str, dispersion: str | None) -> bool:
    """Whether dispersion="~0" leaves the residual to a random term."""
    return dispersion is not None and _is_empty(_whole(formula, DISPERSION, dispersion))


def right_side(formula: str) -> str:
    """The inverse of `part_formulas`, for one of them."""
    return formula.removeprefix(parse(formula).outcome.text).strip()


def _whole(formula: str, name: str, text: str) -> str:
    """A dot stands for the mean's terms, but not for its offsets."""
    if not (isinstance(text, str) and text.lstrip().startswith("~")):
        raise InputError(f"`{name}` must be a formula with no left side, such as '~ 1' or '~ age', not {text!r:.80}.")
    mean = parse(formula)
    whole = f"{mean.outcome.text} {text.strip()}"
    try:
        if "." in parse_expression(whole).columns:
            whole = updated(formula, " - ".join([text, *(f"offset({node.text})" for node in mean.offsets)]))
        parse(whole)
    except InputError as error:
        raise InputError(f"In `{name}`: {error}") from None
    return whole


def _is_empty(formula: str) -> bool:
    parsed = parse(formula)
    return not (parsed.fixed.intercept or parsed.fixed.terms or parsed.bars or parsed.offsets)
