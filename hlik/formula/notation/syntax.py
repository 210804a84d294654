"""R's expression syntax: from text to a tree whose nodes print as R prints them."""

import math
import re
from dataclasses import dataclass
from typing import Literal, NamedTuple, NoReturn

from hlik.errors import InputError

Scalar = bool | int | float | str

MAX_CHARACTERS = 50_000
MAX_NESTING = 50

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
      | (?:(?:splines|stats|base|lme4|survival)::)?(?P<name>{_NAME})
      | `(?P<quoted>(?:[^`\\]|\\.)+)`
      | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<symbol>%in%|%/%|%%|\*\*|\|\||[<>=!]=|[-+*/^:~|&!<>=(),])
    )""",
    re.VERBOSE,
)
# How tightly each operator binds, from R's grammar.
_BINARY = {"~": 1, "|": 2, "||": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, ":": 9, "^": 11}
_BINARY |= dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 5) | dict.fromkeys(("%in%", "%%", "%/%"), 8)
_UNARY = {"!": 4, "-": 10, "+": 10}
_UNSPACED = ("/", "^", ":", "%%", "%/%")
_WORDS: dict[str, Scalar] = {"TRUE": True, "FALSE": False, "Inf": math.inf}
# These are also plausible column names, so they are constants only where a column is not plausible.
_FLAGS = {"T": True, "F": False, "True": True, "False": False}
_TRIGONOMETRY = ("sin", "cos", "tan")


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    """A column, a constant, or a call. Operators and parentheses are calls, as in R."""

    kind: Literal["column", "constant", "call"]
    text: str
    name: str = ""  # of the column, function or operator
    value: Scalar = 0
    arguments: tuple["Node", ...] = ()
    keywords: tuple[str, ...] = ()  # one for each argument; empty where it is given by position
    columns: tuple[str, ...] = ()  # every column at or below this node
    depth: int = 0

    def calls(self, *names: str) -> bool:
        return self.kind == "call" and self.name in names


def parse_expression(text: str) -> Node:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"The formula has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")
    return _Parser(text).whole()


def replace_dots(text: str, replacement: str) -> str:
    """In an expression, each name that is only a dot."""
    return _TOKEN.sub(lambda token: token[0][:-1] + replacement if token["name"] == "." else token[0], text)


def number_text(value: float) -> str:
    """Fifteen significant digits, in fixed notation unless scientific is shorter."""
    if not math.isfinite(value):
        return "Inf" if value > 0 else "-Inf" if value < 0 else "NaN"
    mantissa, exponent = f"{value:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    fixed = f"{value:.{max(0, len(mantissa.partition('.')[2]) - int(exponent))}f}"
    return min(fixed, f"{mantissa}e{exponent}", key=len)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Parser:
    """Precedence climbing."""

    def __init__(self, source: str) -> None:
        self.source = source.rstrip()
        self.tokens: list[_Token] = []
        self.open_calls: list[str] = []
        self.nesting = 0
        position = 0
        while position < len(self.source):
            match = _TOKEN.match(self.source, position)
            if match is None or match.lastgroup is None:
                rest = self.source[position:].lstrip()
                problem = "is never closed" if rest[0] in "`'\"" else "belongs in a name only between backticks"
                self.fail(len(self.source) - len(rest), f"{rest[0]!r} {problem}")
            kind = match.lastgroup
            self.tokens.append(_Token(kind, "^" if match[kind] == "**" else match[kind], match.start(kind)))
            position = match.end()
        self.tokens.append(_Token("end", "", position))
        self.tokens.reverse()

    def whole(self) -> Node:
        if self.at("~") or not any(token[:2] == ("symbol", "~") for token in self.tokens):
            raise InputError("A formula needs an outcome, then ~, then terms, as in: died ~ age + (1|patient)")
        node = self.expression(0)
        if self.tokens[-1].kind != "end":
            self.unexpected(self.tokens[-1])
        return node

    def expression(self, floor: int) -> Node:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise InputError(f"The formula is nested too deeply. The limit is {MAX_NESTING} levels.")
        left = self.operand()
        while self.tokens[-1].kind == "symbol" and _BINARY.get(self.tokens[-1].text, 0) > floor:
            operator = self.tokens.pop().text
            right = self.expression(_BINARY[operator] - (operator == "^"))  # ^ alone groups to the right
            gap = "" if operator in _UNSPACED else " "
            left = _call(operator, gap.join((left.text, operator, right.text)), [left, right])
        self.nesting -= 1
        return left

    def operand(self) -> Node:
        kind, text, _ = token = self.tokens.pop()
        if kind == "number":
            value = float(text.rstrip("L"))
            return Node("constant", text if text.endswith("L") else number_text(value), value=value)
        if kind == "text":
            content = _unescape(text[1:-1])
            return Node("constant", quoted(content), value=content)
        if kind == "quoted":
            return column_node(_unescape(text))
        if kind == "name":
            if text == "function" and self.at("("):
                self.fail(token.start, "it cannot define a function. Name one, as in FUN = mean, or compute a column")
            if self.accept("("):
                written = self.source[: token.start]
                prefix = re.search(r"\w+::$", written[-9:]) if written.endswith("::") else None
                return self.call(text, prefix[0] if prefix else "")
            if text == "pi" and any(name in _TRIGONOMETRY for name in self.open_calls):
                return Node("constant", text, value=math.pi)
            return Node("constant", text, value=_WORDS[text]) if text in _WORDS else column_node(text)
        if text in _UNARY:
            inner = self.expression(_UNARY[text])
            return _call(text, text + inner.text, [inner])
        if text != "(":
            self.unexpected(token)
        inner = self.expression(0)
        self.close()
        return _call("(", f"({inner.text})", [inner])

    def call(self, name: str, package: str) -> Node:
        self.open_calls.append(name)
        arguments: list[Node] = []
        keywords: list[str] = []
        while not self.at(")") and (not arguments or self.accept(",")):
            keyword = ""
            if self.tokens[-1].kind == "name" and self.tokens[-2][:2] == ("symbol", "="):
                keyword = self.tokens.pop().text
                self.tokens.pop()
            argument = self.expression(0)
            if keyword not in ("", "x") and argument.text in _FLAGS:
                argument = Node("constant", argument.text, value=_FLAGS[argument.text])
            if name == "C" and argument.kind == "column" and (keyword or len(arguments)) in (1, "contr"):
                argument = _contrasts(argument.name)
            if name == "ave" and keyword.upper() == "FUN" and argument.kind == "column":
                argument = Node("constant", argument.text, value=argument.name)
            arguments.append(argument)
            keywords.append(keyword)
        self.close()
        self.open_calls.pop()
        inside = ", ".join(f"{k} = {a.text}" if k else a.text for k, a in zip(keywords, arguments, strict=True))
        return _call(name, f"{package}{name}({inside})", arguments, keywords)

    def at(self, symbol: str) -> bool:
        return self.tokens[-1][:2] == ("symbol", symbol)

    def accept(self, symbol: str) -> bool:
        return self.at(symbol) and bool(self.tokens.pop())

    def close(self) -> None:
        if self.tokens[-1].kind == "end":
            self.fail(len(self.source), "a ')' is missing")
        if not self.accept(")"):
            self.unexpected(self.tokens[-1])

    def unexpected(self, token: _Token) -> NoReturn:
        if token.kind == "end":
            self.fail(token.start, "it ends too soon")
        hint = "" if token.kind == "symbol" else " (put + between terms, and backticks around a name with spaces)"
        self.fail(token.start, f"{token.text!r} was not expected{hint}")

    def fail(self, position: int, problem: str) -> NoReturn:
        near = self.source[max(0, position - 20) : position + 20]
        raise InputError(f"Cannot read the formula at character {position + 1}, near {near!r}: {problem}.")


def column_node(name: str) -> Node:
    plain = re.fullmatch(_NAME, name) and name not in _WORDS
    return Node("column", name if plain else quoted(name, "`"), name, columns=(name,))


def _contrasts(name: str) -> Node:
    """The second argument of C() is no column, but a function such as contr.sum or its short name."""
    return _call(name, name, []) if name.startswith("contr.") else Node("constant", name, value=name)


def _call(name: str, text: str, arguments: list[Node], keywords: list[str] | None = None) -> Node:
    return Node(
        "call",
        text,
        name,
        arguments=tuple(arguments),
        keywords=tuple(keywords or [""] * len(arguments)),
        columns=tuple(dict.fromkeys(column for argument in arguments for column in argument.columns)),
        depth=1 + max((argument.depth for argument in arguments), default=0),
    )


def _unescape(text: str) -> str:
    return re.sub(r"\\([\\`'\"])", r"\1", text)


def quoted(text: str, mark: str = '"') -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark
