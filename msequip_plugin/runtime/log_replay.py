"""Keeping what was logged during a piece of work, so that whoever reuses it is warned too."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: The level and the text of each line.
Messages = list[tuple[int, str]]

_recordings: ContextVar[tuple[Messages, ...]] = ContextVar("recordings", default=())
_is_silent: ContextVar[bool] = ContextVar("is_silent", default=False)


def recorded_logger(name: str) -> logging.Logger:
    """A logger whose lines `recording` collects. Work that is stored must log through one."""
    own = logging.getLogger(name)
    own.addFilter(_record)
    return own


@contextmanager
def recording(silent: bool = False) -> Iterator[Messages]:
    """Collect what this thread logs meanwhile. Unless `silent`, it is logged as usual too."""
    messages: Messages = []
    outer = () if silent else _recordings.get()
    recordings = _recordings.set((*outer, messages))
    is_silent = _is_silent.set(silent or _is_silent.get())
    try:
        yield messages
    finally:
        _recordings.reset(recordings)
        _is_silent.reset(is_silent)


def replay(messages: Messages) -> None:
    for level, text in messages:
        recorded_logger(__name__).log(level, "%s", text)


def _record(record: logging.LogRecord) -> bool:
    for messages in _recordings.get():
        messages.append((record.levelno, record.getMessage()))
    return not _is_silent.get()
