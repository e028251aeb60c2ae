"""Keeping what was logged during a piece of work, so that whoever reuses it is warned too."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger(__name__)

#: The level and the text of each line.
Messages = list[tuple[int, str]]

_messages: ContextVar[Messages | None] = ContextVar("messages", default=None)


def recorded_logger(name: str) -> logging.Logger:
    """A logger whose lines `recording` collects. Work that is stored must log through one."""
    own = logging.getLogger(name)
    own.addFilter(_record)
    return own


@contextmanager
def recording() -> Iterator[Messages]:
    """Collect what this thread logs meanwhile. It is logged as usual too."""
    messages: Messages = []
    token = _messages.set(messages)
    try:
        yield messages
    finally:
        _messages.reset(token)


def replay(messages: Messages) -> None:
    for level, text in messages:
        logger.log(level, "%s", text)


def _record(record: logging.LogRecord) -> bool:
    if (messages := _messages.get()) is not None:
        messages.append((record.levelno, record.getMessage()))
    return True
