"""Signals at chosen moments of a fit. tests/engine/interrupts.py sends them at random ones."""

import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import hlik
from hlik import interrupts
from hlik.jit import cache
from hlik.jit.compiler import kernel
from tests.engine.interrupts import process_state

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(scope="module")
def answer():
    rng = np.random.default_rng(0)
    g, x = np.arange(200) % 20, rng.normal(size=200)
    table = pd.DataFrame({"g": g, "x": x, "y": rng.poisson(np.exp(1 + rng.normal(0, 0.5, (2, 20))[:, g].sum(0) * x))})

    def fit():
        return hlik.fit("y ~ x + (x|g)", table, "poisson", check_laplace=False).coef.tolist()

    fit()
    return fit


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@contextmanager
def watching(on_call):
    sys.setprofile(lambda frame, event, _: event == "call" and on_call(frame))
    try:
        yield
    finally:
        sys.setprofile(None)


def signal_at(wanted, number=signal.SIGINT):
    """Send the signal once, as the first function for which `wanted(frame)` holds begins."""
    unsent = [number]
    return watching(lambda frame: unsent and wanted(frame) and signal.raise_signal(unsent.pop()))


def is_boxing(frame):
    return frame.f_globals.get("__name__", "").startswith("numba.")


def test_ctrl_c_wherever_a_fit_calls_numba_or_changes_the_process(answer):
    """Without `deferred_signals`, the first kind of moment crashes the interpreter."""
    modules = "numba.", "namedtuple_", "threadpoolctl", "hlik.jit.blas", "hlik.jit.workers", "numpy._core._ufunc"

    def moment(frame):
        return frame.f_back and (frame.f_code, frame.f_back.f_code, frame.f_back.f_lineno)

    def note(frame):
        if interrupts._deferring and frame.f_globals.get("__name__", "").startswith(modules):
            moments.add(moment(frame))

    moments = set()
    with threadpool_limits(2):
        right, state = answer(), process_state()
        with watching(note):
            answer()
        assert len(moments) > 30
        for chosen in moments:
            with pytest.raises(KeyboardInterrupt), signal_at(lambda frame, chosen=chosen: moment(frame) == chosen):
                answer()
            assert process_state() == state
        assert answer() == right


def test_a_fit_stops_at_once_and_not_at_its_end(answer):
    with pytest.raises(KeyboardInterrupt) as stop, signal_at(is_boxing):
        answer()
    assert "estimate" in [entry.name for entry in stop.traceback]


def test_a_programs_own_handler_runs_once_and_stays(answer):
    calls = []
    signal.signal(signal.SIGINT, handler := lambda number, frame: calls.append(number))
    with signal_at(is_boxing):
        assert answer() == answer()
    assert calls == [signal.SIGINT] and signal.getsignal(signal.SIGINT) is handler


def test_any_signal_may_raise_and_its_handler_may_install_another(answer):
    def time_is_up(number, frame):
        signal.signal(number, signal.SIG_IGN)
        raise TimeoutError

    before = signal.signal(signal.SIGTERM, time_is_up)
    try:
        with pytest.raises(TimeoutError), signal_at(is_boxing, signal.SIGTERM):
            answer()
    finally:
        assert signal.signal(signal.SIGTERM, before) == signal.SIG_IGN


def test_a_fit_runs_on_another_thread(answer):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(answer).result() == answer()


def increment(x):
    return x + 1


def test_a_kernel_is_compiled_or_loaded_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache.numba.config, "CACHE_DIR", str(tmp_path))
    for hits in (0, 1):
        compiled = kernel(increment)
        in_llvm = signal_at(lambda frame: frame.f_code.co_name == "_raw_object_cache_getbuffer")  # a ctypes callback
        with pytest.raises(KeyboardInterrupt), in_llvm:
            compiled(1)
        assert compiled.signatures and compiled.stats.cache_hits.total() == hits
        assert compiled(1) == 2


def test_a_repeated_signal_stops_a_function_that_hangs_and_is_not_lost_there(monkeypatch):
    monkeypatch.setattr(interrupts, "PATIENCE_SECONDS", 0.0)
    steps = []
    with pytest.raises(KeyboardInterrupt), interrupts.deferred_signals():
        try:
            for step in range(5):
                steps.append(step)
                signal.raise_signal(signal.SIGINT)
                time.sleep(0.02)
        except KeyboardInterrupt as error:
            raise RuntimeError("a library's own error") from error
    assert steps == [0, 1]
