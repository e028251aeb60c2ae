"""Independent pieces of a job, done by local threads or a cluster, with their results on disk.

A task is a plain function of plain data, so it gives the same result wherever it runs, and the
fingerprint of its arguments finds that result again in a later job.
"""

import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from msequip_plugin.errors import SettingsError
from msequip_plugin.runtime import arrayfile, records, side_process
from msequip_plugin.runtime.fingerprints import fingerprint, of_code
from msequip_plugin.runtime.log_replay import recording, replay
from msequip_plugin.runtime.parallel import meanwhile, thread_count, thread_map, threads
from msequip_plugin.runtime.progress import track
from msequip_plugin.runtime.store import Store, tidy_all

if TYPE_CHECKING:
    from msequip_plugin.runtime.cluster import Cluster

logger = logging.getLogger(__name__)

Value = TypeVar("Value")
Part = TypeVar("Part")

SHARE_THE_CACHE = "Set `cache_dir` to a folder that you can write to and that the workers see too."


@dataclass(frozen=True)
class Stored(Generic[Value]):
    """A task's result: in a file, or else in memory."""

    value: Value | None = None
    path: Path | None = None
    key: str = ""  #: The fingerprint of what it was made from, if that was taken.

    @property
    def identity(self) -> Any:
        return self.key or self.value

    def load(self) -> Value:
        """A file is mapped, so only what is used of it takes memory, and only while it is used."""
        if self.value is not None:
            return self.value
        assert self.path
        try:
            arrays, notes = arrayfile.read(self.path, verify=False)
        except OSError as error:
            raise SettingsError(
                f"The job's own file {self.path} cannot be opened ({error.strerror}). Start the job "
                f"again, and leave that folder alone meanwhile. On a cluster: {SHARE_THE_CACHE}"
            ) from None
        return records.rebuilt(arrays, notes["outline"])

    def copy_of(self, part: Callable[[Value], Part]) -> Part:
        """A small part of it, which keeps no file open or mapped: a study can have thousands."""
        return part(self.load()) if self.path is None else deepcopy(part(self.load()))

    def held(self) -> "Stored[Value]":
        """For use after `working` has ended, which deletes the file."""
        return Stored(self.copy_of(lambda whole: whole), None, self.key)


@dataclass
class _Workplace:
    cluster: "Cluster | None"
    passing: Store  #: For results that go when the job has ended well.
    lasting: Store
    made: list[str] = field(default_factory=list)


_workplace: ContextVar[_Workplace | None] = ContextVar("workplace", default=None)


@contextmanager
def working(processes: int | None, scheduler: str | None, cache_dir: Path | None) -> Iterator[None]:
    """Do a job on so many threads, or on a cluster. If it ends well, its passing results go."""
    with ExitStack() as stack:
        passing, lasting = Store(cache_dir, "unfinished"), Store(cache_dir, "scored")
        stack.callback(tidy_all, cache_dir)
        stack.callback(passing.release)
        stack.callback(lasting.release)
        stack.enter_context(threads(processes))
        cluster = None
        if scheduler:
            from msequip_plugin.runtime.cluster import connected

            cluster = stack.enter_context(connected(scheduler))
        place = _Workplace(cluster, passing, lasting)
        stack.callback(_workplace.reset, _workplace.set(place))
        yield
        for key in place.made:
            passing.remove(key)


def on_cluster() -> bool:
    place = _workplace.get()
    return place is not None and place.cluster is not None


def distribute(
    label: str, function: Callable[..., Value], tasks: Sequence[tuple], lasting: bool = False
) -> list[Stored[Value]]:
    """`function(*task)` for each task, unless an earlier job has left its result.

    With `lasting`, the results outlive this job even if it ends well.
    """
    place = _workplace.get()
    # One task on one machine is quicker to repeat than to keep.
    if place is None or not (place.cluster or lasting or len(tasks) > 1):
        return [Stored(function(*task)) for task in tasks]
    store = place.lasting if lasting else place.passing
    keys = list(thread_map(partial(fingerprint, of_code(), function.__qualname__), tasks))
    place.made += [] if lasting else keys
    calls = [(store, key, function, task) for key, task in zip(keys, tasks, strict=True)]
    if place.cluster:
        done = place.cluster.run(function.__name__, _stored, calls)
    else:  # With fewer tasks than threads, each task in turn has them all.
        apply = thread_map if len(tasks) >= thread_count() else map
        done = apply(lambda call: _stored(*call), calls)
    results, reused = zip(*track(done, label, len(tasks)), strict=True) if tasks else ((), ())
    if any(reused):
        logger.info("%s: %d of %d are taken from an earlier job.", label, sum(reused), len(tasks))
    return list(results)


def in_turn(
    label: str, function: Callable[..., Value], tasks: Sequence[tuple]
) -> list[Stored[Value]]:
    """As `distribute`, for tasks that must run in this process and that no later job can reuse."""
    place = _workplace.get()
    if place is None or not (place.cluster or len(tasks) > 1):
        return [Stored(function(*task)) for task in tasks]
    keys = [uuid.uuid4().hex for _ in tasks]
    place.made += keys
    pairs = track(zip(keys, tasks, strict=True), label, len(tasks))
    return [_stored(place.passing, key, function, task)[0] for key, task in pairs]


def each(label: str, function: Callable[..., Value], tasks: Sequence[tuple]) -> list[Value]:
    """`function(*task)` for each task, on the cluster if there is one. Nothing is stored."""
    place = _workplace.get()
    if place and place.cluster:
        return list(track(place.cluster.run(function.__name__, function, tasks), label, len(tasks)))
    return [function(*task) for task in track(tasks, label, len(tasks))]


def aside(function: Callable[..., Value], *arguments: Any) -> Callable[[], Value]:
    """Start `function` in another process if there is one, and return a call that waits for it."""
    place = _workplace.get()
    if place and place.cluster:
        return place.cluster.start(function.__name__, function, arguments)
    return meanwhile(partial(side_process.call, function, *arguments))


def _stored(
    store: Store, key: str, function: Callable[..., Value], task: tuple
) -> tuple[Stored[Value], bool]:
    """The task's result, and whether it was there already."""
    if entry := store.load(key):
        arrays, notes = entry
        replay(notes["log"])
        held = store.hold(key)
        return Stored(None if held else records.rebuilt(arrays, notes["outline"]), held, key), True
    with recording() as messages:
        value = function(*task)
    arrays, outline = records.flattened(value)
    is_saved = store.save(key, arrays, {"outline": outline, "log": messages})
    held = store.hold(key) if is_saved else None
    return Stored(None if held else value, held, key), False
