"""Sampling until the chains pass their checks, or a limit is reached."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from joblib import cpu_count

from hlik.errors import InputError
from hlik.estimators.nuts.anchor import find_anchor
from hlik.estimators.nuts.chains import run_chains
from hlik.estimators.nuts.checks import Checks
from hlik.estimators.nuts.coordinates import coordinates_around, scattered_start
from hlik.estimators.nuts.kernels.density import forward, parameters, reverse
from hlik.estimators.nuts.kernels.likelihood import log_likelihood_for
from hlik.estimators.nuts.kernels.unpacking import unpack
from hlik.estimators.nuts.packing import Packed, callbacks_for
from hlik.estimators.nuts.posterior import Posterior
from hlik.estimators.nuts.settings import Settings
from hlik.estimators.nuts.target import Target
from hlik.interrupts import deferred_signals
from hlik.jit import policy
from hlik.jit.blas import one_blas_thread
from hlik.memory import total_bytes
from hlik.model import Model

CAUTIOUS_ACCEPTANCE = (0.95, 0.99)
# A drawn number is held by nutpie, by us, and once more while chains are joined or summarized.
BYTES_PER_NUMBER = 3 * 8


# A chain amplifies rounding, so the same seed gives the same draws only if the code is always compiled.
@policy.fitting(compiled=True)
def sample(
    model: Model,
    *,
    seed: int | np.random.Generator | None = None,
    threads: int | None = None,
    announce: Callable[[str], object] = str,
    **options: Any,
) -> Posterior:
    """Draw from the posterior of `model`, whose columns must be linearly independent. For `options` see `Settings`.

    Chains that diverge too often are discarded and run again with shorter steps. Chains that have not mixed go on
    from where they stopped, after a new warm-up. `announce` is told each stage as it begins.
    """
    began = perf_counter()
    settings = Settings.of(options)
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.") from None
    target = Target.of(model, settings.priors)
    limit = _draws_that_fit(target, settings)
    # BLAS rounds differently with more threads, and a chain would amplify that into other draws.
    with one_blas_thread():
        at = coordinates_around(find_anchor(target), target)
    prepared = perf_counter()

    announce("loading the sampler")
    from hlik.estimators.nuts.program import load

    program = load(target, at)
    loaded = perf_counter()

    run = partial(run_chains, program, target, at, rng=rng, threads=threads or cpu_count(), warmup=settings.warmup)
    for acceptance in (settings.target_accept, *(a for a in CAUTIOUS_ACCEPTANCE if a > settings.target_accept)):
        announce(f"sampling {settings.chains} chains of {settings.draws:,} draws")
        starts = np.array([scattered_start(at, rng) for _ in range(settings.chains)])
        chains, ends = run(starts, draws=settings.draws, target_accept=acceptance)
        checks = Checks.of(chains, target, settings.ess)
        while not (checks.mixed or checks.divergent) and len(chains) < limit:
            draws = min(_more_draws(len(chains), checks), limit - len(chains))
            announce(f"effective size {checks.ess:.0f}, so sampling {draws:,} more draws")
            more, ends = run(ends, draws=draws, target_accept=acceptance)
            chains = chains.followed_by(more)
            checks = Checks.of(chains, target, settings.ess)
        if not checks.divergent:
            break
    timings = {"prepare": prepared - began, "compile": loaded - prepared, "sample": perf_counter() - loaded}
    return Posterior(target=target, chains=chains, checks=checks, target_accept=acceptance, timings=timings)


def compile_for(model: Model) -> None:
    """Compile now what `sample` would, for every model of this family. Other processes may take a share."""
    target = Target.of(model, Settings.priors)
    with policy.sharing(), deferred_signals():
        # The C function calls these. One at a time, they can be left to another process that is at them.
        with one_blas_thread():
            at = coordinates_around(find_anchor(target), target)
        position = scattered_start(at, np.random.default_rng(0))
        rows, at, priors = unpack(*Packed.of(target, at)[:3])
        point = forward(position, at)
        reverse(position, at, point, priors, 0.0, point.coef.copy(), point.u.copy(), position.copy())
        log_likelihood = log_likelihood_for(target.family.kernel, target.weights is not None)
        log_likelihood(rows, point.coef, point.u, point.sd[len(at.lkj) :])
        parameters(position[None], at)
    callbacks_for(target.family, target.weights is not None)


def _more_draws(drawn: int, checks: Checks) -> int:
    """What should make up the shortfall with a margin: from half as many draws again to three times as many."""
    shortfall = 1.25 * checks.ess_wanted / max(checks.ess, 1.0) - 1
    return int(drawn * np.clip(shortfall, 0.5, 3.0))


def _draws_that_fit(target: Target, settings: Settings) -> int:
    """`max_draws`, or fewer if this machine's memory cannot hold so many."""
    per_draw, memory = BYTES_PER_NUMBER * settings.chains * target.dimension, total_bytes()
    fitting = memory // per_draw - settings.warmup
    if fitting < settings.draws:
        most = f", most of them levels of {target.factors[-1].name!r}" if target.factors else ""
        raise InputError(
            f"NUTS keeps every draw of all {target.dimension:,} parameters{most}. "
            f"That needs {per_draw * (settings.warmup + settings.draws) / 1e9:,.0f} GB, and "
            f"this machine has {memory / 1e9:,.0f} GB. Use method 'agh9' or 'hl11', or fewer draws."
        )
    return min(settings.max_draws, fitting)
