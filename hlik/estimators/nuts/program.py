"""The PyMC model, compiled for nutpie once for each family and number of parameters. Importing this takes seconds."""

import warnings
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numba
import numpy as np

from hlik.estimators.nuts.coordinates import Coordinates
from hlik.estimators.nuts.packing import Packed, packed_log_posterior
from hlik.estimators.nuts.target import Target
from hlik.model import Floats

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next major version on import
    import arviz as arviz
    import nutpie
    import pymc
    import pytensor
    from pytensor.link.numba.dispatch import numba_funcify


class LogPosterior(pytensor.graph.Op):
    """(position, *packed data) -> (log-density, gradient), from one compiled kernel."""

    __props__ = ("binomial",)

    def __init__(self, binomial: bool) -> None:
        self.binomial = binomial

    def make_node(self, *inputs: Any) -> Any:
        return pytensor.graph.Apply(self, inputs, [pytensor.tensor.dscalar(), pytensor.tensor.dvector()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = packed_log_posterior(inputs[0], self.binomial, *inputs[1:])

    def L_op(self, inputs: list[Any], outputs: list[Any], output_gradients: list[Any]) -> list[Any]:
        data = [pytensor.gradient.grad_undefined(self, i, inputs[i]) for i in range(1, len(inputs))]
        return [output_gradients[0] * outputs[1], *data]


@numba_funcify.register(LogPosterior)
def _for_numba(op: LogPosterior, **_: Any) -> Any:
    binomial = op.binomial

    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def evaluate(position: Floats, floats: Floats, indices: Any, cuts: Any) -> tuple[Floats, Floats]:
        return packed_log_posterior(np.ascontiguousarray(position), binomial, floats, indices, cuts)

    return evaluate


def load(target: Target, at: Coordinates) -> Any:
    """The compiled model with this data swapped in."""
    return compiled(target.binomial, target.dimension).with_data(**Packed.of(target, at)._asdict())


@lru_cache(maxsize=16)
def compiled(binomial: bool, dimension: int) -> Any:
    """A model without data. Any number of rows can be swapped in."""
    placeholder = Packed(np.zeros(2), np.zeros(2, np.uint32), np.zeros(2, np.int64))
    # The helper graphs that nutpie evaluates once need no C compiler.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", floatX="float64"), warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        with pymc.Model(model=None) as model:
            data = [pytensor.shared(array, name) for name, array in placeholder._asdict().items()]
            position = pymc.Flat("position", shape=dimension)
            pymc.Potential("log_posterior", LogPosterior(binomial)(position, *data)[0])
        return nutpie.compile_pymc_model(model)


def start_chain(program: Any, start: Floats, seed: int, **settings: Any) -> Any:
    """Run one chain from `start` on a thread of its own, and return nutpie's handle on it."""
    program = replace(program, initial_point_func=lambda _seed: start)
    return nutpie.sample(
        program, chains=1, cores=1, seed=seed, blocking=False, progress_bar=False, return_raw_trace=True, **settings
    )
