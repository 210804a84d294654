"""The PyMC model, compiled for nutpie once for each family and number of parameters. Importing this takes seconds."""

import threading
import warnings
from dataclasses import replace
from functools import cache, lru_cache
from itertools import chain
from typing import Any

import numba
import numpy as np
from numba import carray, types

from hlik.arrays import Floats
from hlik.estimators.nuts.kernels.coordinates import Coordinates
from hlik.estimators.nuts.packing import Packed, log_posterior_for
from hlik.estimators.nuts.target import Target
from hlik.families.compiled import Compiled

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next major version on import
    import arviz as arviz
    import nutpie
    import pymc
    import pytensor
    from pytensor.link.numba.dispatch import numba_funcify


# PyTensor's settings and the filters of warnings are global, so threads must take turns to change and restore them.
_COMPILING = threading.Lock()


class LogPosterior(pytensor.graph.Op):
    """(position, *packed data) -> (log-density, gradient), from one compiled kernel."""

    __props__ = ("family", "weighted")

    def __init__(self, family: Compiled, weighted: bool) -> None:
        self.family, self.weighted = family, weighted

    def make_node(self, *inputs: Any) -> Any:
        return pytensor.graph.Apply(self, inputs, [pytensor.tensor.dscalar(), pytensor.tensor.dvector()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        gradient = np.empty(len(inputs[0]))
        value = log_posterior_for(self.family, self.weighted)(inputs[0], gradient, *inputs[1:])
        outputs[0][0], outputs[1][0] = np.array(value), gradient

    def L_op(self, inputs: list[Any], outputs: list[Any], output_gradients: list[Any]) -> list[Any]:
        data = [pytensor.gradient.grad_undefined(self, i, inputs[i]) for i in range(1, len(inputs))]
        return [output_gradients[0] * outputs[1], *data]

    pullback = L_op  # its name from PyTensor 3


@cache
def _c_function(family: Compiled, weighted: bool) -> Any:
    """The kernel behind a C pointer. Called directly, it would be optimized again in each of nutpie's wrappers."""
    log_posterior = numba.njit(inline="always")(log_posterior_for(family, weighted))
    arrays = [(types.CPointer(kind), types.int64) for kind in (types.float64, types.float64, types.uint32, types.int64)]

    @numba.cfunc(types.float64(*chain(*arrays)))
    def through_pointers(vectors: Any, size: int, floats: Any, f: int, indices: Any, i: int, table: Any, t: int) -> Any:
        both = carray(vectors, (2, size))
        return log_posterior(both[0], both[1], carray(floats, f), carray(indices, i), carray(table, t))

    return through_pointers


@numba_funcify.register(LogPosterior)
def _for_numba(op: LogPosterior, **_: Any) -> Any:
    function = _c_function(op.family, op.weighted).ctypes

    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def evaluate(position: Floats, floats: Floats, indices: Any, table: Any) -> tuple[Floats, Floats]:
        vectors = np.empty((2, len(position)))  # the position, made contiguous, and the gradient
        for i in range(len(position)):
            vectors[0, i] = position[i]
        data = floats.ctypes, len(floats), indices.ctypes, len(indices), table.ctypes, len(table)
        return np.array(function(vectors.ctypes, len(position), *data)), vectors[1]

    return evaluate


def program_for(target: Target) -> Any:
    """A compiled model without data. Any number of rows can be swapped in."""
    with _COMPILING:
        return _compile(target.family, target.weights is not None, target.dimension)


def load(target: Target, at: Coordinates) -> Any:
    """The compiled model with this data swapped in."""
    return program_for(target).with_data(**Packed.of(target, at)._asdict())


@lru_cache(maxsize=16)
def _compile(family: Compiled, weighted: bool, dimension: int) -> Any:
    placeholder = Packed(np.zeros(2), np.zeros(2, np.uint32), np.zeros(2, np.int64))
    # The helper graphs that nutpie evaluates once need no C compiler.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", floatX="float64"), warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        with pymc.Model(model=None) as model:
            data = [pytensor.shared(array, name) for name, array in placeholder._asdict().items()]
            position = pymc.Flat("position", shape=dimension)
            pymc.Potential("log_posterior", LogPosterior(family, weighted)(position, *data)[0])
        return nutpie.compile_pymc_model(model)


def start_chain(program: Any, start: Floats, seed: int, **settings: Any) -> Any:
    """Run one chain from `start` on a thread of its own, and return nutpie's handle on it."""
    program = replace(program, initial_point_func=lambda _seed: start)
    return nutpie.sample(
        program, chains=1, cores=1, seed=seed, blocking=False, progress_bar=False, return_raw_trace=True, **settings
    )
