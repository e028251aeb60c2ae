"""Running tasks on a Dask distributed cluster. The only code that imports Dask."""

import json
import logging
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from msequip_plugin.arrayfile import Arrays
from msequip_plugin.errors import MsequipError, SettingsError
from msequip_plugin.fingerprints import of_code
from msequip_plugin.recording import Messages, recording

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 15

_MAX_IN_FLIGHT = 512  # The scheduler holds the arguments of every task that it has been given.
_RESUME = "Start the job again: what was finished is kept."


@dataclass(frozen=True)
class _Sealed:
    """Dask would search a list or a tuple for tasks and keys. It leaves this alone."""

    value: Any


class Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address

    def run(
        self, function: Callable[[Any, Any], Arrays], shared: Any, arguments: Mapping[int, Any]
    ) -> Iterator[tuple[int, Arrays, Messages]]:
        """Each argument's number, result and log, as they finish."""
        from distributed import KilledWorker, as_completed

        client, name = self._client, function.__name__.strip("_")
        try:
            if arguments and not client.nthreads():
                logger.warning("The cluster at %s has no workers yet: waiting.", self._address)
            # Scattered data dies with its worker. The result of a task is made again.
            common = client.submit(_held, _Sealed((function, shared, of_code())), pure=False)
            numbers: dict[str, int] = {}

            def submitted() -> Iterator[Any]:
                for number, argument in arguments.items():
                    key = f"{name}-{uuid.uuid4().hex}"
                    numbers[key] = number
                    yield client.submit(_perform, common, _Sealed(argument), key=key)

            waiting = submitted()
            running = as_completed(list(islice(waiting, _MAX_IN_FLIGHT)), loop=client.loop)
            for future in running:
                outcome = future.result()
                if isinstance(outcome, MsequipError):
                    raise outcome
                arrays, messages = outcome
                yield numbers[future.key], arrays, messages
                running.update(list(islice(waiting, 1)))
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
        except (CancelledError, OSError, RuntimeError) as error:
            if not isinstance(error, CancelledError | OSError) and client.status == "running":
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
    try:
        logger.info("Working on the cluster at %s, of %d workers.", address, len(client.nthreads()))
        yield Cluster(client, address)
    finally:
        client.close()


def _address_in(path: Path) -> str:
    try:
        return str(json.loads(path.read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it names no address"
        raise SettingsError(
            f"The scheduler file {path} cannot be read: {cause}. Start the scheduler first, with "
            f"`dask scheduler --scheduler-file {path}`."
        ) from None


def _held(value: _Sealed) -> _Sealed:
    return value


def _perform(common: _Sealed, argument: _Sealed) -> tuple[Arrays, Messages] | MsequipError:
    """On a worker. A user's mistake is returned, as raising it would log a traceback there."""
    function, shared, code = common.value
    if code != of_code():
        return SettingsError(
            "A worker of the cluster has another version of msequip-plugin. Start the workers again, "
            "from this Python environment."
        )
    _prepare_worker()
    try:
        with recording() as messages:
            return function(shared, argument.value), messages
    except MsequipError as error:
        return error


@cache
def _prepare_worker() -> None:
    """As in a local job: BLAS has one thread in each task, so that sums keep their order."""
    import scipy.linalg  # noqa: F401  # Its BLAS, which the kernels call, must be loaded first.

    threadpool_limits(1)
    logging.getLogger("msequip_plugin").setLevel(logging.INFO)
