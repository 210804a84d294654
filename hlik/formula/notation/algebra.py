"""The algebra of a model formula: its outcome, fixed terms, offsets and random effects."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import NamedTuple

from hlik.covariance import BY_HOM, BY_NAME
from hlik.errors import InputError
from hlik.formula.notation.syntax import Node, parse_expression
from hlik.terms import WRITTEN_AS_BARS

MAX_COLUMNS = 2_000  # of the design matrix, and so also the most terms
MAX_OPERATIONS = 200  # chained in one expression
MAX_PRODUCTS = 1_000_000  # pairs of terms tried while expanding one formula
FACTOR_FUNCTIONS = {"factor", "as.factor", "ordered", "as.ordered", "as.character", "C", "relevel", "droplevels"}
FACTOR_FUNCTIONS |= {"interaction", "paste", "paste0", "dummy"}
PLAIN_FUNCTIONS = {"us": "|", "diag": "diagonal"}  # as in glmmTMB

FormulaTerm = tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class TermList:
    """What gives one matrix its columns: the fixed part of a formula, or the left of a bar."""

    intercept: bool
    terms: tuple[FormulaTerm, ...]  # in R's order: by degree, then as written

    @cached_property
    def predictors(self) -> tuple[Node, ...]:
        """The different expressions that the terms multiply together."""
        return tuple(dict.fromkeys(chain(*self.terms)))


class Bar(NamedTuple):
    """(effects | factor). A nested grouping such as a/b gives one for each of its factors."""

    factor: str
    effects: TermList
    kind: str  # "|", "||", or the name of a structure
    text: str


@dataclass(frozen=True, eq=False)
class Formula:
    outcome: Node
    fixed: TermList
    offsets: tuple[Node, ...]
    groups: dict[str, FormulaTerm]
    bars: tuple[Bar, ...]  # in the order of `groups`
    specials: tuple[Node, ...]  # the calls of offset(), and of structures such as us()
    idle: tuple[FormulaTerm, ...]  # terms that are taken out with -, though they are not there

    @cached_property
    def predictors(self) -> tuple[Node, ...]:
        """Those of the fixed terms, and then those of the random slopes."""
        return tuple(dict.fromkeys(chain(self.fixed.predictors, *(bar.effects.predictors for bar in self.bars))))

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """The data columns in the predictors and offsets."""
        return columns_of((*self.predictors, *self.offsets))

    @cached_property
    def fixed_labels(self) -> frozenset[str]:
        """The columns that some fixed term reads as labels, even if they hold numbers."""
        predictors = self.fixed.predictors
        return frozenset(name for node in predictors for name in set(node.columns) - set(_value_columns(node)))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return columns_of((self.outcome, *self.predictors, *self.offsets, *chain(*self.groups.values())))


class Variables(NamedTuple):
    columns: tuple[str, ...]  # every column that the formula uses
    labels: tuple[str, ...]  # those used only to tell levels apart, which a file reader must not take for numbers


def variables(formula: str, *others: str) -> Variables:
    """The columns that the formulas need from a table."""
    columns: dict[str, None] = {}
    values: set[str] = set()
    for parsed in map(parse, (formula, *others)):
        columns |= dict.fromkeys(parsed.columns)
        values.update(*map(_value_columns, (parsed.outcome, *parsed.predictors, *parsed.offsets)))
        values.update(name for node in chain(*parsed.groups.values()) for name in _value_columns(node, label=True))
    return Variables(tuple(columns), tuple(name for name in columns if name not in values))


def columns_of(nodes: Iterable[Node]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for node in nodes for name in node.columns))


def term_label(term: FormulaTerm) -> str:
    return ":".join(node.text for node in term)


def parse(formula: str) -> Formula:
    if not isinstance(formula, str):
        raise InputError(f'The formula must be text such as "died ~ age + (1|patient)", not {type(formula).__name__}.')
    return _parse(formula)


@lru_cache(maxsize=64)
def _parse(formula: str) -> Formula:
    root = parse_expression(formula)
    if not root.calls("~") or root.arguments[0].calls("~"):
        raise InputError("A formula has one ~, between the outcome and the terms.")
    outcome, right = root.arguments
    if right.calls("|", "||") and right.arguments[0].calls("+", "-", "*", "|", "||"):
        # R reads y ~ x + 1|g as y ~ (x + 1|g), with no fixed x, which is seldom what its writer meant.
        raise InputError("A random effect needs its own parentheses, as in: y ~ x + (1|patient)")
    expansion = _Expansion({})
    expansion.variable(outcome)
    fixed = expansion.term_list(right, summand=True)
    groups = dict(expansion.groups.values())
    bars = tuple(bar for name in groups for bar in expansion.bars.values() if bar.factor == name)
    if any((outcome,) in part.terms for part in (fixed, *(bar.effects for bar in bars))):
        raise InputError(f"{outcome.text} is the outcome, so it cannot also be a predictor.")
    return Formula(
        outcome=outcome,
        fixed=fixed,
        offsets=tuple(expansion.offsets.values()),
        groups=groups,
        bars=bars,
        specials=tuple(expansion.specials),
        idle=tuple(expansion.idle),
    )


class _Expansion:
    """Wilkinson–Rogers notation. A term is a set of variables, held as a bit for each in order of appearance."""

    def __init__(self, known: dict[str, Node]) -> None:
        self.known = known  # one node for each expression of the whole formula, so that it is evaluated once
        self.nodes: list[Node] = []
        self.bits: dict[str, int] = {}
        self.intercept = True
        self.offsets: dict[str, Node] = {}
        self.groups: dict[frozenset[str], tuple[str, FormulaTerm]] = {}
        self.bars: dict[object, Bar] = {}
        self.specials: list[Node] = []
        self.idle: list[FormulaTerm] = []
        self.products = 0

    def term_list(self, node: Node, *, summand: bool = False) -> TermList:
        terms = sorted(self.expand(node, summand=summand), key=int.bit_count)
        return TermList(self.intercept, tuple(map(self.term, terms)))

    def term(self, bits: int) -> FormulaTerm:
        return tuple(self.nodes[i] for i in range(bits.bit_length()) if bits >> i & 1)

    def expand(self, node: Node, *, summand: bool = False, added: bool = True) -> list[int]:
        """The terms of `node`. Only a `summand` of the whole formula can be an offset or a random effect."""
        steps = []
        while node.calls("+", "-", "*", ":", "/", "^", "%in%") and len(node.arguments) == 2:
            steps.append((node.name, node.arguments[1], summand))  # a loop, as a long sum is a deep tree
            summand = summand and node.calls("+", "-")
            node = node.arguments[0]
        terms = self.operand(node, summand, added)
        for operator, right, in_sum in reversed(steps):
            if operator == "+":
                terms = _distinct(terms + self.expand(right, summand=in_sum, added=added))
            elif operator == "-":
                terms = self.without(terms, self.expand(right, added=not added))
            elif operator == "^":
                terms = self.power(terms, right)
            else:
                terms = self.combine(operator, terms, self.expand(right, added=added))
        return terms

    def operand(self, node: Node, summand: bool, added: bool) -> list[int]:
        if node.kind == "constant" and node.value in (0, 1):
            self.intercept = added == bool(node.value)
        elif node.calls("-"):
            return self.without([], self.expand(node.arguments[0], added=not added))
        elif node.calls("(", "+"):
            return self.expand(node.arguments[0], summand=summand, added=added)
        elif not (node.calls("offset") or is_bar(node)):
            return [self.variable(node)]
        elif not summand:
            slopes = "" if node.calls("offset") else " A random slope is written (x|patient)."
            raise InputError(f"{node.text} can only be added to a formula with +.{slopes}")
        elif node.calls("offset"):
            if len(node.arguments) != 1:
                raise InputError(f"{node.text} must have one argument, as in offset(log(days)).")
            self.specials.append(node)
            self.offsets[node.text] = _checked(node.arguments[0])
        else:
            self.random_effects(node)
        return []

    def without(self, terms: list[int], removed: list[int]) -> list[int]:
        unwanted = set(removed)
        if unwanted.isdisjoint(terms):
            self.idle += map(self.term, removed)
        return [term for term in terms if term not in unwanted]

    def variable(self, node: Node) -> int:
        if node.text not in self.bits:
            self.bits[node.text] = 1 << len(self.nodes)
            self.nodes.append(self.known.setdefault(node.text, _checked(node)))
        return self.bits[node.text]

    def combine(self, operator: str, left: list[int], right: list[int]) -> list[int]:
        if not left or not right:
            raise InputError(f"In a formula {operator} joins terms, not numbers. Put arithmetic inside I().")
        if operator == ":":
            return self.product(left, right)
        if operator == "*":
            return _distinct(left + right + self.product(left, right))
        if operator == "/":
            return _distinct(left + self.product([_union(left)], right))
        return self.product(left, [_union(right)])

    def power(self, terms: list[int], exponent: Node) -> list[int]:
        if not isinstance(exponent.value, float) or exponent.value < 1 or not exponent.value.is_integer():
            raise InputError(f"The power {exponent.text} of terms must be a whole number. Put arithmetic inside I().")
        if len(terms) == 1:  # R reads x^2 as x, which is never what its writer meant
            name = self.nodes[terms[0].bit_length() - 1].text
            raise InputError(f"In a formula ^ crosses terms. For a power, write I({name}^{exponent.text}).")
        crossed = terms
        for _ in range(min(int(exponent.value), len(terms)) - 1):
            crossed = self.product(terms, crossed)
        return crossed

    def product(self, left: list[int], right: list[int]) -> list[int]:
        self.products += len(left) * len(right)
        if self.products > MAX_PRODUCTS:
            raise InputError(f"The formula expands to too many terms. The limit is {MAX_COLUMNS:,}.")
        return _distinct(a | b for a in left for b in right)

    def random_effects(self, node: Node) -> None:
        kind, text = node.name, f"({node.text})"
        if not node.calls("|", "||"):
            if node.name not in (functions := _structure_functions()) or not node.arguments[0].calls("|"):
                raise InputError(
                    f"Cannot use {node.text}. A term's covariance is unstructured, as in (x|g), or diagonal, as in "
                    f"(x||g). Or one of these encloses a single bar: {', '.join(functions)}."
                )
            self.specials.append(node)
            kind, text, node = _with_hom(node, functions[node.name]), node.text, node.arguments[0]
        left, grouping = node.arguments
        expansion = _Expansion(self.known)
        effects = expansion.term_list(left)
        self.idle += expansion.idle
        if kind in BY_NAME and BY_NAME[kind].is_serial:
            effects = _visits(text, kind, effects)
        if not effects.terms and not effects.intercept:
            raise InputError(f"{text} has no effect in it. A random intercept is written (1 | {grouping.text}).")
        for written, parts in _groupings(_checked(grouping)):
            name, _ = self.groups.setdefault(frozenset(part.text for part in parts), (written, parts))
            same = name, effects.intercept, effects.terms, kind if effects.terms else "|"
            self.bars.setdefault(same, Bar(name, effects, kind, text))


def _structure_functions() -> dict[str, str]:
    """The `Bar.kind` of each function that may enclose a bar."""
    return PLAIN_FUNCTIONS | {name: name for name in BY_NAME if name not in WRITTEN_AS_BARS}


def _with_hom(node: Node, kind: str) -> str:
    """As in lme4, hom = TRUE asks for one SD, and hom = FALSE for one for each effect."""
    given = [argument for keyword, argument in zip(node.keywords, node.arguments, strict=True) if keyword == "hom"]
    if not given or given[0].kind != "constant" or given[0].value not in (0, 1):
        return kind  # `check_specials` refuses any other argument
    wanted = bool(given[0].value)
    chosen = next((pair[wanted] for pair in BY_HOM if kind in pair), kind)
    has_one_sd = getattr(BY_NAME.get(chosen), "has_one_sd", False)
    if has_one_sd != wanted or (chosen != kind and kind.startswith(("hom", "het"))):
        raise InputError(
            f"Cannot use {node.text}: {node.name}() has {'an SD for each effect' if wanted else 'one SD'}."
        )
    return chosen


def _visits(text: str, kind: str, effects: TermList) -> TermList:
    """A structure that depends on the order of its effects has one for each value of a single variable."""
    takes_times = BY_NAME[kind].times is not None
    if len(effects.predictors) != 1 or (effects.intercept and not takes_times):
        example, each = ("time", "time") if takes_times else ("0 + visit", "visit, and no intercept")
        raise InputError(f"Cannot use {text}: it has one effect for each {each}. Write it as {kind}({example}|id).")
    return TermList(False, effects.terms)


def is_bar(node: Node) -> bool:
    """Whether this is x | g, x || g, or a covariance structure such as diag(x | g) or ar1(x | g)."""
    if node.calls(*_structure_functions(), "gau", "mat", "rr", "propto"):
        return len(node.arguments) > 0 and node.arguments[0].calls("|", "||")
    return node.calls("|", "||")


def _groupings(node: Node) -> list[tuple[str, FormulaTerm]]:
    """The grouping factors to the right of a bar, innermost first and named as lme4 does: a/b is b:a and a."""
    if node.calls("("):
        return _groupings(node.arguments[0])
    if node.calls("+", "-", "*", "^", "|", "%in%"):
        raise InputError(f"Cannot group by {node.text}. Write (1|a) + (1|b) to cross factors, or (1|a/b) to nest them.")
    if not node.calls("/", ":"):
        return [(node.name if node.kind == "column" else node.text, (_checked(node),))]
    left, right = map(_groupings, node.arguments)
    (outer, outer_parts), (inner, inner_parts) = left[0], right[0]
    if len(right) > 1 or (node.calls(":") and len(left) > 1):
        raise InputError(f"Cannot group by {node.text}. Write nested factors from the outside in, as in (1|a/b/c).")
    if node.calls(":"):
        return [(f"{outer}:{inner}", outer_parts + inner_parts)]
    return [(f"{inner}:({outer})" if len(left) > 1 else f"{inner}:{outer}", inner_parts + outer_parts), *left]


def _checked(node: Node) -> Node:
    if node.depth > MAX_OPERATIONS:
        raise InputError(f"An expression in the formula chains more than {MAX_OPERATIONS} operations, the limit.")
    if "." in node.columns:
        raise InputError("A formula cannot use '.' for all other columns. Name the ones that it needs.")
    if not node.columns:
        raise InputError(f"{node.text} in the formula uses no column. Put arithmetic in I(), and names in backticks.")
    return node


def _distinct(terms: Iterable[int]) -> list[int]:
    distinct = list(dict.fromkeys(terms))
    if len(distinct) > MAX_COLUMNS:
        raise InputError(f"The formula expands to too many terms. The limit is {MAX_COLUMNS:,}.")
    return distinct


def _union(terms: list[int]) -> int:
    union = 0
    for term in terms:
        union |= term
    return union


def _value_columns(node: Node, *, label: bool = False) -> Iterator[str]:
    if node.kind == "column" and not label:
        yield node.name
    for j, argument in enumerate(node.arguments):
        yield from _value_columns(argument, label=node.calls(*FACTOR_FUNCTIONS) or _groups_ave(node, j))


def _groups_ave(node: Node, position: int) -> bool:
    """Whether that argument is a grouping of ave(x, g, ...)."""
    if not node.calls("ave") or node.keywords[position]:
        return False
    return "x" in node.keywords or "" in node.keywords[:position]
