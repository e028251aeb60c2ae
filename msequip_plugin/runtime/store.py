"""Arrays kept on disk between jobs, under the fingerprint of what they were made from.

An entry is written under a name of its own and then linked into place, and never changes. So jobs
can make the same one at once without locks, which cluster file systems often lack, and a job that
is killed leaves only a draft that nobody opens. A job that needs an entry for later holds a link of
its own to it, which no other job deletes.
"""

import logging
import math
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from msequip_plugin.runtime import arrayfile, owners

logger = logging.getLogger(__name__)

#: Of the layout. An entry's key holds the code's fingerprint too, so entries need no migration.
FORMAT_VERSION = 1
#: Beyond this size, a store's entries go, the longest unused first, if unused for two days.
MAX_BYTES = 10 * 10**9

_IN_USE_SECONDS, _MAX_SECONDS = 2 * 86_400, 60 * 86_400
_KINDS = ("index", "unfinished", "scored")
_HELD = re.compile(rf"\w+\.\w+\.({owners.PATTERN})\.held")


def default_folder() -> Path:
    """The user's cache folder, where each system expects it."""
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    elif sys.platform == "darwin":
        base = "~/Library/Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(base).expanduser() / "msequip"


class Store:
    """One kind of entry in `cache_dir`. Failing to read or write costs time, never the job."""

    def __init__(self, cache_dir: Path | None, kind: str) -> None:
        self._writable, self._tidied = True, False
        self._held_suffix = f"{uuid.uuid4().hex[:12]}.{owners.this_process()}.held"
        try:
            base = (cache_dir or default_folder()).expanduser()
        except RuntimeError:  # There is no home folder, as in some containers.
            base = Path(os.devnull)
        self.folder = base.absolute() / f"{kind}-v{FORMAT_VERSION}"

    def path(self, key: str) -> Path:
        return self.folder / f"{key}.arrays"

    def load(self, key: str, verify: bool = True) -> tuple[arrayfile.Arrays, Any] | None:
        """The entry's arrays and notes; None if there is no sound one."""
        try:
            entry = arrayfile.read(self.path(key), verify)
        except OSError:
            return None
        except (ValueError, KeyError) as error:
            logger.warning("%s is damaged (%s), and is made again.", self.path(key), error)
        else:
            with suppress(OSError):
                os.utime(self.path(key))
            return entry
        try:
            self.path(key).unlink(missing_ok=True)
        except OSError:  # It is another user's, and would pass for the one that we make.
            self._writable = False
        return None

    def save(self, key: str, arrays: Mapping[str, np.ndarray], notes: Any) -> bool:
        """Whether the entry is now on disk."""
        if not self._writable:
            return False
        draft = self._draft()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not self._tidied:
                self.tidy()
            with open(draft, "wb") as file:
                arrayfile.write(file, arrays, notes)
            _publish(draft, self.path(key))
        except OSError as error:
            self._writable = False
            logger.warning(
                "%s cannot be written (%s), so a later job will repeat this one's work. Free some "
                "space, or set `cache_dir` to a folder that you can write to.",
                self.folder,
                error.strerror or error,
            )
        finally:
            _delete(draft)
        return self._writable

    def hold(self, key: str) -> Path | None:
        """The entry under a name that lasts until `release`; None if it is gone or that fails."""
        held = self.folder / f"{key}.{self._held_suffix}"
        try:
            os.link(self.path(key), held)
        except FileExistsError:
            pass
        except OSError:  # The file system has no links, or the entry is another user's.
            return held if self._copy(key, held) else None
        return held

    def release(self) -> None:
        """Give up all that is held, whichever thread or worker asked for it."""
        for path in self._files():
            if path.name.endswith(self._held_suffix):
                _delete(path)

    def remove(self, key: str) -> None:
        _delete(self.path(key))

    def tidy(self) -> None:
        """Delete what killed jobs have left, and entries that have long been unused."""
        self._tidied, found, total = True, [], 0
        for path in self._files():
            with suppress(OSError):
                status = path.stat()
                found.append((time.time() - status.st_mtime, status.st_size, path))
        for age, size, path in sorted(found):
            total += size * (path.suffix == ".arrays")
            if age > _lifetime(path, is_full=total > MAX_BYTES):
                _delete(path)

    def _files(self) -> list[Path]:
        try:
            return list(self.folder.iterdir())
        except OSError:
            return []

    def _draft(self) -> Path:
        return self.folder / f"{uuid.uuid4().hex}.draft"

    def _copy(self, key: str, target: Path) -> bool:
        draft = self._draft()
        try:
            shutil.copyfile(self.path(key), draft)
            os.replace(draft, target)
        except OSError:
            _delete(draft)
            return False
        return True


def tidy_all(cache_dir: Path | None) -> None:
    """Also the kinds of entry that this job had no use for."""
    for kind in _KINDS:
        Store(cache_dir, kind).tidy()


def _lifetime(path: Path, is_full: bool) -> float:
    """The seconds for which a file is kept after its last use."""
    if path.suffix == ".draft":
        return owners.DRAFT_SECONDS
    if held := _HELD.fullmatch(path.name):
        if (is_running := owners.is_running(held[1])) is not None:
            return _MAX_SECONDS if is_running else -math.inf
    elif path.suffix != ".arrays":
        return math.inf  # It is not ours.
    return _IN_USE_SECONDS if is_full else _MAX_SECONDS


def _delete(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _publish(draft: Path, path: Path) -> None:
    """The first writer wins: on NFS, replacing a file breaks it for a job that has it mapped."""
    try:
        os.link(draft, path)
    except OSError:
        if not path.exists():  # The file system has no links.
            os.replace(draft, path)
