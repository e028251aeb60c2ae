"""Progress bars, shown only on a terminal, and the time that each stage takes."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

logger = logging.getLogger(__name__)

_showing = threading.Lock()


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log, for debugging and for the benchmark, how long the block took."""
    start = time.perf_counter()
    yield
    logger.debug("Stage '%s' took %.3f s.", name, time.perf_counter() - start)


def track(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    """`items`, with a bar that goes away when they end. Work within a bar shows none."""
    in_task = _showing.locked() or threading.current_thread() is not threading.main_thread()
    if total < 2 or in_task or not sys.stderr.isatty():
        yield from items
        return
    from rich.console import Console
    from rich.progress import track as rich_track

    with _showing:
        console = Console(stderr=True)
        yield from rich_track(items, description, total, console=console, transient=True)
