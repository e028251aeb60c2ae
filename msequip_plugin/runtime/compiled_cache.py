"""numba's cache of compiled code, made safe against full disks, damage and jobs that start at once.

numba numbers a function's files, and writes its index first. So a race or a failed write can leave the
index naming the code of other arguments, or of an older source. Here a file is named by its checksum.
This is the only code that relies on the internals of that cache.
"""

import hashlib
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

logger = logging.getLogger(__name__)

_DAMAGED = "Compiled code in %s is damaged or unreadable (%s), and is made again."
_UNWRITABLE = (
    "Compiled code cannot be kept in %s (%s), so the next job will compile it again. Free some space, "
    "or set the environment variable NUMBA_CACHE_DIR to a folder that you can write to."
)
_warned: set[str] = set()


def keep_compiled(dispatcher: Any) -> None:
    """As numba's `cache=True`. Raises RuntimeError if there is no folder to write to."""
    dispatcher._cache = _Cache(getattr(dispatcher, "py_func", dispatcher))


def awaits_compiling(dispatcher: Any) -> bool:
    """Whether it has a cache, and that holds nothing of today's source."""
    cache = getattr(dispatcher, "_cache", None)
    is_compiled_at_all = hasattr(dispatcher, "py_func")  # Not under NUMBA_DISABLE_JIT.
    return is_compiled_at_all and isinstance(cache, _Cache) and cache.is_empty()


class _Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stem = f"{self._impl.filename_base}.checked"
        self._cache_file = _Files(self.cache_path, stem, self._impl.locator.get_source_stamp())

    def is_empty(self) -> bool:
        return not self._cache_file._load_index()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_once(_UNWRITABLE, self.cache_path, error.strerror or error)


class _Files(IndexDataCacheFile):
    """One function's index, and a file for each of its signatures."""

    def __init__(self, folder: str, stem: str, source_stamp: Any) -> None:
        super().__init__(folder, stem, source_stamp)
        self._folder, self._stem = Path(folder), stem

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        name = self._name_of(content)
        with self._open_for_write(str(self._folder / name)) as file:
            file.write(content)
        index = self._load_index() | {key: name}
        self._save_index(index)
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            if path.name not in index.values():
                with suppress(OSError):
                    path.unlink()

    def _load_data(self, name: str) -> Any:
        """Damaged machine code would crash the process, or give wrong numbers."""
        if self._name_of((self._folder / name).read_bytes()) != name:
            _warn_once(_DAMAGED, self._folder, "a checksum is wrong")
            return None
        return super()._load_data(name)

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception as error:  # Decoding damaged bytes can raise anything.
            _warn_once(_DAMAGED, self._folder, error)
            return {}

    def _name_of(self, content: bytes) -> str:
        return f"{self._stem}.{hashlib.sha256(content).hexdigest()[:12]}.nbc"


def _warn_once(message: str, folder: object, cause: object) -> None:
    """What happens to one of our fifty functions usually happens to all."""
    if message not in _warned:
        _warned.add(message)
        logger.warning(message, folder, cause)
