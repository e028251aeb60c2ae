"""Reads in FASTA and FASTQ, a few at a time."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.fasta import checked_letters
from msequip_plugin.inputs.database.read_counts import SAMPLE, ReadCounts
from msequip_plugin.inputs.sequencing.domains import Dropped
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

_NAME = re.compile(r"\S*?(?=\|\w+=|\s|$)")  # The first word, without pRESTO's fields.
_CELL = re.compile(r"\bcell(?:_?id)?=([^\s|;]+)", re.IGNORECASE)


class Read(NamedTuple):
    """A record or a row."""

    #: Nucleotides or residues. A table may have several columns of them, the best first.
    sequences: Iterable[bytes]
    copies: int
    flaw: Dropped | None = None  #: Why the file itself says that it is no clone.
    sequence_id: str = ""
    cell_id: str = ""


def counted_reads(path: Path, records: Iterator[tuple[str, str]], is_fastq: bool) -> Iterator[Read]:
    """Each header and sequence as a read, which counts once unless its header says otherwise.

    The names of raw reads, which are FASTQ with no count, lead nowhere and are not kept.
    """
    first = list(islice(records, SAMPLE))
    counts = ReadCounts([header for header, _ in first])
    for header, text in chain(first, records):
        copies = counts.of(header)
        if math.isinf(copies):
            raise InputError(f"{path}: the read count of '{header[:60]}' is too large. Correct it.")
        name = None if is_fastq and math.isnan(copies) else _NAME.match(header)
        cell = _CELL.search(header) if "=" in header else None
        yield Read(
            sequences=[checked_letters(text, path, header)],
            copies=1 if math.isnan(copies) else math.ceil(copies),
            sequence_id=name[0] if name else "",
            cell_id=cell[1] if cell else "",
        )
    logger.info("%s: %s.", path, counts.in_words())


def fastq_records(path: Path, lines: Iterator[str]) -> Iterator[tuple[str, str]]:
    """Each header without its `@`, and its bases."""
    filled = filter(None, map(str.strip, lines))
    for header in filled:
        bases = next(filled, "")
        if header[0] == "@" and bases[:1] == "+":  # Trimming left nothing.
            yield header[1:], ""
            continue
        plus, qualities = next(filled, ""), next(filled, "")
        if header[0] != "@" or plus[:1] != "+" or len(qualities) != len(bases):
            raise InputError(
                f"{path} is truncated or damaged at '{header[:60]}': a FASTQ record is a line of "
                "@name, one of bases, one of + and one of as many qualities. Copy or write it again."
            )
        yield header[1:], bases
