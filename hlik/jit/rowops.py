"""Vector operations on single rows of C-ordered matrices, for use inside compiled loops.

Our rows are short: a model's columns, or a quadrature rule's nodes. A compiler's own vector loop is built for long
arrays, and at these lengths it spends its time on overlap checks and a scalar remainder. These emit the vector
instructions directly. A row is given as (matrix, index); the narrowest matrix sets the length, and nothing is checked.
A matrix that is only read may be in single precision. The arithmetic is in double.

Each operation is first defined in NumPy, which is what an interpreted kernel runs.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from hlik.arrays import Floats
from hlik.jit.compiler import instructions_for

WIDEST = 8
TILE_HEIGHT = 6  # rows of WIDEST numbers that fit in the registers of any processor with AVX2
FLAGS = ("contract", "reassoc", "nsz")

Triple = tuple[int, int, int]


def clear(out: Floats, o: int) -> None:
    out[o] = 0.0


def scale(out: Floats, o: int, a: float, x: Floats, i: int) -> None:
    target, source = _shortened(out[o], x[i])
    np.multiply(source, a, target)


def add_scaled(out: Floats, o: int, a: float, x: Floats, i: int) -> None:
    target, source = _shortened(out[o], x[i])
    target += source * a


def combine(out: Floats, o: int, a: float, x: Floats, i: int, b: float, y: Floats, j: int) -> None:
    n = min(out.shape[1], x.shape[1], y.shape[1])
    out[o, :n] = x[i, :n] * a + y[j, :n] * b


def multiply(out: Floats, o: int, x: Floats, i: int, y: Floats, j: int) -> None:
    n = min(out.shape[1], x.shape[1], y.shape[1])
    out[o, :n] = x[i, :n] * y[j, :n]


def add_product(out: Floats, o: int, x: Floats, i: int, y: Floats, j: int) -> None:
    n = min(out.shape[1], x.shape[1], y.shape[1])
    out[o, :n] += x[i, :n] * y[j, :n]


def sum_rows(out: Floats, o: int, a: float, x: Floats, first: int, last: int, weights: Floats) -> None:
    """out[o] = a · Σ weights[i] x[i] for first ≤ i < last. The sum stays in a register."""
    n = min(out.shape[1], x.shape[1])
    out[o, :n] = a * weights[first:last].dot(x[first:last, :n])


def add_tile(out: Floats, o: int, y: Floats, j: int, x: Floats, shape: Triple, path: Triple) -> None:
    """A tile of a matrix product, summed in registers. `out` and `y` must have all of the tile's columns.

    With shape = (column, height, count) and path = (start, across, along), for each r < min(height, TILE_HEIGHT):
    out[o + r] += Σ x.flat[start + r · across + n · along] · y[j + n] for n < count, in WIDEST columns from `column`.
    """
    (column, height, count), (start, across, along) = shape, path
    height, columns = min(height, TILE_HEIGHT), slice(column, column + WIDEST)
    factors = x.take(start + np.arange(height)[:, None] * across + np.arange(count) * along)
    out[o : o + height, columns] += factors.dot(y[j : j + count, columns])


def prefetch(x: Floats, i: int) -> None:
    """Ask for x[i] to be brought into the cache. The row need not exist."""


def dot(x: Floats, i: int, y: Floats, j: int) -> float:
    first, second = _shortened(x[i], y[j])
    return first.dot(second)


def dot_of_differences(a: Floats, i: int, b: Floats, j: int, c: Floats, k: int, d: Floats, m: int) -> float:
    n = min(a.shape[1], b.shape[1], c.shape[1], d.shape[1])
    return (a[i, :n] - b[j, :n]).dot(c[k, :n] - d[m, :n])


def _shortened(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    return (first, second) if len(first) == len(second) else (first[: len(second)], second[: len(first)])


class RowCode:
    """Emits the code that walks along rows in pieces of 8, then 4, 2 and 1 numbers."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.operands: list[Any] = []  # a pointer for each (matrix, index), and each scalar as it is
        self.length: Any = None
        self.strides: list[Any] = []
        pairs = iter(zip(signature.args, arguments, strict=True))
        for kind, value in pairs:
            if not isinstance(kind, types.Array):
                self.operands.append(context.cast(builder, value, kind, types.float64))
                continue
            matrix = context.make_array(kind)(context, builder, value)
            width = builder.extract_value(matrix.shape, 1)
            index_kind, index = next(pairs)
            index = context.cast(builder, index, index_kind, types.intp)
            self.operands.append(builder.gep(matrix.data, [builder.mul(index, width)]))
            self.strides.append(width)
            shortest = width if self.length is None else self.length
            self.length = builder.select(builder.icmp_signed("<", width, shortest), width, shortest)

    def walk(self, piece: Callable[[Any, int], None]) -> None:
        builder, number = self.builder, self.length.type
        whole = builder.and_(self.length, number(-WIDEST))
        with rolled_loop(builder, whole, WIDEST) as at:
            piece(at, WIDEST)
        for width in (4, 2, 1):
            with builder.if_then(builder.icmp_signed("!=", builder.and_(self.length, number(width)), number(0))):
                piece(builder.and_(self.length, number(-2 * width)), width)

    def address(self, row: Any, at: Any, width: int) -> Any:
        return self.builder.bitcast(self.builder.gep(row, [at]), ir.VectorType(row.type.pointee, width).as_pointer())

    def load(self, operand: Any, at: Any, width: int) -> Any:
        vector = zero_vector(width)
        if operand.type != ir.DoubleType():
            loaded = self.builder.load(self.address(operand, at, width), align=4)
            return loaded if loaded.type == vector.type else self.builder.fpext(loaded, vector.type)
        for lane in range(width):
            vector = self.builder.insert_element(vector, operand, ir.IntType(32)(lane))
        return vector

    def sum_of_products(self, operands: list[Any], at: Any, width: int) -> Any:
        total = zero_vector(width)
        for left, right in zip(operands[::2], operands[1::2], strict=True):
            product = self.builder.fmul(self.load(left, at, width), self.load(right, at, width), flags=FLAGS)
            total = self.builder.fadd(total, product, flags=FLAGS)
        return total


class _LoopNode(ir.MDValue):
    """Compared by identity, since it holds itself."""

    __hash__ = object.__hash__
    __eq__ = object.__eq__


@contextmanager
def rolled_loop(builder: Any, stop: Any, step: int) -> Iterator[Any]:
    """A loop from zero that LLVM must not unroll: the test and the remainder would cost more than a short row does."""
    with cgutils.for_range_slice(builder, stop.type(0), stop, stop.type(step)) as (index, _):
        yield index
        body = builder.block
    module = builder.module
    hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    node = _LoopNode(module, [], name=str(len(module.metadata)))
    node.operands = (node, hint)  # LLVM wants it to begin with itself
    body.terminator.set_metadata("llvm.loop", node)


def zero_vector(width: int) -> Any:
    return ir.Constant(ir.VectorType(ir.DoubleType(), width), None)


def _assignment(*kinds: Any, add: bool = False) -> Any:
    """The first row becomes, or grows by, a·b + c·d + ..., from the other operands in pairs."""

    def generate(*call: Any) -> None:
        rows = RowCode(*call)
        target, *operands = rows.operands

        def piece(at: Any, width: int) -> None:
            value = rows.sum_of_products(operands, at, width)
            if add:
                value = rows.builder.fadd(rows.load(target, at, width), value, flags=FLAGS)
            rows.builder.store(value, rows.address(target, at, width), align=8)

        rows.walk(piece)

    return (types.void(*kinds), generate) if are_matrices(kinds) else None


def _reduction(kinds: tuple[Any, ...], factors: Callable[..., tuple[Any, Any]]) -> Any:
    """The sum along the row of the product of two factors, which `factors` makes from the operands."""

    def generate(*call: Any) -> Any:
        rows = RowCode(*call)
        builder = rows.builder
        sums = {width: cgutils.alloca_once_value(builder, zero_vector(width)) for width in (WIDEST, 4, 2, 1)}

        def piece(at: Any, width: int) -> None:
            product = builder.fmul(
                *factors(builder, *(rows.load(row, at, width) for row in rows.operands)), flags=FLAGS
            )
            builder.store(builder.fadd(builder.load(sums[width]), product, flags=FLAGS), sums[width])

        rows.walk(piece)
        total = builder.load(sums[WIDEST])
        for width in (4, 2, 1):  # fold in half, and take up the piece of that width
            low, high = (
                builder.shuffle_vector(total, total, ir.Constant(ir.VectorType(ir.IntType(32), width), list(lanes)))
                for lanes in (range(width), range(width, 2 * width))
            )
            total = builder.fadd(builder.fadd(low, high), builder.load(sums[width]))
        return builder.extract_element(total, ir.IntType(32)(0))

    return (types.float64(*kinds), generate) if are_matrices(kinds) else None


def are_matrices(kinds: tuple[Any, ...]) -> bool:
    arrays = [kind for kind in kinds if isinstance(kind, types.Array)]
    return all(isinstance(kind.dtype, types.Float) and (kind.ndim, kind.layout) == (2, "C") for kind in arrays)


@instructions_for(clear)
def _clear(out: Any, o: Any) -> Any:
    return _assignment(out, o)


@instructions_for(scale)
def _scale(out: Any, o: Any, a: Any, x: Any, i: Any) -> Any:
    return _assignment(out, o, a, x, i)


@instructions_for(add_scaled)
def _add_scaled(out: Any, o: Any, a: Any, x: Any, i: Any) -> Any:
    return _assignment(out, o, a, x, i, add=True)


@instructions_for(combine)
def _combine(out: Any, o: Any, a: Any, x: Any, i: Any, b: Any, y: Any, j: Any) -> Any:
    return _assignment(out, o, a, x, i, b, y, j)


@instructions_for(multiply)
def _multiply(out: Any, o: Any, x: Any, i: Any, y: Any, j: Any) -> Any:
    return _assignment(out, o, x, i, y, j)


@instructions_for(add_product)
def _add_product(out: Any, o: Any, x: Any, i: Any, y: Any, j: Any) -> Any:
    return _assignment(out, o, x, i, y, j, add=True)


@instructions_for(sum_rows)
def _sum_rows(out: Any, o: Any, a: Any, x: Any, first: Any, last: Any, weights: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows = RowCode(context, builder, types.void(*signature.args[:5]), arguments[:5])
        target, factor, source = rows.operands
        start, stop = (context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (4, 5))
        weight = builder.gep(context.make_array(weights)(context, builder, arguments[6]).data, [start])

        def piece(at: Any, width: int) -> None:
            total = cgutils.alloca_once_value(builder, zero_vector(width))
            with rolled_loop(builder, builder.sub(stop, start), 1) as i:
                pair = [builder.load(builder.gep(weight, [i])), builder.gep(source, [builder.mul(i, rows.strides[1])])]
                builder.store(
                    builder.fadd(builder.load(total), rows.sum_of_products(pair, at, width), flags=FLAGS), total
                )
            builder.store(
                builder.fmul(builder.load(total), rows.load(factor, at, width)),
                rows.address(target, at, width),
                align=8,
            )

        rows.walk(piece)

    fits = are_matrices((out, x)) and weights.is_c_contig
    return (types.void(out, o, a, x, first, last, weights), generate) if fits else None


@instructions_for(add_tile)
def _add_tile(out: Any, o: Any, y: Any, j: Any, x: Any, shape: Any, path: Any) -> Any:

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows = RowCode(context, builder, types.void(*signature.args[:4]), arguments[:4])
        target, source = rows.operands
        column, height, count, start, across, along = (
            context.cast(builder, builder.extract_value(arguments[k], n), signature.args[k][n], types.intp)
            for k in (5, 6)
            for n in range(3)
        )
        numbers = builder.gep(context.make_array(x)(context, builder, arguments[4]).data, [start])
        lanes = [height.type(r) for r in range(TILE_HEIGHT)]
        exists = [builder.icmp_signed("<", r, height) for r in lanes]
        offsets = [builder.select(e, builder.mul(r, across), lanes[0]) for e, r in zip(exists, lanes, strict=True)]
        totals = [cgutils.alloca_once_value(builder, zero_vector(WIDEST)) for _ in lanes]
        with rolled_loop(builder, count, 1) as n:
            row = builder.gep(source, [builder.mul(n, rows.strides[1])])
            for offset, total in zip(offsets, totals, strict=True):
                number = builder.load(builder.gep(numbers, [builder.add(offset, builder.mul(n, along))]))
                pair = [context.cast(builder, number, x.dtype, types.float64), row]
                product = rows.sum_of_products(pair, column, WIDEST)
                builder.store(builder.fadd(builder.load(total), product, flags=FLAGS), total)
        for r, wanted, total in zip(lanes, exists, totals, strict=True):
            with builder.if_then(wanted):
                row = builder.gep(target, [builder.mul(r, rows.strides[0])])
                value = builder.fadd(rows.load(row, column, WIDEST), builder.load(total))
                builder.store(value, rows.address(row, column, WIDEST), align=8)

    return (types.void(out, o, y, j, x, shape, path), generate) if are_matrices((out, y, x)) else None


@instructions_for(prefetch)
def _prefetch(x: Any, i: Any) -> Any:

    def generate(*call: Any) -> None:
        rows = RowCode(*call)
        with rolled_loop(rows.builder, rows.length, WIDEST) as at:
            emit_prefetch(rows.builder, rows.builder.gep(rows.operands[0], [at]))

    return (types.void(x, i), generate) if are_matrices((x,)) else None


@instructions_for(dot)
def _dot(x: Any, i: Any, y: Any, j: Any) -> Any:
    return _reduction((x, i, y, j), lambda builder, x, y: (x, y))


@instructions_for(dot_of_differences)
def _dot_of_differences(a: Any, i: Any, b: Any, j: Any, c: Any, k: Any, d: Any, m: Any) -> Any:
    return _reduction((a, i, b, j, c, k, d, m), lambda builder, a, b, c, d: (builder.fsub(a, b), builder.fsub(c, d)))


def emit_prefetch(builder: Any, address: Any) -> None:
    flag, pointer = ir.IntType(32), cgutils.voidptr_t
    kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [builder.bitcast(address, pointer), flag(0), flag(3), flag(1)])  # to read; every level; data
