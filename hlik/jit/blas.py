"""Holding BLAS to one thread, so that `threads` means what it says and the rounding does not depend on the machine."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@contextmanager
def one_blas_thread() -> Iterator[None]:
    libraries = _libraries("scipy.linalg" in sys.modules)
    limited = [(library, threads) for library in libraries if (threads := library.get_num_threads()) not in (1, None)]
    for library, _ in limited:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, threads in limited:
            library.set_num_threads(threads)


@cache
def _libraries(with_scipy: bool) -> list[Any]:
    """Those loaded so far. SciPy brings one of its own, so the search is made again once it is there."""
    return ThreadpoolController().select(user_api="blas").lib_controllers
