"""Independent pieces of a job, done by local threads or a cluster, and kept until the job ends.

A task is a plain function of plain data, so it gives the same arrays wherever it runs, and the
fingerprint of its arguments finds its result again after an interruption.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from msequip_plugin.arrayfile import Arrays
from msequip_plugin.fingerprints import fingerprint, of_code
from msequip_plugin.parallel import thread_map, threads
from msequip_plugin.progress import track
from msequip_plugin.recording import Messages, recording, replay
from msequip_plugin.settings import Settings
from msequip_plugin.store import Store

if TYPE_CHECKING:
    from msequip_plugin.cluster import Cluster

logger = logging.getLogger(__name__)


class Task(NamedTuple):
    run: str
    argument: Any


@dataclass
class _Workplace:
    cluster: "Cluster | None"
    checkpoints: Store
    kept: list[str] = field(default_factory=list)


_workplace: ContextVar[_Workplace | None] = ContextVar("workplace", default=None)


@contextmanager
def working(settings: Settings) -> Iterator[None]:
    """Do a job where its settings say. If it ends well, its checkpoints are deleted."""
    with ExitStack() as stack:
        stack.enter_context(threads(settings.processes))
        cluster = None
        if settings.scheduler:
            from msequip_plugin.cluster import connected

            cluster = stack.enter_context(connected(settings.scheduler))
        place = _Workplace(cluster, Store(settings.cache_dir, "unfinished"))
        stack.callback(_workplace.reset, _workplace.set(place))
        yield
        for key in place.kept:
            place.checkpoints.remove(key)


@contextmanager
def locally() -> Iterator[None]:
    """For work that is too small to send away or to keep."""
    token = _workplace.set(None)
    try:
        yield
    finally:
        _workplace.reset(token)


def on_cluster() -> bool:
    place = _workplace.get()
    return place is not None and place.cluster is not None


def distribute(
    label: str, function: Callable[[Any, Any], Arrays], shared: Any, tasks: Sequence[Task]
) -> list[Arrays]:
    """`function(shared, task.argument)` for each task, in order."""
    place = _workplace.get()
    # One run on one machine is quicker to repeat than to keep.
    if place is None or not (place.cluster or len({task.run for task in tasks}) > 1):
        made = thread_map(lambda task: function(shared, task.argument), tasks)
        return list(track(made, label, len(tasks)))

    store, common = place.checkpoints, fingerprint(of_code(), function.__qualname__, shared)
    keys = list(thread_map(lambda task: fingerprint(common, task.argument), tasks))
    place.kept += keys
    results: dict[int, Arrays] = {}
    for number, key in enumerate(keys):
        if entry := store.load(key):
            # A copy closes the file, and a study has thousands.
            results[number] = {name: array.copy() for name, array in entry[0].items()}
            replay(entry[1])
    waiting = [number for number in range(len(tasks)) if number not in results]
    if results:
        _report_progress(label, tasks, waiting)

    def here(number: int) -> tuple[int, Arrays]:
        with recording() as messages:
            arrays = function(shared, tasks[number].argument)
        store.save(keys[number], arrays, messages)
        return number, arrays

    def received(number: int, arrays: Arrays, messages: Messages) -> tuple[int, Arrays]:
        store.save(keys[number], arrays, messages)
        replay(messages)
        return number, arrays

    if place.cluster:
        arguments = {number: tasks[number].argument for number in waiting}
        done = (received(*one) for one in place.cluster.run(function, shared, arguments))
        results.update(track(done, label, len(waiting)))
    else:
        results.update(track(thread_map(here, waiting), label, len(waiting)))
    return [results[number] for number in range(len(tasks))]


def _report_progress(label: str, tasks: Sequence[Task], waiting: list[int]) -> None:
    runs = {task.run for task in tasks}
    logger.info(
        "%s: an interrupted job had finished %d of %d runs (%d of %d tasks), which are not redone.",
        label,
        len(runs - {tasks[number].run for number in waiting}),
        len(runs),
        len(tasks) - len(waiting),
        len(tasks),
    )
