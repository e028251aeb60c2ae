"""Running tasks on a Dask distributed cluster. The only code that imports Dask."""

import asyncio
import json
import logging
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from msequip_plugin.errors import MsequipError, SettingsError
from msequip_plugin.runtime.fingerprints import of_code
from msequip_plugin.runtime.log_replay import Messages, recording, replay
from msequip_plugin.runtime.parallel import threads

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 15
WATCH_SECONDS = 1.0  #: Between two counts of the workers, while the job waits.

_MAX_IN_FLIGHT = 512  # The scheduler holds the arguments of every task that it has been given.
_CLIENT_LOGS = ("distributed.client", "distributed.batched", "tornado.application")
_RESUME = "Start the job again: what was finished is kept."


Value = TypeVar("Value")


class _Call:
    """Dask would search a tuple or a dataclass for tasks and keys. It leaves this alone."""

    def __init__(self, function: Callable, task: tuple, thread_count: int, code: str) -> None:
        self.function, self.task, self.thread_count, self.code = function, task, thread_count, code


class Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._has_workers: bool | None = None  # None until one has been seen or missed.

    def run(
        self, name: str, function: Callable[..., Value], tasks: Sequence[tuple]
    ) -> Iterator[Value]:
        """`function(*task)` for each task, in order. With a worker for each, it has all its threads."""
        workers = self.threads_of_workers()
        count = min(workers.values(), default=1) if len(tasks) <= len(workers) else 1
        started = (self.start(name, function, task, count) for task in tasks)
        running = deque(islice(started, _MAX_IN_FLIGHT))
        while running:
            yield running.popleft()()
            running.extend(islice(started, 1))

    def start(
        self, name: str, function: Callable[..., Value], task: tuple, thread_count: int = 1
    ) -> Callable[[], Value]:
        """Submit one task, and return a call that waits for its result and repeats its log."""
        call = _Call(function, task, thread_count, of_code())
        with self._explained():
            future = self._client.submit(
                _perform, call, key=f"{name.strip('_')}-{uuid.uuid4().hex}"
            )

        def result() -> Value:
            with self._explained(), self._watched():
                outcome, messages = future.result()
            replay(messages)
            if isinstance(outcome, MsequipError):
                raise outcome
            return outcome

        return result

    def threads_of_workers(self) -> dict[str, int]:
        with self._explained():
            workers = self._client.nthreads()
        self._tell_of(workers)
        return workers

    def _tell_of(self, workers: dict[str, int]) -> None:
        had_workers, self._has_workers = self._has_workers, bool(workers)
        if workers and had_workers is False:
            logger.info("The cluster at %s has workers now.", self._address)
        elif not workers and had_workers is None:
            logger.warning("The cluster at %s has no workers yet: waiting.", self._address)
        elif not workers and had_workers:
            logger.warning(
                "The cluster at %s has lost its workers, and the job is waiting. Start one, and "
                "it goes on.",
                self._address,
            )

    @contextmanager
    def _watched(self) -> Iterator[None]:
        """Count the workers meanwhile, on the client's own event loop."""

        async def watch() -> None:
            with suppress(OSError):  # The wait itself reports a lost scheduler.
                while self._client.status == "running":
                    await asyncio.sleep(WATCH_SECONDS)
                    self._tell_of(await self._client.scheduler.ncores())

        watcher = asyncio.run_coroutine_threadsafe(watch(), self._client.loop.asyncio_loop)
        try:
            yield
        finally:
            watcher.cancel()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise MsequipError(
                f"One task killed several workers of the cluster at {self._address} in turn. Give "
                f"them more memory, and see their logs. {_RESUME}"
            ) from None
        except ImportError as error:
            raise SettingsError(
                f"The cluster at {self._address} lacks a package ({error}). Start its scheduler and "
                "workers from this Python environment."
            ) from None
        except Exception as error:  # A client with no scheduler raises many kinds.
            if not isinstance(error, CancelledError | OSError) and self._client.status == "running":
                raise
            raise MsequipError(
                f"The cluster at {self._address} stopped before the job was done. Check that its "
                f"scheduler is running, from this Python environment. {_RESUME}"
            ) from None


@contextmanager
def connected(scheduler: str) -> Iterator[Cluster]:
    """`scheduler` is an address, or the JSON file that `dask scheduler --scheduler-file` writes."""
    try:
        from distributed import Client
    except ImportError:
        raise SettingsError(
            "The setting `scheduler` needs Dask. Install this package with its extra: "
            'pip install ".[dask]" in its folder.'
        ) from None
    address = _address_in(Path(scheduler)) if scheduler.endswith(".json") else scheduler
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False, name="msequip")
    except (OSError, ValueError, TypeError) as error:
        raise SettingsError(
            f"No Dask scheduler answers at '{address}' ({error}). Start one and give its address, "
            "as in tcp://node1:8786, or leave `scheduler` out to work on this machine."
        ) from None
    with _quiet_client(), closing(client):
        cluster = Cluster(client, address)
        count = len(cluster.threads_of_workers())
        logger.info("Working on the cluster at %s, of %d workers.", address, count)
        yield cluster


@contextmanager
def _quiet_client() -> Iterator[None]:
    """Dask's client logs each failed attempt to reach its scheduler. We raise one error instead."""

    def is_shown(record: logging.LogRecord) -> bool:
        is_failure = record.exc_info or record.levelno >= logging.ERROR
        return not is_failure or logger.isEnabledFor(logging.DEBUG)

    for name in _CLIENT_LOGS:
        logging.getLogger(name).addFilter(is_shown)
    try:
        yield
    finally:
        for name in _CLIENT_LOGS:
            logging.getLogger(name).removeFilter(is_shown)


def _address_in(path: Path) -> str:
    try:
        return str(json.loads(path.read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it names no address"
        raise SettingsError(
            f"The scheduler file {path} cannot be read: {cause}. Start the scheduler first, with "
            f"`dask scheduler --scheduler-file {path}`."
        ) from None


def _perform(call: _Call) -> tuple[Any, Messages]:
    """On a worker. A user's mistake is returned, as raising it would log a traceback there."""
    if call.code != of_code():
        return SettingsError(
            "A worker of the cluster has another version of msequip-plugin. Start the workers again, "
            "from this Python environment."
        ), []
    _prepare_worker()
    with recording() as messages, threads(call.thread_count):
        try:
            return call.function(*call.task), messages
        except MsequipError as error:
            return error, messages


@cache
def _prepare_worker() -> None:
    """As in a local job: BLAS has one thread in each task, so that sums keep their order."""
    import scipy.linalg  # noqa: F401  # Its BLAS, which the kernels call, must be loaded first.

    threadpool_limits(1)
    logging.getLogger("msequip_plugin").setLevel(logging.INFO)
