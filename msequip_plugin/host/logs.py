"""The host's log, with a terminal that shows each message once and leaves noise to the file."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: As `extra`, for a message that the terminal gets in another way, or not at all.
FILE_ONLY = {"file_only": True}

_OWN = ("msequip_plugin", "ms2rescore")
# The labels that we hand over are Unimod's, which is what this warning asks the user to check.
_MOOT = ("Non-mapped modifications found",)


class _Terminal(logging.Filter):
    def __init__(self, debug: bool) -> None:
        super().__init__()
        self._debug = debug
        self._seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if self._debug:
            return True
        if getattr(record, "file_only", False) or record.name == "py.warnings":
            return False
        if not record.name.startswith(_OWN) and record.levelno < logging.WARNING:
            return False
        message = record.getMessage()
        is_new = message not in self._seen
        self._seen.add(message)
        return is_new and not message.startswith(_MOOT)


@contextmanager
def host_log(config: dict[str, Any]) -> Iterator[None]:
    """Log as the host's command does, and leave the caller's logging as it was."""
    from ms2rescore import __main__ as command

    root = logging.getLogger()
    handlers, level = root.handlers, root.level
    root.handlers = []
    try:
        command._setup_logging(config["log_level"], f"{config['output_path']}.log.txt")
        try:
            yield
        finally:
            command.CONSOLE.save_html(f"{config['output_path']}.log.html")
    finally:
        for handler in root.handlers:
            handler.close()
        root.handlers = handlers
        root.setLevel(level)


@contextmanager
def quiet_terminal(debug: bool) -> Iterator[None]:
    """Keep repeats, Python's warnings and other libraries' chatter to the log file."""
    screens = [h for h in logging.getLogger().handlers if not isinstance(h, logging.FileHandler)]
    filters = [_Terminal(debug) for _ in screens]
    seen: set[str] = set()

    def log_warning(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if (text := f"{category.__name__}: {message}") not in seen:
            seen.add(text)
            logging.getLogger("py.warnings").warning("%s", text)

    for screen, terminal in zip(screens, filters, strict=True):
        screen.addFilter(terminal)
    # At the debug level numba logs every instruction that it compiles.
    logging.getLogger("numba").setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = log_warning  # type: ignore[assignment]
            yield
    finally:
        for screen, terminal in zip(screens, filters, strict=True):
            screen.removeFilter(terminal)
