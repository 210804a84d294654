"""The algebra of a model formula: its outcome, fixed terms, offsets and grouping factors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import NamedTuple

from hlik.errors import InputError
from hlik.formula.syntax import Node, parse_expression

MAX_COLUMNS = 2_000  # of the design matrix, and so also the most terms
MAX_OPERATIONS = 200  # chained in one expression
MAX_PRODUCTS = 1_000_000  # pairs of terms tried while expanding one formula
FACTOR_FUNCTIONS = ("factor", "as.factor", "as.character", "C", "relevel", "interaction")

Term = tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Formula:
    outcome: Node
    intercept: bool
    terms: tuple[Term, ...]  # in R's order: by degree, then as written
    offsets: tuple[Node, ...]
    groups: dict[str, Term]

    @cached_property
    def predictors(self) -> tuple[Node, ...]:
        """The different expressions that the fixed terms multiply together."""
        return tuple(dict.fromkeys(chain(*self.terms)))

    @property
    def expressions(self) -> tuple[Node, ...]:
        return (self.outcome, *self.predictors, *self.offsets, *chain(*self.groups.values()))


class Variables(NamedTuple):
    columns: tuple[str, ...]  # every column that the formula uses
    labels: tuple[str, ...]  # those used only to tell levels apart, which a file reader must not take for numbers


def variables(formula: str) -> Variables:
    """The columns that `formula` needs from a table."""
    parsed = parse(formula)
    values = {name for node in (parsed.outcome, *parsed.predictors, *parsed.offsets) for name in _value_columns(node)}
    values.update(name for node in chain(*parsed.groups.values()) for name in _value_columns(node, label=True))
    columns = columns_of(parsed.expressions)
    return Variables(columns, tuple(name for name in columns if name not in values))


def columns_of(nodes: Iterable[Node]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for node in nodes for name in node.columns))


def term_label(term: Term) -> str:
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
    if right.calls("|", "||"):
        raise InputError("A random intercept needs its own parentheses, as in: y ~ x + (1|patient)")
    expansion = _Expansion()
    outcome_term = expansion.variable(outcome)
    terms = sorted(expansion.expand(right, summand=True), key=int.bit_count)
    if outcome_term in terms:
        raise InputError(f"{outcome.text} is the outcome, so it cannot also be a predictor.")
    nodes = expansion.nodes
    return Formula(
        outcome,
        expansion.intercept,
        tuple(tuple(nodes[i] for i in range(term.bit_length()) if term >> i & 1) for term in terms),
        tuple(expansion.offsets.values()),
        dict(expansion.groups.values()),
    )


class _Expansion:
    """Wilkinson–Rogers notation. A term is a set of variables, held as a bit for each in order of appearance."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.bits: dict[str, int] = {}
        self.intercept = True
        self.offsets: dict[str, Node] = {}
        self.groups: dict[frozenset[str], tuple[str, Term]] = {}
        self.products = 0

    def expand(self, node: Node, *, summand: bool = False, added: bool = True) -> list[int]:
        """The terms of `node`. Only a `summand` of the whole formula can be an offset or a random intercept."""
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
                removed = set(self.expand(right, added=not added))
                terms = [term for term in terms if term not in removed]
            elif operator == "^":
                terms = self.power(terms, right)
            else:
                terms = self.combine(operator, terms, self.expand(right, added=added))
        return terms

    def operand(self, node: Node, summand: bool, added: bool) -> list[int]:
        if node.kind == "constant" and node.value in (0, 1):
            self.intercept = added == bool(node.value)
        elif node.calls("-"):
            self.expand(node.arguments[0], added=not added)
        elif node.calls("(", "+"):
            return self.expand(node.arguments[0], summand=summand, added=added)
        elif not node.calls("offset", "|", "||"):
            return [self.variable(node)]
        elif not summand:
            slopes = "" if node.calls("offset") else " Random slopes are not supported yet."
            raise InputError(f"{node.text} can only be added to a formula with +.{slopes}")
        elif node.calls("offset"):
            if len(node.arguments) != 1:
                raise InputError(f"{node.text} must have one argument, as in offset(log(days)).")
            self.offsets[node.text] = _checked(node.arguments[0])
        else:
            self.random_intercept(node)
        return []

    def variable(self, node: Node) -> int:
        if node.text not in self.bits:
            self.bits[node.text] = 1 << len(self.nodes)
            self.nodes.append(_checked(node))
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

    def random_intercept(self, bar: Node) -> None:
        effect, grouping = bar.arguments
        if effect.columns:
            raise InputError(
                f"Random slopes are not supported yet: ({bar.text}). "
                f"Only random intercepts are, such as (1 | {grouping.text})."
            )
        if effect.text not in ("1", "(1)"):
            raise InputError(f"Write the random intercept ({bar.text}) as (1 | {grouping.text}).")
        for name, parts in _groupings(_checked(grouping)):
            self.groups.setdefault(frozenset(part.text for part in parts), (name, parts))


def _groupings(node: Node) -> list[tuple[str, Term]]:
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
    for argument in node.arguments:
        yield from _value_columns(argument, label=node.calls(*FACTOR_FUNCTIONS))
