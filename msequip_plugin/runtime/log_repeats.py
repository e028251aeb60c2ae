"""Saying once what a study would otherwise log for every run or batch."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

logger = logging.getLogger(__name__)

_MOST_NAMED = 3
_QUOTED_LETTERS = 100
_STARTS_WITH_SUBJECT = re.compile(r"(?:Run )?%s[: ]")
_NUMBER = re.compile(r"[\d,.%]+")


class Topic(NamedTuple):
    """Lines of one `kind` differ only in their numbers and in their `subject`, a run or a file."""

    kind: str
    subject: str


class Line(str):
    """A logged text that remembers its topic, for when it is logged again."""

    topic: Topic

    @classmethod
    def of(cls, text: str, topic: Topic) -> "Line":
        line = cls(text)
        line.topic = topic
        return line


_lock = threading.Lock()
_open_blocks = 0  # Of `condensed`, on any thread.
_lines: dict[tuple[int, str], list[Line]] = {}  # By level and kind. The first of each was shown.


def line_of(record: logging.LogRecord) -> Line:
    template, values = str(record.msg), list(record.args or ())
    if template == "%s" and isinstance(values[0], Line):
        return values[0]
    subject = ""
    if values and (isinstance(values[0], Path) or _STARTS_WITH_SUBJECT.match(template)):
        subject = str(values.pop(0))
    words = [text for text in map(str, values) if not _NUMBER.fullmatch(text)]
    return Line.of(record.getMessage(), Topic("\n".join([template, *words]), subject))


def is_repeat(level: int, line: Line) -> bool:
    """Whether to hold the line back. The verbose log has them all."""
    with _lock:
        if not _open_blocks or logger.isEnabledFor(logging.DEBUG):
            return False
        alike = _lines.setdefault((level, line.topic.kind), [])
        alike.append(line)
        return len(alike) > 1


@contextmanager
def condensed() -> Iterator[None]:
    """Show only the first line of each kind, and say at the end of the block how many followed."""
    global _open_blocks
    with _lock:
        _open_blocks += 1
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1
            gathered = _lines.copy()
            _lines.clear()
        for (level, _), lines in gathered.items():
            first, *others = dict.fromkeys(lines)
            if others:
                logger.log(level, "%s", _in_short(first, others))


def _in_short(first: Line, others: list[Line]) -> str:
    if len(others) == 1:
        return others[0]
    subjects = list(dict.fromkeys(line.topic.subject for line in others))
    named = [Path(one).name for one in subjects[:_MOST_NAMED] if not _NUMBER.fullmatch(one)]
    listed = ", ".join(filter(None, named)) + ", ..." * (len(subjects) > _MOST_NAMED)
    quoted = first if len(first) <= _QUOTED_LETTERS else f"{first[:_QUOTED_LETTERS]}..."
    which = f" ({listed})" if any(named) else ""
    return f'{len(others):,} more lines{which} are like "{quoted}" The verbose log has each.'
