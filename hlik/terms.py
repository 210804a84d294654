"""The terms that have a variance: a factor's random effects, and a smooth curve's penalized coefficients."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hlik.arrays import Floats, Integers, Mask
from hlik.checks import read_only_floats, refuse
from hlik.covariance import BY_NAME, Structure
from hlik.distributions import DISTRIBUTIONS, NORMAL
from hlik.errors import InputError, check_choice, did_you_mean
from hlik.families import Family
from hlik.features import Feature, structure_feature
from hlik.parameters import INTERCEPT as INTERCEPT
from hlik.parameters import PARTS, REAL, Kind, Pair, Parameter, in_part

WRITTEN_AS_BARS = ("scalar", "diagonal", "unstructured")  # a formula writes any other structure as name(x|g)
MAX_EFFECTS = 250  # of one term; a fit's work grows with their cube, or faster
MAX_PARAMETERS = 2_000  # variances and correlations of one term
# From either of these, a term whose levels have as many effects in all as there are rows is taken for a slip.
MANY_EFFECTS = 50
MANY_PARAMETERS = 500


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Term:
    """Each level of `factor` has one effect for each column of `Z`, and row i gains Z[i] · (its level's effects).

    `Term("patient")` is a random intercept, whose `Z` is None. `columns` names the columns of `Z`, with "(Intercept)"
    for a column of ones. `structure` is "scalar" for one column, and otherwise "unstructured" (the default: any
    covariance matrix) or "diagonal" (independent effects). Effects of separate terms are independent.

    `levels_of` names the categorical predictor whose levels the columns code, if that is all they do. Messages use it.
    `part` is "zero" or "dispersion" for a term of that predictor, and empty for one of the mean's.

    The structures of the manual, such as "ar1", take the columns in the order of the visits, and "ou" takes their
    `times`. With `is_residual`, the term is the covariance of a Gaussian model's residuals, and the columns mark each
    row's visit. `distribution` is "normal", or for an intercept "gamma", "beta" or "student_t".
    """

    factor: str
    Z: Floats | None
    columns: tuple[str, ...]
    structure: str
    levels_of: str = ""
    part: str = ""
    times: tuple[float, ...] = ()
    is_residual: bool = False
    distribution: str = NORMAL

    def __init__(
        self,
        factor: str,
        Z: ArrayLike | None = None,
        columns: Sequence[str] | None = None,
        structure: str = "unstructured",
        levels_of: str = "",
        part: str = "",
        times: Sequence[float] = (),
        is_residual: bool = False,
        distribution: str = NORMAL,
    ) -> None:
        check_choice("distribution of random effects", distribution, [NORMAL, *DISTRIBUTIONS])
        check_choice("covariance structure", structure, BY_NAME)
        if part:
            check_choice("part", part, PARTS)
        matrix = None if Z is None else read_only_floats(Z, f"Z of {factor!r}", dimensions=2)
        width = 1 if matrix is None else matrix.shape[1]
        if columns is None:
            columns = [INTERCEPT] if matrix is None else [f"z{j}" for j in range(width)]
        names = tuple(map(str, columns))
        if width == 0 or len(names) != width or len(set(names)) != width:
            raise InputError(f"The term of {factor!r} needs at least one column, and a different name for each.")
        if structure == "scalar" and width > 1:
            raise InputError(f"The term of {factor!r} has {width} columns, and a scalar term has one.")
        if names == (INTERCEPT,) and matrix is not None and np.all(matrix == 1):
            matrix = None
        if len(times) and (BY_NAME[structure].times is None or len(times) != width or not (np.diff(times) > 0).all()):
            raise InputError(f"The term of {factor!r} takes `times` only under ou: one for each column, ascending.")
        if distribution != NORMAL and (matrix is not None or part):
            raise InputError(f"Only a random intercept of the mean can have {distribution} effects.")
        values: dict[str, object] = {
            "factor": factor,
            "Z": matrix,
            "columns": names,
            "structure": structure if width > 1 else "scalar",
        }
        values |= {"levels_of": levels_of, "part": part, "times": tuple(map(float, times))}
        for field, value in (values | {"is_residual": is_residual, "distribution": distribution}).items():
            object.__setattr__(self, field, value)

    @cached_property
    def effects(self) -> tuple[str, ...]:
        """The name of each column's effect."""
        return tuple(in_part(self.part, effect_name(self.factor, column)) for column in self.columns)

    @property
    def covariance(self) -> type[Structure]:
        """All that is known of the structure."""
        return BY_NAME[self.structure].at(self.times)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that its structure leaves free, and then those of its distribution's shape."""
        shape = () if self.distribution == NORMAL else DISTRIBUTIONS[self.distribution].parameters(self.factor)
        return *_parameters(self.covariance, self.effects), *shape

    @property
    def is_patterned(self) -> bool:
        return self.structure not in WRITTEN_AS_BARS

    @property
    def is_by_visit(self) -> bool:
        """Whether its effects are those of a series of visits, and not slopes."""
        return self.is_residual or self.covariance.is_serial

    @property
    def correlated(self) -> Iterator[Pair]:
        """The pairs of effects whose correlation is not held at zero."""
        return combinations(() if self.covariance.is_independent else self.effects, 2)

    def __reduce__(self) -> tuple[type["Term"], tuple[object, ...]]:
        return Term, tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        given = [field.name for field in fields(self)[5:] if getattr(self, field.name) != field.default]
        others = "".join(f", {name}={getattr(self, name)!r}" for name in given)
        return f"Term({self.factor!r}, columns={self.columns}, structure={self.structure!r}{others})"

    def __str__(self) -> str:
        """In the notation of a formula."""
        slopes = [column for column in self.columns if column != INTERCEPT]
        if self.levels_of and INTERCEPT not in self.columns and (self.is_residual or self.is_patterned):
            slopes = [self.levels_of]
        left = " + ".join(["1" if INTERCEPT in self.columns else "0", *slopes])
        bar = f"({left} {'||' if self.structure == 'diagonal' else '|'} {self.factor})"
        return in_part(self.part, self.structure + bar if self.is_patterned else bar)


class Smooth(NamedTuple):
    """h gains −½ Σ penaltyⱼ βⱼ² / v over these columns, for a variance v that the restricted likelihood chooses.

    The columns should be orthogonal and of one size, so that the test of the term can work with the coefficients.
    """

    name: str
    columns: tuple[int, ...]  # of X
    penalties: tuple[float, ...]  # zero for a column of the straight line

    @property
    def penalized(self) -> list[int]:
        return [column for column, penalty in zip(self.columns, self.penalties, strict=True) if penalty]

    def without(self, column: int) -> "Smooth":
        """For an X that has lost this column."""
        pairs = zip(self.columns, self.penalties, strict=True)
        columns, penalties = zip(
            *((own - (own > column), penalty) for own, penalty in pairs if own != column), strict=True
        )
        return Smooth(self.name, columns, penalties)


def penalized_columns(smooths: Iterable[Smooth], width: int) -> Mask:
    found = np.zeros(width, dtype=bool)
    found[[column for smooth in smooths for column in smooth.penalized]] = True
    return found


def variance_parameters(
    terms: Sequence[Term], family: Family, parts: Mapping[str, Sequence[str]]
) -> tuple[Parameter, ...]:
    """All of a model's parameters but the mean's coefficients, in the order of the tables.

    `parts` names the columns of each other predictor, whose coefficients take the place of a parameter of the family.
    """
    found = [parameter for term in terms for parameter in term.parameters]
    if residual_term(terms) is None:
        found += [parameter for parameter in family.parameters if parameter.label not in parts]
    for part, names in parts.items():
        found += [Parameter(in_part(part, name), Kind.PART, f"{part} coefficient", REAL) for name in names]
    return tuple(sorted(found, key=lambda parameter: parameter.kind))


def residual_term(terms: Iterable[Term]) -> Term | None:
    return next((term for term in terms if term.is_residual), None)


def repeated_visit(Z: Floats, codes: Integers) -> int | None:
    """For a Z that marks each row's visit, a row whose level has that visit twice."""
    cells = codes.astype(np.int64) * Z.shape[1] + Z.argmax(axis=1)
    is_repeated = np.bincount(cells) > 1
    return int(is_repeated[cells].argmax()) if is_repeated.any() else None


def marks_visits(Z: Floats | None) -> bool:
    """Whether each row has a single 1, and zeros."""
    return Z is not None and Z.shape[1] > 1 and np.count_nonzero(Z) == len(Z) and bool((Z.sum(axis=1) == 1).all())


def add_random_effects(
    eta: Floats, terms: Iterable[Term], groups: Mapping[str, Integers], effects: Mapping[str, Floats]
) -> None:
    """η += Zu."""
    for term in terms:
        for j, effect in enumerate(term.effects):
            shift = effects[effect][groups[term.factor]]
            if term.Z is not None:
                shift *= term.Z[:, j]
            eta += shift


def structure_features(terms: Iterable[Term]) -> dict[Feature, str]:
    """As in `Model.features`. One effect has only a variance, whatever its term is called."""
    return {structure_feature(term.structure): term.factor for term in terms if len(term.columns) > 1}


@lru_cache(maxsize=256)
def _parameters(structure: type[Structure], effects: tuple[str, ...]) -> tuple[Parameter, ...]:
    return structure.parameters(effects)


def check_size(factor: str, width: int, structure: str, *, levels: int, rows: int, levels_of: str = "") -> None:
    """Refuse a term of `width` columns that is too large to fit. It needs no Z, so it can come before Z is made."""
    if width > MAX_EFFECTS and BY_NAME[structure].is_serial:
        raise InputError(
            f"The term {structure}() of {factor!r} has an effect for each of {width:,} visits or times, and the limit "
            f"is {MAX_EFFECTS}. Round the times, or count them from each group's first."
        )
    parameters, is_plain = BY_NAME[structure].count(width), structure in WRITTEN_AS_BARS
    if parameters > rows:
        problem = f"there are only {rows:,} rows"
    elif is_plain and (width >= MANY_EFFECTS or parameters >= MANY_PARAMETERS) and width * levels >= rows:
        problem = f"its {levels:,} levels would have {width * levels:,} effects in only {rows:,} rows"
    elif width > MAX_EFFECTS or parameters > MAX_PARAMETERS:
        problem = f"the limits are {MAX_EFFECTS} columns and {MAX_PARAMETERS:,} parameters"
    else:
        return
    kinds = "variances" if BY_NAME[structure].is_independent else "variances and correlations"
    name = levels_of or "id"
    raise InputError(
        f"A random term of {factor!r} has {width:,} columns, which need {parameters:,} {kinds}, and {problem}. Use a "
        f"simpler term. An identifier belongs on the right of a bar, as in (1|{name}) + (1|{factor})."
    )


def effect_name(factor: str, column: str) -> str:
    """An intercept is named after its factor, and a slope `column|factor`."""
    return factor if column == INTERCEPT else f"{column}|{factor}"


def checked_terms(
    terms: Sequence[Term] | None, groups: Mapping[str, ArrayLike], parts: Container[str], rows: int
) -> tuple[Term, ...]:
    """An intercept for each factor that `terms` does not mention, so that `replace(model, groups=...)` works."""
    given = list(terms or ())
    for term in given:
        if not isinstance(term, Term):
            raise InputError(f"`terms` must hold hlik.Term objects, not {type(term).__name__}.")
        if term.part and term.part not in parts:
            raise InputError(f"The term {term} belongs to a part that is not in `parts`.")
        if term.Z is None:
            continue
        if term.factor not in groups:
            raise InputError(f"The term {term} has no codes in `groups`. {did_you_mean(term.factor, groups)}")
        if len(term.Z) != rows:
            raise InputError(f"Z of the term {term} has {len(term.Z)} rows, but y has {rows}.")
        for effect, column in zip(term.effects, term.Z.T, strict=True):
            refuse(~np.isfinite(column), column, "Z", "is not a finite number", effect)
    ordered = [term for name in groups for term in [t for t in given if t.factor == name] or [Term(name)]]
    effects = [effect for term in ordered for effect in term.effects]
    if len(set(effects)) < len(effects):
        twice = next(effect for effect in effects if effects.count(effect) > 1)
        both = " and ".join(str(term) for term in ordered if twice in term.effects)
        raise InputError(
            f"The random effect {twice!r} is in both {both}, so its two variances cannot be told apart. Keep it in one "
            "term; `0 +` takes the intercept out of a term."
        )
    return tuple(ordered)


def checked_smooths(given: Sequence[Smooth], width: int) -> tuple[Smooth, ...]:
    free = set(range(width))
    for smooth in given:
        fits = isinstance(smooth, Smooth) and len(free.intersection(smooth.columns)) == len(smooth.penalties)
        if not (fits and smooth.penalized and all(0 <= penalty < np.inf for penalty in smooth.penalties)):
            raise InputError("Each of `smooths` needs columns of X of its own, with a penalty from 0 up for each.")
        free -= set(smooth.columns)
    return tuple(given)


def check_combination(terms: Sequence[Term], groups: Mapping[str, Integers], *, is_plain_gaussian: bool) -> None:
    """Of other distributions and correlated residuals with the rest of a model."""
    if any(term.distribution != NORMAL for term in terms):
        if any(term.part for term in terms):
            raise InputError("With `ranef_family`, neither `zero` nor `dispersion` can have random effects.")
        if residual_term(terms):
            raise InputError("Beside correlated residuals, the random effects are normal. Leave out `ranef_family`.")
    if (term := residual_term(terms)) is None:
        return
    if not is_plain_gaussian:
        raise InputError(
            "Correlated residuals (dispersion='~0') need the gaussian family with the identity link, and no "
            f"weights. Without that, {term} is a random term, which serves every family."
        )
    Z, is_alone = term.Z, sum(other.is_residual for other in terms) == 1
    if Z is None or not (is_alone and marks_visits(Z)) or repeated_visit(Z, groups[term.factor]) is not None:
        raise InputError(
            "One term can be the residual covariance. Its Z marks each row's visit, and a level of "
            f"{term.factor!r} can have a visit only once."
        )
