"""Our compiled log-posterior, in the form that nutpie samples from. Importing this takes seconds.

nutpie would make that form from a PyMC model, but spends ten seconds on it in every process and cannot cache it. So its
record is filled in here, and pyproject.toml admits only versions on which tests/nuts has passed.
"""

import warnings
from contextlib import suppress
from dataclasses import MISSING, fields, replace
from types import SimpleNamespace
from typing import Any

from hlik.arrays import Floats
from hlik.estimators.nuts.kernels.coordinates import Coordinates
from hlik.estimators.nuts.packing import Packed, callbacks_for
from hlik.estimators.nuts.target import Target

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next major version on import
    with suppress(FileNotFoundError):  # two processes may race to note that the day's announcement has been made
        import arviz
    import arviz as arviz
    import nutpie
    from nutpie.compile_pymc import CompiledPyMCModel


def load(target: Target, at: Coordinates) -> Any:
    """A model with one free vector, `position`."""
    packed, size = Packed.of(target, at), target.dimension
    log_posterior, keep_draw = callbacks_for(target.family, target.weights is not None)
    unused = {field.name: None for field in fields(CompiledPyMCModel) if field.default is MISSING}
    used = {
        "compiled_logp_func": SimpleNamespace(address=log_posterior),
        "compiled_expand_func": SimpleNamespace(address=keep_draw),
        "user_data": packed.addresses,
        "shared_data": packed._asdict(),  # which keeps the arrays alive while a chain runs
        "n_expanded": size,
        "shape_info": (["position"], [slice(size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {"position": (size,)},
        "_coords": {},
    }
    return CompiledPyMCModel(**unused | used)


def start_chain(program: Any, start: Floats, seed: int, **settings: Any) -> Any:
    """Run one chain from `start` on a thread of its own, and return nutpie's handle on it."""
    program = replace(program, initial_point_func=lambda _seed: start)
    return nutpie.sample(
        program, chains=1, cores=1, seed=seed, blocking=False, progress_bar=False, return_raw_trace=True, **settings
    )
