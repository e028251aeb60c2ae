"""Errors that a user can fix. The command line prints them as one message, with no traceback."""


class MsequipError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(MsequipError):
    """A file is missing, unreadable or does not belong to the others."""


class SettingsError(MsequipError):
    """A setting is unknown, invalid or past a limit."""
