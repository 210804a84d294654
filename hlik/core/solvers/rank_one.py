"""The innermost step of a product with S, as vector instructions. See `rowops`."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from hlik.arrays import Floats
from hlik.jit.compiler import instructions_for
from hlik.jit.rowops import FLAGS, RowCode, are_matrices, emit_prefetch, rolled_loop, zero_vector

LOOK_AHEAD = 24  # rows; enough to cover a read from main memory


def add_rank_one(out: Floats, x: Floats, a: float, rows: Any, weights: Floats, span: tuple[int, ...]) -> None:
    """out += a · ccᵀx, for a sparse vector c. The product cᵀx stays in a register.

    With span = (first, last, start, stride), c has weights[start + s · stride] at rows[s], for first ≤ s < last.
    """
    first, last, start, stride = span
    c = weights[start + np.arange(first, last, dtype=np.int64) * stride]
    np.add.at(out, rows[first:last], np.outer(c, a * c.dot(x[rows[first:last]])))


@instructions_for(add_rank_one)
def _add_rank_one(out: Any, x: Any, a: Any, rows: Any, weights: Any, span: Any) -> Any:
    """The rows that come LOOK_AHEAD places later are prefetched, since they lie anywhere in memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        zero = context.get_constant(types.intp, 0)
        kinds, values = (out, types.intp, x, types.intp, a), (arguments[0], zero, arguments[1], zero, arguments[2])
        matrices = RowCode(context, builder, types.void(*kinds), values)
        target, source, factor = matrices.operands
        numbers, entries = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (3, 4))
        first, last, start, stride = (
            context.cast(builder, builder.extract_value(arguments[5], n), span[n], types.intp) for n in range(4)
        )
        count, final = builder.sub(last, first), builder.sub(numbers.nitems, zero.type(1))

        def row(matrix: Any, s: Any) -> Any:
            number = builder.zext(builder.load(builder.gep(numbers.data, [s])), zero.type)
            return builder.gep(matrix, [builder.mul(number, matrices.length)])

        def weight(s: Any) -> Any:
            return builder.load(builder.gep(entries.data, [builder.add(start, builder.mul(s, stride))]))

        def piece(at: Any, width: int) -> None:
            total = cgutils.alloca_once_value(builder, zero_vector(width))
            with rolled_loop(builder, count, 1) as n:
                s = builder.add(first, n)
                later = builder.add(s, zero.type(LOOK_AHEAD))
                later = builder.select(builder.icmp_signed("<", later, final), later, final)
                for matrix in (source, target):
                    emit_prefetch(builder, builder.gep(row(matrix, later), [at]))
                product = matrices.sum_of_products([weight(s), row(source, s)], at, width)
                builder.store(builder.fadd(builder.load(total), product, flags=FLAGS), total)
            scaled = builder.fmul(builder.load(total), matrices.load(factor, at, width))
            with rolled_loop(builder, count, 1) as n:
                s = builder.add(first, n)
                product, place = builder.fmul(scaled, matrices.load(weight(s), at, width), flags=FLAGS), row(target, s)
                value = builder.fadd(matrices.load(place, at, width), product, flags=FLAGS)
                builder.store(value, matrices.address(place, at, width), align=8)

        matrices.walk(piece)

    fits = are_matrices((out, x)) and rows.is_c_contig and weights.is_c_contig and rows.dtype == types.uint32
    return (types.void(out, x, a, rows, weights, span), generate) if fits else None
