"""Keeping what was logged during a piece of work, so that whoever reuses it is warned too."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import cast

from msequip_plugin.runtime.log_repeats import Line, Topic, is_repeat, line_of

#: The level and the text of each line.
Messages = list[tuple[int, str]]

_recordings: ContextVar[tuple[Messages, ...]] = ContextVar("recordings", default=())
_is_silent: ContextVar[bool] = ContextVar("is_silent", default=False)


def recorded_logger(name: str) -> logging.Logger:
    """A logger for `recording` and `condensed`. Work that is stored must log through one."""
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


def for_json(messages: Messages) -> list[tuple[int, str, Topic]]:
    """What `recording` has collected, with the topics that JSON would drop from the lines."""
    return [(level, line, cast(Line, line).topic) for level, line in messages]


def from_json(stored: list[list]) -> Messages:
    return [(level, Line.of(text, Topic(*topic))) for level, text, topic in stored]


def _record(record: logging.LogRecord) -> bool:
    line = line_of(record)
    for messages in _recordings.get():
        messages.append((record.levelno, line))
    return not _is_silent.get() and not is_repeat(record.levelno, line)
