"""The hidden files that outputs are written to first, and clearing away those of killed jobs."""

import re
import signal
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from msequip_plugin.runtime import owners

_DRAFT = re.compile(rf"\.(.+)\.({owners.PATTERN})\.part")


@contextmanager
def drafts_of(paths: Collection[Path]) -> Iterator[dict[Path, Path]]:
    """A temporary name beside each path. None outlasts the block, even if SIGTERM ends it."""
    _delete(_abandoned(paths))
    drafts = {path: path.with_name(f".{path.name}.{owners.this_process()}.part") for path in paths}
    with _before_termination(lambda: _delete(drafts.values())):
        try:
            yield drafts
        finally:
            _delete(drafts.values())


def _abandoned(paths: Collection[Path]) -> Iterator[Path]:
    """Drafts under the same prefix that no job is writing."""
    for folder, prefix in {(path.parent, _prefix(path.name)) for path in paths}:
        with suppress(OSError):
            for path in folder.glob(".*.part"):
                draft = _DRAFT.fullmatch(path.name)
                if not draft or _prefix(draft[1]) != prefix:
                    continue
                is_running = owners.is_running(draft[2])
                if is_running is None:  # Whatever we replace ourselves is of no more use.
                    is_recent = time.time() - path.stat().st_mtime < owners.DRAFT_SECONDS
                    is_running = is_recent and folder / draft[1] not in paths
                if not is_running:
                    yield path


def _prefix(name: str) -> str:
    return name.partition(".msequip.")[0]


def _delete(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


@contextmanager
def _before_termination(clean: Callable[[], None]) -> Iterator[None]:
    """SLURM and Docker stop a job with SIGTERM. A handler that the caller has set is left alone."""

    def end(*_: object) -> None:
        clean()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        raise SystemExit(128 + signal.SIGTERM)  # A container's first process ignores the signal.

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
