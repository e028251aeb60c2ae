"""Errors that a user can fix. The command line prints them as one message, with no traceback."""

from collections.abc import Iterable

_MOST_LISTED = 4


class MsequipError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(MsequipError):
    """A file is missing, unreadable or does not belong to the others."""


class SettingsError(MsequipError):
    """A setting is unknown, invalid or past a limit."""


def some(items: Iterable[object]) -> str:
    """The first few items, for a message, and a count of the rest."""
    texts = list(map(str, items))
    if len(texts) <= _MOST_LISTED + 1:
        return ", ".join(texts)
    return f"{', '.join(texts[:_MOST_LISTED])} and {len(texts) - _MOST_LISTED:,} more"
