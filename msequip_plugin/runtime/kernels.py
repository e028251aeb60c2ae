"""Functions compiled by numba. They release the GIL, and are cached on disk."""

import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from stat import S_ISDIR
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from msequip_plugin.runtime.compiled_cache import keep_compiled

Function = TypeVar("Function", bound=Callable[..., Any])

# No fast maths: a loop's vector and scalar forms would round differently, and which of them runs
# can depend on where its arrays happen to lie in memory.
_OPTIONS = {"fastmath": False, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}


_WITHOUT_COUNTS = _OPTIONS | {"_nrt": False}


def inner(function: Function) -> Function:
    """Compiled into the kernels that call it, and so with no costly entry from Python.

    From Python it runs as the plain function that it is.
    """
    return cast(Function, register_jitable(**_OPTIONS)(function))


def leaf(function: Function) -> Function:
    """An `inner` function that allocates nothing and returns no array, for the innermost loops.

    It counts no references to its arrays, which all threads would otherwise fight over.
    """
    return cast(Function, register_jitable(**_WITHOUT_COUNTS)(function))


def inlined(function: Function) -> Function:
    """A leaf that takes large tuples, which a call would copy array by array."""
    return cast(Function, register_jitable(**_WITHOUT_COUNTS, forceinline=True)(function))


def reduction(function: Function) -> Function:
    """A leaf whose sums may be reordered, so that they vectorise. It must write to no array."""
    options = _WITHOUT_COUNTS | {"fastmath": {"reassoc", "contract"}}
    return cast(Function, register_jitable(**options)(function))


def kernel(function: Function) -> Function:
    """Compile on first use, with IEEE's arithmetic in the order written.

    numba caches beside the source, or for a read-only install in the user's cache folder.
    """
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        keep_compiled(compiled)
    except RuntimeError:
        _keep_privately(compiled)
    return cast(Function, compiled)


def _keep_privately(compiled: Any) -> None:
    if folder := _private_folder():
        config: Any = numba.config
        given, config.CACHE_DIR = config.CACHE_DIR, folder
        try:
            with suppress(RuntimeError):
                keep_compiled(compiled)
        finally:
            config.CACHE_DIR = given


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
