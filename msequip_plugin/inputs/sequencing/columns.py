"""Where the tables of AIRR, MiXCR, Change-O and Cell Ranger keep a clone's own sequence."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

_AIRR_REGIONS = ("fwr1", "cdr1", "fwr2", "cdr2", "fwr3", "cdr3", "fwr4")
_MIXCR_REGIONS = ("fr1", "cdr1", "fr2", "cdr2", "fr3", "cdr3", "fr4")
_CDR3 = _AIRR_REGIONS.index("cdr3")
# MiXCR translates each region from both ends, which garbles some that hold an indel, so its
# nucleotides come first. Imputed columns add the germline, in lower case, where no read reached.
_MIXCR_KINDS = ("nseqimputed", "aaseqimputed", "nseq", "aaseq")
# One unbroken stretch, as VDJRegion and {CDR1Begin:FR4End} are. With any more to its name, it is
# another node's of the lineage tree (OfGermline, OfMrca, OfParent), or is joined across a gap.
_WHOLE_FEATURE = re.compile(
    r"vdjc?(?:region|transcript(?:without5utr)?)?"
    r"|(?:fr1|cdr1)(?:begin|end)?\d*(?:to)?fr4(?:begin|end)?\d*"
)
# The query comes before its alignments, from which an aligner may have taken insertions.
_NUCLEOTIDES = ("sequence", "sequenceinput", "sequencealignment", "sequencevdj", "sequenceimgt")
_RESIDUES = ("sequenceaa", "sequencealignmentaa")
_CONTIGS = ("targetsequences", "clonalsequence", "clonalsequences")

_IMPUTED_ENDS = re.compile(r"([a-z]*)[^a-z]+([a-z]*)_?")
_FR1_RESIDUES, _FR4_RESIDUES = (
    26,
    12,
)  # IMGT's positions 1 to 26; and 118 to 128, with a part codon.


class Source(NamedTuple):
    """One column with the whole sequence, or a column for each region from FR1 to FR4."""

    keys: tuple[str, ...]

    def pieces(self, row: dict[str, str]) -> list[str]:
        """MiXCR puts commas between the pieces of a clone that its reads do not join."""
        pieces = self._text(row).split(",")
        if self._is_imputed:
            pieces = [part for piece in pieces for part in self._own_parts(piece)]
        return list(filter(None, pieces))

    def adds_germline(self, piece: str) -> bool:
        return self._is_imputed and not piece.isupper()

    @property
    def _is_imputed(self) -> bool:
        return "imputed" in self.keys[0]

    def _text(self, row: dict[str, str]) -> str:
        """Of regions, the unbroken run around CDR3: joining across a gap would invent peptides."""
        cells = [row.get(key, "") for key in self.keys]
        if len(cells) == 1:
            return cells[0]
        before = list(takewhile(bool, reversed(cells[:_CDR3])))
        return "".join([*reversed(before), *takewhile(bool, cells[_CDR3:])])

    def _own_parts(self, text: str) -> list[str]:
        """The germline may complete FR1 and FR4, where primers lie. Elsewhere it is a gap."""
        letters = 3 if self.keys[0].startswith("nseq") else 1
        if ends := _IMPUTED_ENDS.fullmatch(text):
            head, tail = (len(end) / letters for end in ends.groups())
            if head <= _FR1_RESIDUES and tail <= _FR4_RESIDUES:
                return [text]
        return re.split("[a-z]+", text)


def sources(keys: Collection[str]) -> list[Source]:
    """Those that a table with these column keys has, the best first."""
    found = (Source(group) for group in _groups(sorted(keys)))
    return [one for one in found if one.keys[min(_CDR3, len(one.keys) - 1)] in keys]


def _groups(keys: Sequence[str]) -> Iterator[tuple[str, ...]]:
    for kind in _MIXCR_KINDS:
        features = [key.removeprefix(kind) for key in keys if key.startswith(kind)]
        yield from ((kind + one,) for one in features if _WHOLE_FEATURE.fullmatch(one))
        yield tuple(kind + region for region in _MIXCR_REGIONS)
    yield from ((key,) for key in (*_NUCLEOTIDES, *_RESIDUES, *_CONTIGS))
    for suffix in ("nt", "", "aa"):  # Cell Ranger's nucleotides end in _nt.
        yield tuple(region + suffix for region in _AIRR_REGIONS)
