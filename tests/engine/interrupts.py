"""Ctrl-C at random moments of several kinds of fit, on one thread and on two.

    python -m tests.engine.interrupts 200

Each must end as `KeyboardInterrupt` and leave the process as it was, and the next fit there must equal the first.
"""

import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info, threadpool_limits

import hlik
from hlik.core.heuristics import BLOCK_ROWS

# The formula, the family and the options.
KINDS = {
    "intercepts": ("count ~ ns(x, df=3) + (1|a) + (1|b)", "poisson", {}),
    "slopes": ("count ~ x + (x|a) + (1|b)", "poisson", {}),
    "gaussian": ("value ~ x + (x|a) + (1|b)", "gaussian", {}),
    "quadrature": ("event ~ x + (1|a) + (1|b)", "binomial", {"method": "agh5"}),
    "pagh": ("event ~ x + (1|a)", "binomial", {"method": "pagh"}),
    "sparse": ("count ~ x + (1|a) + (1|c)", "poisson", {"solver": "sparse"}),
    "iterative": ("count ~ x + (1|a) + (1|c)", "poisson", {"solver": "iterative"}),
    "jax": ("count ~ x + (1|a)", "nbinom1", {}),
    "profile": ("count ~ x + (1|a)", "poisson", {}),
}
HUNG_SECONDS = 300


def process_state():
    blas = [library["num_threads"] for library in threadpool_info()]
    return blas, np.geterr(), signal.getsignal(signal.SIGINT), sys.gettrace(), threading.active_count()


def table():
    rng, rows = np.random.default_rng(0), 2 * BLOCK_ROWS  # so that a second thread has work
    a, b, c = (rng.integers(levels, size=rows) for levels in (rows // 8, 12, 200))
    x = rng.normal(size=rows)
    u, slope, v, w = (rng.normal(0, 0.4, codes.max() + 1)[codes] for codes in (a, a, b, c))
    eta = (0.2 + slope) * x + u + v + w
    outcomes = {"count": rng.poisson(np.exp(eta)), "value": rng.normal(eta), "event": rng.logistic(eta) > 0}
    return pd.DataFrame({"a": a, "b": b, "c": c, "x": x} | outcomes)


def serve(connection, kind, threads):
    """Fit until interrupted, report on it, and begin again."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    warnings.simplefilter("ignore")
    (formula, family, options), data = KINDS[kind], table()

    def answer():
        fit = hlik.fit(formula, data, family, threads=threads, **options)
        limits = fit.confint(names="x").to_numpy().tolist() if kind == "profile" else None
        return fit.loglik, fit.coef.tolist(), fit.se.tolist(), fit.sd.tolist(), limits

    answer()  # this loads the libraries
    threadpool_limits(2)
    began = time.monotonic()
    right, state = answer(), process_state()
    seconds = time.monotonic() - began
    while True:
        try:
            connection.send(seconds)
            while True:
                answer()
        except BaseException as error:
            end, stopped = type(error).__name__, time.monotonic()
        end += ", and the process is changed" * (process_state() != state)
        end += ", and the next fit is wrong" * (answer() != right)
        connection.send((end, stopped))


def interrupt(kind, threads, count, rng):
    """How each interrupt ended, and how many seconds that took. A process that dies gets no more."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=serve, args=(theirs, kind, threads))
    child.start()
    theirs.close()
    try:
        for _ in range(count):
            time.sleep(rng.uniform(0, ours.recv()))
            sent = time.monotonic()
            os.kill(child.pid, signal.SIGINT)
            if not ours.poll(HUNG_SECONDS):
                yield "no answer", HUNG_SECONDS
                return
            end, stopped = ours.recv()
            yield end, stopped - sent
    except EOFError:
        child.join()
        yield f"exit code {child.exitcode}", 0.0
    finally:
        child.kill()


if __name__ == "__main__":
    total, rng, ends = int(sys.argv[1]), np.random.default_rng(), Counter()
    cases = list(itertools.product(KINDS, (1, 2)))
    for k, (kind, threads) in enumerate(cases[:total]):
        found, waits = zip(*interrupt(kind, threads, len(range(k, total, len(cases))), rng), strict=True)
        print(f"{kind}, threads={threads}: {dict(Counter(found))}, slowest {max(waits):.3f} s", flush=True)
        ends.update(found)
    print(dict(ends))
    sys.exit(ends != {"KeyboardInterrupt": total})
