"""Progress bars, shown only on a terminal, and the time that each stage takes."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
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
    """`items`, with a bar that goes away when they end."""
    with meter(description, total) as advance_to:
        for done, item in enumerate(items, 1):
            yield item
            advance_to(done)


@contextmanager
def meter(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar, and a function to tell it how much is done. Work within a bar shows none."""
    in_task = _showing.locked() or threading.current_thread() is not threading.main_thread()
    if total < 2 or in_task or not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with _showing, Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda done: bar.update(task, completed=done)
