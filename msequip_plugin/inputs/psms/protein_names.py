"""Putting together the protein names that a list joined by commas has cut in pieces."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache

from msequip_plugin.inputs.psms.repair import Hits, decoy_rows

_LONGEST_TAG = 20  # Characters that an engine may put before a name to make its decoy's.


class WholeNames:
    """`with_commas` are the FASTA's names that hold a comma."""

    def __init__(self, with_commas: Collection[str], decoy_pattern: str | None) -> None:
        self._with_commas, self._decoy_pattern = with_commas, decoy_pattern
        self._most_pieces = 1 + max((name.count(",") for name in with_commas), default=0)

    def mend(self, hits: Hits) -> Hits:
        """With each protein named once, and the decoys whose tag was on only one piece of a name."""
        table = hits.table.assign(proteins=hits.table["proteins"].map(cache(self._rejoined)))
        if not self._with_commas:
            return replace(hits, table=table)
        tagged, tag = decoy_rows(table["proteins"].tolist(), self._decoy_pattern)
        table["is_decoy"] |= tagged
        return replace(hits, table=table, decoy_tag=hits.decoy_tag or tag)

    def _rejoined(self, pieces: tuple[str, ...]) -> tuple[str, ...]:
        """From the left, each longest run of pieces that is a name."""
        names, start = [], 0
        while self._with_commas and start < len(pieces):
            stops = range(min(start + self._most_pieces, len(pieces)), start + 1, -1)
            stop = next((stop for stop in stops if self._is_name(pieces[start:stop])), start + 1)
            names.append(",".join(pieces[start:stop]))
            start = stop
        return tuple(dict.fromkeys(names or pieces))

    def _is_name(self, pieces: tuple[str, ...]) -> bool:
        name, tag_lengths = ",".join(pieces), range(min(len(pieces[0]), _LONGEST_TAG))
        return any(name[length:] in self._with_commas for length in tag_lengths)
