"""What each clone was made from. It is gathered on disk, as it grows with the reads."""

import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence

from msequip_plugin.inputs.sequencing.domains import chain_of
from msequip_plugin.inputs.sequencing.reads import Read

COLUMNS = ("clone", "chain", "reads", "sequence_id", "cell_id", "file", "dna")

_HELD_IN_MEMORY = 20_000  # Distinct origins, in about 15 MB.
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE origins (domain, dna, sequence_id, cell_id, file, reads REAL);
    CREATE TABLE clones (domain PRIMARY KEY, rank, chain) WITHOUT ROWID;
"""
_BY_CLONE = """
    SELECT rank, chain, SUM(reads) AS total, sequence_id, cell_id, file, dna
    FROM origins CROSS JOIN clones USING (domain)
    GROUP BY rank, file, sequence_id, cell_id, dna
    ORDER BY rank, total DESC, file, sequence_id, cell_id, dna
"""


class Origins:
    """Raises `sqlite3.Error` if the temporary folder is full."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("")  # A temporary file, which not even a kill leaves.
        self._database.executescript(_SCHEMA)
        self._recent: Counter[tuple[str, ...]] = Counter()

    def add(self, domain: str, dna: str, read: Read, file: str) -> None:
        self._recent[domain, dna, read.sequence_id, read.cell_id, file] += read.copies
        if len(self._recent) >= _HELD_IN_MEMORY:
            self._store()

    def rows(self, domains: Sequence[str]) -> Iterator[tuple[object, ...]]:
        """Under `COLUMNS`, for these domains, of which the first is clone_1."""
        self._store()
        clones = ((domain, rank, chain_of(domain)) for rank, domain in enumerate(domains, 1))
        self._database.executemany("INSERT INTO clones VALUES (?, ?, ?)", clones)
        for rank, chain, reads, *source in self._database.execute(_BY_CLONE):
            yield f"clone_{rank}", chain, round(reads), *source

    def close(self) -> None:
        self._database.close()

    def _store(self) -> None:
        rows = ((*origin, float(reads)) for origin, reads in self._recent.items())
        self._database.executemany("INSERT INTO origins VALUES (?, ?, ?, ?, ?, ?)", rows)
        self._recent.clear()
