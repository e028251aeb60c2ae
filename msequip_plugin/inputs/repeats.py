"""Keeping a study's log from saying the same thing of every file or run."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from msequip_plugin.errors import some
from msequip_plugin.runtime import log_replay

logger = log_replay.recorded_logger(__name__)

_SHOWN = 3  # Lines of one kind that differ in their figures.
_FIGURE = re.compile(r"(?<![\w.])\d[\d,]*(?:\.\d+)?|'[^' ]*\d[^']*'")


@contextmanager
def without_repeats(subjects: Iterable[object]) -> Iterator[None]:
    """Sum up the lines that differ only in their figures, or in the file or run that starts them.

    Each is still logged in full at the level DEBUG.
    """
    repeats = _Repeats(set(map(str, subjects)))
    names = {log_replay.__name__, *logging.root.manager.loggerDict}
    ours = [logging.getLogger(name) for name in names if name.startswith("msequip_plugin.")]
    for one in ours:
        one.addFilter(repeats)
    try:
        yield
    finally:
        for one in ours:
            one.removeFilter(repeats)
        repeats.sum_up()


class _Repeats(logging.Filter):
    """A line's kind is its level, and its text without the subject and the figures."""

    def __init__(self, subjects: set[str]) -> None:
        super().__init__()
        self._subjects = subjects
        self._said: set[str] = set()
        self._shown: dict[tuple[int, str], set[str]] = {}
        self._held: dict[tuple[int, str], list[tuple[str, str]]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno <= logging.DEBUG:
            return True
        line = record.getMessage()
        subject, text = self._split(line)
        kind = record.levelno, _FIGURE.sub("N", text)
        shown = self._shown.setdefault(kind, set())
        if text not in shown and len(shown) < _SHOWN:
            shown.add(text)
            self._said.add(line)
            return True
        if line not in self._said:  # Each batch of a run can say the same of it.
            self._held.setdefault(kind, []).append((subject, text))
        record.levelno, record.levelname = logging.DEBUG, "DEBUG"
        return logger.isEnabledFor(logging.DEBUG)

    def sum_up(self) -> None:
        for (level, without_figures), lines in self._held.items():
            subjects, texts = zip(*lines, strict=True)
            text = texts[0] if len(set(texts)) == 1 else without_figures
            whose = some(dict.fromkeys(subjects)) if all(subjects) else f"{len(lines):,} more"
            logger.log(level, "Likewise for %s: %s", whose, text)

    def _split(self, line: str) -> tuple[str, str]:
        """The subject, or "" for none; and what is said of it."""
        rest = line.removeprefix("Run ")
        for gap in reversed(list(re.finditer(":? ", rest))):
            if rest[: gap.start()] in self._subjects:
                return rest[: gap.start()], rest[gap.end() :]
        return "", line
