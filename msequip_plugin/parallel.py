"""Compiled kernels, and the threads that run them.

Kernels release the GIL and work is cut into pieces whose bounds do not depend on the number of
threads, so results are the same at any thread count. Unlike OpenMP, this is safe in a host that
forks.
"""

import logging
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import Context, ContextVar
from functools import cache
from pathlib import Path
from stat import S_ISDIR
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import threadpool_limits

from msequip_plugin.helper import available_cores, dismiss

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)

# No fast maths: a loop's vector and scalar forms would round differently, and which of them runs
# can depend on where its arrays happen to lie in memory.
_OPTIONS = {"fastmath": False, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Arithmetic is IEEE's, in the order written."""
    return _compiled(function, _OPTIONS)


def leaf(function: Function) -> Function:
    """A kernel that allocates nothing and returns no array, to be called in an inner loop.

    It counts no references to its arrays, which all threads would otherwise fight over.
    """
    return _compiled(function, _OPTIONS | {"_nrt": False})


def reduction(function: Function) -> Function:
    """A leaf whose sums may be reordered, so that they vectorise. It must write to no array."""
    return _compiled(function, _OPTIONS | {"_nrt": False, "fastmath": {"reassoc", "contract"}})


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    """numba caches beside the source, or for a read-only install in the user's cache folder."""
    with suppress(RuntimeError):
        return cast(Function, numba.njit(cache=True, **options)(function))
    if folder := _private_folder():
        config: Any = numba.config
        given, config.CACHE_DIR = config.CACHE_DIR, folder
        try:
            with suppress(RuntimeError):
                return cast(Function, numba.njit(cache=True, **options)(function))
        finally:
            config.CACHE_DIR = given
    return cast(Function, numba.njit(**options)(function))


@cache
def _private_folder() -> str | None:
    """For a container with no home to write to. Cached code is run, so no other user may own it."""
    with suppress(OSError, AttributeError):
        folder = Path(tempfile.gettempdir(), f"msequip-compiled-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return str(folder)
    logging.getLogger(__name__).warning(
        "Compiled code cannot be cached, so every job spends minutes compiling. Set the environment "
        "variable NUMBA_CACHE_DIR to a folder that you can write to."
    )
    return None


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Let work use `count` threads (None: every core), with BLAS on one in each."""
    count = count or available_cores()
    pool = ThreadPoolExecutor(count) if count > 1 else None
    token = _pool.set(pool)
    try:
        with threadpool_limits(1):
            yield
    except BaseException:
        dismiss()
        raise
    finally:
        _pool.reset(token)
        if pool:
            pool.shutdown(cancel_futures=True)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Apply `function` to the items in parallel; results keep their order.

    Within such a function it uses that one thread.
    """
    pool = _pool.get()
    return pool.map(lambda item: _alone(function, item), items) if pool else map(function, items)


def meanwhile(function: Callable[[], Result]) -> Callable[[], Result]:
    """Start `function` on one of the threads, and return a call that waits for its result."""
    pool = _pool.get()
    return pool.submit(_alone, function).result if pool else function


def _alone(function: Callable[..., Result], *arguments: Any) -> Result:
    """A thread that waited for its own pool could wait for ever."""
    return Context().run(function, *arguments)
