"""Merging the reads of any number of files into distinct variable domains."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from io import StringIO
from itertools import chain
from pathlib import Path

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.fasta import fasta_records
from msequip_plugin.inputs.repeats import without_repeats
from msequip_plugin.inputs.sequencing.domains import Dropped, variable_domain
from msequip_plugin.inputs.sequencing.origins import Origins
from msequip_plugin.inputs.sequencing.reads import Read, counted_reads, fastq_records
from msequip_plugin.inputs.sequencing.tables import table_reads
from msequip_plugin.inputs.sequencing.translation import coding_bases
from msequip_plugin.inputs.text import read_blocks, read_chunks
from msequip_plugin.runtime.log_replay import recorded_logger
from msequip_plugin.runtime.progress import meter

logger = recorded_logger(__name__)

#: Recent reads whose domains are remembered, in about 150 MB. Abundant clones repeat exactly.
_REMEMBERED = 2**17
_ADVICE = (
    "Reads must span the variable domain: merge paired reads first, and assemble MiXCR's clones by "
    "VDJRegion, not by CDR3 alone."
)

_Finder = Callable[[bytes], tuple[str | Dropped, str]]


@dataclass
class Clones:
    reads: Counter[str] = field(default_factory=Counter)  #: Of each distinct domain.
    dropped: Counter[Dropped] = field(default_factory=Counter)  #: Reads, by cause.

    @cached_property
    def ranked(self) -> list[str]:
        """The most abundant first. The order of the input does not matter."""
        domains = sorted(self.reads)
        domains.sort(key=self.reads.__getitem__, reverse=True)
        return domains

    def fasta_lines(self) -> Iterator[bytes]:
        for rank, domain in enumerate(self.ranked, 1):
            yield f">clone_{rank} reads={self.reads[domain]}\n{domain}\n".encode()

    def in_words(self) -> str:
        kept, lost = self.reads.total(), self.dropped.total()
        lines = [f"{kept:,} of {kept + lost:,} reads give {len(self.reads):,} distinct sequences."]
        return "\n".join(lines + [f"  {cause}" for cause in _causes(self.dropped)])


def merge_reads(
    paths: Sequence[Path], min_reads: int = 1, origins: Origins | None = None
) -> Clones:
    """Memory grows with the distinct domains alone, by about 250 bytes each."""
    files = list({path.resolve(): path for path in paths}.values())
    if len(files) < len(paths):
        logger.warning("%d files were named twice and are read once.", len(paths) - len(files))
    for path in files:
        if path.is_dir() or not path.exists():
            next(read_blocks(path))  # Says so before the long work.
    clones, domain_of = Clones(), lru_cache(_REMEMBERED)(_domain_and_dna)
    with without_repeats(files):
        for path in files:
            with meter(f"Reading {path.name}", path.stat().st_size) as advance_to:
                reads = _reads(path, read_chunks(path, advance_to))
                _add_file(clones, path, reads, domain_of, origins)
    for domain in [domain for domain, reads in clones.reads.items() if reads < min_reads]:
        clones.dropped[Dropped.RARE] += clones.reads.pop(domain)
    if not clones.reads:
        advice = "Lower --min-reads." if Dropped.RARE in clones.dropped else _ADVICE
        causes = "; ".join(_causes(clones.dropped)) or "there are no reads"
        named = files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"
        raise InputError(f"No sequence is left of {named}: {causes}. {advice}")
    return clones


def _add_file(
    clones: Clones, path: Path, reads: Iterator[Read], domain_of: _Finder, origins: Origins | None
) -> None:
    total = unusable = uncounted = 0
    file = os.fsencode(path).decode(errors="replace")
    for read in reads:
        if not read.copies:
            uncounted += 1
            continue
        domain, dna = _first_domain(read, domain_of)
        if isinstance(domain, str):
            clones.reads[domain] += read.copies
            if origins:
                origins.add(domain, dna, read, file)
        else:
            clones.dropped[domain] += read.copies
            unusable += read.copies * (domain in (Dropped.PARTIAL, Dropped.NO_DOMAIN))
        total += read.copies
    if uncounted:
        logger.warning("%s: skipped %d sequences whose read count is 0.", path, uncounted)
    if not total:
        logger.warning("%s holds no reads.", path)
    elif unusable > total / 2:
        logger.warning("%s: %.0f%% hold no whole domain. %s", path, 100 * unusable / total, _ADVICE)


def _domain_and_dna(sequence: bytes) -> tuple[str | Dropped, str]:
    domain = variable_domain(sequence)
    return domain, coding_bases(sequence, domain) if isinstance(domain, str) else ""


def _first_domain(read: Read, domain_of: _Finder) -> tuple[str | Dropped, str]:
    """From the first of a row's sequences that is long enough to tell; and its DNA, from any."""
    if read.flaw:
        return read.flaw, ""
    verdict, found = Dropped.NO_DOMAIN, map(domain_of, read.sequences)
    for domain, dna in found:
        if domain is Dropped.PARTIAL:
            verdict = Dropped.PARTIAL
        elif isinstance(domain, str):
            in_later_columns = (bases for same, bases in found if bases and same == domain)
            return domain, dna or next(in_later_columns, "")
        elif domain is not Dropped.NO_DOMAIN:
            return domain, ""
    return verdict, ""


def _reads(path: Path, chunks: Iterator[str]) -> Iterator[Read]:
    """The content tells the format. The file is read once, so that it may be a pipe."""
    head = next((chunk for chunk in chunks if chunk.strip()), "")
    if not head:
        return iter(())
    lines = map(str.strip, head.split("\n"))
    first = next((line[0] for line in lines if line[:1] not in ("", ";", "#")), "")
    chunks = chain([head], chunks)
    if first == ">":
        return counted_reads(path, fasta_records(path, chunks), is_fastq=False)
    if first == "@":
        return counted_reads(path, fastq_records(path, _lines(chunks)), is_fastq=True)
    return table_reads(path, _lines(chunks))


def _lines(chunks: Iterator[str]) -> Iterator[str]:
    """With their line ends, by which a table that was cut short is told."""
    return chain.from_iterable(map(StringIO, chunks))


def _causes(dropped: Counter[Dropped]) -> list[str]:
    return [f"{dropped[cause]:,} {cause.value}" for cause in Dropped if dropped[cause]]
