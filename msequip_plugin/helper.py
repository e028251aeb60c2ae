"""A second process for mokapot, whose import and training hold Python's lock for seconds.

It starts before our own imports, on a core that would be idle, and this module must stay light.
"""

import gc
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing import get_context
from typing import Any, TypeVar

Result = TypeVar("Result")

_lock = threading.Lock()
_helpers: list[tuple[Any, Any]] = []  # At most one: its process, and our end of its pipe.


def available_cores() -> int:
    """The cores that this process may use, which on a cluster are fewer than the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def helping(*modules: str) -> Iterator[None]:
    """Start the helper, which imports `modules`. It ends with the block, or when we are killed."""
    context = get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, modules), daemon=True)
    with suppress(OSError):  # No further process is allowed: we do its work.
        process.start()
        _helpers.append((process, ours))
    theirs.close()
    try:
        yield
    finally:
        dismiss()


def dismiss() -> None:
    """End the helper, so that a job that has failed need not wait for it."""
    while _helpers:
        process, _ = _helpers.pop()
        process.kill()
        process.join()


def aside(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` in the helper; or here, if there is none or anything goes wrong there."""
    for _, connection in list(_helpers):
        with _lock, suppress(OSError, EOFError):
            connection.send((function, arguments))
            return connection.recv()
        if not _helpers:
            raise RuntimeError("The job ended before this part of it.")
    return function(*arguments)


def _serve(connection: Any, modules: tuple[str, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(100_000, 20, 100)
    # The job's process meets the same fault when it takes over, and reports it.
    with suppress(Exception):
        for name in modules:
            import_module(name)
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
        while True:
            function, arguments = connection.recv()
            connection.send(function(*arguments))
