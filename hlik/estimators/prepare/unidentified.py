"""Why the data cannot identify a random term, in words.

The causes are tried from the narrowest: the random terms by themselves, then with the fixed terms, and then with the
residual. So nothing is blamed that the model would fail without.
"""

from dataclasses import replace

import numpy as np

from hlik.arrays import Floats, Integers, Mask
from hlik.core import tolerances
from hlik.terms import Term

LEAST_PART = 1e-3  # of a component in a unit combination that vanishes, for it to be a cause
LISTED_COLUMNS = 8
RESIDUAL = "the residual"


def reason(terms: tuple[Term, ...], owners: Integers, gram: Floats, without_fixed: Floats, residual: str) -> str:
    """`gram` holds the inner products of the variance components, of the terms in `owners` and then of any residual.

    `without_fixed` holds those of the terms before the projection off the fixed terms.
    """
    count = len(owners)

    def involved(products: Floats) -> list[int]:
        parts = np.linalg.norm(_null_space(products), axis=1)[:count]
        return list(dict.fromkeys(owners[parts > LEAST_PART].tolist()))

    if found := involved(without_fixed):
        return own_columns(terms[found[0]]) if len(found) == 1 else _alike(terms, found, owners, without_fixed, "")
    if (spanned := _is_zero(gram)[:count]).any():
        return _fitted_already(terms[owners[spanned.argmax()]])
    if found := involved(gram[:count, :count]):
        if len(found) == 1:
            return _fitted_already(terms[found[0]])
        return _alike(terms, found, owners, gram[:count, :count], ", once the fixed terms are allowed for")
    return _like_residual([terms[n] for n in involved(gram)], residual)


def repeated_column(term: Term, column: str, *, left_out: bool) -> str:
    where = ", once the rows that the fixed terms fit perfectly are left out" if left_out else ""
    # Independent effects may be identified though their columns are dependent, but one term cannot hold them.
    otherwise = ", or give it a term of its own" if term.covariance.is_independent and len(term.columns) > 1 else ""
    return (
        f"Cannot fit the term {_name(term)}: {column} is constant or a linear function of the term's earlier "
        f"columns{where}. Take it out of the term{otherwise}."
    )


def own_columns(term: Term) -> str:
    if term.levels_of and term.covariance.is_free:
        return (
            f"The data cannot identify {_name(term)}: some levels of {term.levels_of} never occur in the same level of "
            f"{term.factor!r}, so nothing shows how their effects are correlated. For a variance for each, write "
            f"diag(0 + {term.levels_of}|{term.factor}). For one variance, write (1|{term.factor}:{term.levels_of})."
        )
    parameters = "variances" if term.covariance.is_independent else "variances and correlations"
    return (
        f"The data cannot identify {_name(term)}: the columns vary too little within the levels of {term.factor!r} to "
        f"tell all the {parameters} apart. A slope needs a covariate that varies within levels."
    )


def _fitted_already(term: Term) -> str:
    if len(term.columns) == 1:
        return (
            f"The data cannot identify the term {term}: the fixed terms already fit each level of {term.factor!r} on "
            "its own, so nothing is left for a variance. Drop that term, or the fixed terms that tell its levels apart."
        )
    return (
        f"The data cannot identify the term {_name(term)}: the fixed terms already fit how some of its effects differ "
        f"between the levels of {term.factor!r}, so too little is left for all its variances. Drop those effects, or "
        "the fixed terms that fit them."
    )


def _alike(terms: tuple[Term, ...], found: list[int], owners: Integers, gram: Floats, proviso: str) -> str:
    """Of several terms that together have a combination of components that vanishes."""

    def rank(numbers: list[int]) -> int:
        own = np.isin(owners, numbers)
        return int(own.sum()) - _null_space(gram[np.ix_(own, own)]).shape[1]

    if len(found) == 2 and all(terms[n].Z is None for n in found):
        return (
            f"The grouping factors {' and '.join(repr(terms[n].factor) for n in found)} group the rows in the same "
            f"way{proviso}, so their variances cannot be told apart. Drop one of them."
        )
    start = f"The data cannot tell the variances of {_listed([terms[n] for n in found])} apart{proviso}"
    redundant = [n for n in found if rank([other for other in found if other != n]) == rank(found)]
    if len(redundant) != 1:
        return f"{start}, since they can act alike. Drop or simplify one."
    others = _listed([terms[n] for n in found if n not in redundant])
    return f"{start}: {_name(terms[redundant[0]])} is redundant, since {others} can take on its variance. Drop it."


def _like_residual(terms: list[Term], residual: str) -> str:
    if len(terms) == 1 and terms[0].Z is None:
        return (
            f"The grouping factor {terms[0].factor!r} has one row in each level, or no more than the fixed terms fit, "
            f"so it is the same as {residual}. Drop the term {terms[0]}."
        )
    factors = " or ".join(map(repr, dict.fromkeys(term.factor for term in terms)))
    advice = "Use a simpler term."
    if residual == RESIDUAL and (visits := next((term for term in terms if term.levels_of), None)):
        written = str(replace(visits, Z=np.empty((0, 2)), columns=("a", "b"), times=(), is_residual=True))
        advice = (
            f"For repeated measures (MMRM), make it the covariance of the residuals: write {written} with "
            "dispersion='~0'. Or use a simpler term."
        )
    return (
        f"The data cannot tell {_listed(terms)} from {residual}: a level of {factors} has too few rows for so many "
        f"effects. {advice}"
    )


def _is_zero(gram: Floats) -> Mask:
    return gram.diagonal() <= tolerances.SPANNED**2


def _null_space(gram: Floats) -> Floats:
    """In columns, the combinations of the components that vanish, after each is scaled to length 1."""
    scales = np.where(_is_zero(gram), 0.0, gram.diagonal().clip(tolerances.SPANNED**2) ** -0.5)
    values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
    return np.asarray(vectors[:, values <= 2 * tolerances.CONFOUNDED])  # the least is at most the pivot that failed


def _listed(terms: list[Term]) -> str:
    return " and ".join(map(_name, terms))


def _name(term: Term) -> str:
    if len(term.columns) <= LISTED_COLUMNS or term.times:
        return str(term)
    return str(replace(term, Z=np.empty((0, 4)), columns=(*term.columns[:2], "...", term.columns[-1])))
