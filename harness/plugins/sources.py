"""The source code that stands behind one method or generator. Stored results stay valid while it does not change.

It leaves out the grid and the file's other entries, so that adding a value or a method computes only itself.
"""

import ast
import inspect
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from hashlib import sha256
from symtable import symtable
from textwrap import dedent
from types import CodeType, FunctionType
from typing import Any

import numpy as np

REGISTERING = ("register", "register_r", "register_model", "generator", "from_fit", "measure")
KINDS = {"register": "method", "register_r": "method", "register_model": "model"}
LOOKS_UP_BY_NAME = {"globals", "eval", "exec", "__name__"}  # code that uses these may reach anything in its file


@lru_cache
def own_part(source: bytes, kind: str, name: str) -> bytes:
    """A file without its grids, its other entries and what only those use.

    `kind` is "method", "generator", or "model" for a method that `register_model` entered.
    """
    lines = source.replace(b"\r\n", b"\n").split(b"\n")
    tree = ast.parse(b"\n".join(lines))
    texts = {statement: _without_grids(statement, lines) for statement in tree.body}
    shared_lines = [line for statement in tree.body for line in _line_numbers(statement)]
    if len(set(shared_lines)) < len(shared_lines):  # statements joined by semicolons
        return source

    others = {s for s in tree.body if _is_main_block(s) or _entry(s) not in (None, (kind, name))}
    if kind != "model":  # which may be any of those in a loop
        others |= {statement for statement in tree.body if _enters_only_models(statement, tree)}
    words = {statement: set(re.findall(r"\w+", text.decode(errors="replace"))) for statement, text in texts.items()}
    named_in_grids = {word for s in tree.body for grid in _grids(s) for word in re.findall(r"\w+", ast.unparse(grid))}
    optional = _needed(others, words, named_in_grids)
    registering = {statement for statement in tree.body if any(_registering_calls(statement))}
    kept = _needed((set(tree.body) - optional) | (registering - others), words, set())
    if any(isinstance(node, ast.Name) and node.id in LOOKS_UP_BY_NAME for s in kept for node in ast.walk(s)):
        kept = set(tree.body)
    parts, end = [], 0
    for statement in tree.body:  # each with the comments above it
        numbers = _line_numbers(statement)
        if statement in kept and not _is_our_import(statement):
            parts += [*lines[end : numbers.start - 1], texts[statement]]
        end = numbers.stop - 1
    return b"\n".join(part for part in [*parts, *lines[end:]] if part.strip())


def definitions(value: Any, seen: set[int], home: str, *, first_format: bool = False) -> Iterator[str]:
    """The code of a function from a script or notebook, and the values, functions and classes that it uses from `home`.

    The script's text would not do: it also holds the call that runs the study, which changes from run to run.
    Results of format 1 were fingerprinted with the grid and without classes, arrays and tables.
    """
    if id(value) in seen:
        return
    within = partial(definitions, seen=seen, home=home, first_format=first_format)
    if isinstance(value, FunctionType):
        seen.add(id(value))
        codes = list(_codes(value.__code__))
        try:
            text = inspect.getsource(value)
            yield text if first_format else _function_without_grids(text)
        except OSError:
            for code in codes:
                constants = [item for item in code.co_consts if not isinstance(item, CodeType | frozenset)]
                yield repr((code.co_code, code.co_names, constants))
        used = [value.__globals__.get(name) for code in codes for name in code.co_names]
        for cell in value.__closure__ or ():
            with suppress(ValueError):
                used.append(cell.cell_contents)
        for item in [*used, value.__defaults__, value.__kwdefaults__]:
            if not isinstance(item, FunctionType) or item.__module__ == value.__module__:
                yield from within(item)
    elif isinstance(value, partial):
        yield from within((value.func, value.args, value.keywords))
    elif isinstance(value, tuple | list | dict):
        seen.add(id(value))
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from within(item)
    elif isinstance(value, int | float | str):
        yield repr(value)
    elif not first_format:
        seen.add(id(value))
        for item in _contents(value, home):
            yield from within(item)


def _contents(value: Any, home: str) -> list[Any]:
    """What decides the behaviour of an object that is not a plain function, container or number."""
    pandas = sys.modules.get("pandas")
    if isinstance(value, np.ndarray | np.generic):
        return [sha256(repr(value.tolist()).encode()).hexdigest()]
    if pandas and isinstance(value, pandas.DataFrame | pandas.Series):
        return [sha256(value.to_csv().encode()).hexdigest()]
    if isinstance(value, set | frozenset):
        return sorted(repr(item) for item in value if isinstance(item, int | float | str))
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, type):
        members = [item for name, item in vars(value).items() if callable(item) or not name.startswith("__")]
        return [*members, *value.__bases__] if value.__module__ == home else []
    if type(value).__module__ == home:
        return [type(value), *getattr(value, "__dict__", {}).values()]
    wrapped = inspect.getattr_static(value, "__wrapped__", None)  # of a cached or compiled function
    return [wrapped] if isinstance(wrapped, FunctionType) and wrapped.__module__ == home else []


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _function_without_grids(text: str) -> str:
    with suppress(SyntaxError):  # a lambda's lines may be part of a longer statement
        source = dedent(text).encode()
        return b"\n".join(_without_grids(node, source.split(b"\n")) for node in ast.parse(source).body).decode()
    return text


def _needed(start: set[ast.stmt], words: dict[ast.stmt, set[str]], more_words: set[str]) -> set[ast.stmt]:
    """These statements, and those that define a word in them, and so on."""
    found = set(start)
    while True:
        used = more_words.union(*(words[statement] for statement in found))
        if not (new := {statement for statement in words.keys() - found if _defined(statement) & used}):
            return found
        found |= new


def _defined(statement: ast.stmt) -> set[str]:
    """The names that a statement binds, if that is all it is for."""
    match statement:
        case ast.FunctionDef() | ast.ClassDef():
            is_plain = not statement.decorator_list or _entry(statement) is not None
            return {statement.name} if is_plain else set()
        case ast.Import() | ast.ImportFrom():
            return {(alias.asname or alias.name).partition(".")[0] for alias in statement.names}
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return {name}
    return set()


def _entry(statement: ast.stmt) -> tuple[str, str] | None:
    """The kind and name of the one thing that a statement registers, if that can be read from it."""
    calls = list(_registering_calls(statement))
    if isinstance(statement, ast.FunctionDef | ast.Expr) and len(calls) == 1:
        match calls[0].args:
            case [ast.Constant(value=str(name)), *_]:
                called = _called(calls[0])
                return KINDS.get(called, called), name
    return None


def _enters_only_models(statement: ast.stmt, tree: ast.Module) -> bool:
    """Whether it is there just to call `register_model`, perhaps in a loop whose variables nothing else reads."""
    if {_called(call) for call in _registering_calls(statement)} != {"register_model"}:
        return False
    for node in ast.walk(statement):
        match node:
            case ast.Expr(value=ast.Call() as call) if _called(call) != "register_model":
                return False
            case ast.Attribute(ctx=ast.Store()) | ast.Subscript(ctx=ast.Store()):
                return False
            case ast.stmt() if not isinstance(node, ast.For | ast.If | ast.Expr | ast.Assign | ast.Continue):
                return False
    bound = _global_names(statement)[0]
    return not any(bound & _global_names(other)[1] for other in tree.body if other is not statement)


def _global_names(statement: ast.stmt) -> tuple[set[str], set[str]]:
    """Those that a statement binds, and those that it leaves to other statements to bind."""
    tables = [symtable(ast.unparse(statement), "<plug-in>", "exec")]
    bound = {symbol.get_name() for symbol in tables[0].get_symbols() if symbol.is_assigned()}
    for table in tables:
        tables += table.get_children()
    used = {symbol.get_name() for table in tables for symbol in table.get_symbols() if symbol.is_global()}
    return bound, used - bound


def _registering_calls(statement: ast.stmt) -> Iterator[ast.Call]:
    """Those that run when the file is loaded. A function's body may call something else by the same name."""
    waiting: list[ast.AST] = [statement]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Call) and _called(node) in REGISTERING:
            yield node
        if isinstance(node, ast.FunctionDef):
            waiting += node.decorator_list
        elif not isinstance(node, ast.Lambda):
            waiting += ast.iter_child_nodes(node)


def _called(call: ast.Call) -> str:
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "")


def _grids(statement: ast.stmt) -> list[ast.expr]:
    return [word.value for call in _registering_calls(statement) for word in call.keywords if word.arg == "grid"]


def _line_numbers(statement: ast.stmt) -> range:
    first = min(node.lineno for node in [statement, *getattr(statement, "decorator_list", [])])
    return range(first, (statement.end_lineno or first) + 1)


def _without_grids(statement: ast.stmt, lines: list[bytes]) -> bytes:
    """A statement's text. A call with a grid is put on one line, as a longer grid may make a formatter wrap it."""
    numbers = _line_numbers(statement)
    text = b"\n".join(lines[number - 1] for number in numbers)

    def offset(line: int | None, column: int | None) -> int:
        return sum(len(lines[number - 1]) + 1 for number in range(numbers.start, line or 0)) + (column or 0)

    for call in sorted(_registering_calls(statement), key=lambda call: (-call.lineno, -call.col_offset)):
        if any(word.arg == "grid" for word in call.keywords):
            bare = ast.Call(call.func, call.args, [word for word in call.keywords if word.arg != "grid"])
            start, stop = offset(call.lineno, call.col_offset), offset(call.end_lineno, call.end_col_offset)
            text = text[:start] + ast.unparse(bare).encode() + text[stop:]
    return text


def _is_main_block(statement: ast.stmt) -> bool:
    return (
        isinstance(statement, ast.If)
        and not statement.orelse
        and ast.unparse(statement.test) == "__name__ == '__main__'"
    )


def _is_our_import(statement: ast.stmt) -> bool:
    """Such as `from methods import Estimates, register`, which grows when a file gains another kind of entry."""
    return isinstance(statement, ast.ImportFrom) and statement.module in ("methods", "scenarios", "harness")
