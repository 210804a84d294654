"""What a term's coefficients mean when it is part of an interaction: its effect where the other columns are zero."""

import numpy as np

from hlik.errors import InputError
from hlik.formula import Design
from hlik.formula.columns.labels import level_texts
from hlik.formula.notation.algebra import parse, term_label
from hlik.formula.notation.syntax import Node


def conditions(design: Design) -> dict[str, str]:
    """By term, where it is estimated, such as "arm = control". A term that is only averaged over others is absent."""
    terms = parse(design.formula).fixed.terms
    partners = {
        term_label(term): dict.fromkeys(
            node for larger in terms if set(term) < set(larger) for node in larger if node not in term
        )
        for term in terms
    }
    zeros = {node: _zero(design, node) for node in set().union(*partners.values())}
    texts = {term: ", ".join(filter(None, map(zeros.get, nodes))) for term, nodes in partners.items()}
    return {term: text for term, text in texts.items() if text}


def interaction_note(held: dict[str, str]) -> list[str]:
    """On these of the `conditions`."""
    if not held:
        return []
    places = "; ".join(f"{term} at {text}" for term, text in held.items())
    return [
        f"A term that is part of an interaction is estimated and tested at one value of the other variables, and not "
        f"on average: {places}. For the average, call term_tests(type=3) or means(), and centre a number."
    ]


def _zero(design: Design, node: Node) -> str:
    """Where a predictor's columns are all zero. Empty if that is the average over a factor's levels."""
    if node.text not in design.factor_levels:
        return f"{node.text} = 0"
    try:
        table = design.contrasts(node)
    except InputError:  # the typical values combine to a level that the data do not have
        return f"the reference level of {node.text}"
    if np.allclose(table.sum(axis=0), 0):
        return ""
    if len(references := np.flatnonzero(~table.any(axis=1))):
        return f"{node.text} = {level_texts(design.factor_levels[node.text])[references[0]]}"
    return f"contrasts of zero for {node.text}"
