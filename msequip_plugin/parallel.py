"""Compiled kernels, and the threads that run them.

Kernels release the GIL and work is cut into pieces whose bounds do not depend on the number of
threads, so results are the same at any thread count. Unlike OpenMP, this is safe in a host that
forks.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_threads: ContextVar[int] = ContextVar("threads", default=1)


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Sums may be reordered; NaN and inf are kept."""
    options = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the package nor the user's cache folder can be written.
        return cast(Function, numba.njit(**options)(function))


def available_cores() -> int:
    """The cores that this process may use, which on a cluster are fewer than the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Let `thread_map` use `count` threads (None: every core), with BLAS on one in each."""
    token = _threads.set(count or available_cores())
    try:
        with threadpool_limits(1):
            yield
    finally:
        _threads.reset(token)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Apply `function` to the items in parallel; results keep their order."""
    if _threads.get() == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(_threads.get())
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
