"""The chains and CDRs of antibodies, by immunum's IMGT numbering."""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import immunum

from msequip_plugin.inputs.database.fasta import Proteins

Span = tuple[int, int]

CHAINS = {"H": "heavy", "K": "kappa", "L": "lambda"}

_MAX_LENGTH = 1000  # Twice a whole heavy chain.
_LEAST_FR3 = 30  # Residues, of the 38 that IMGT gives it.
_FLANK = 6  # Residues. Chance gives a known one in under a thousandth of the proteins.
_VOTERS = 3  # Of a peptide's holders.
# Conserved stretches of FR1 to FR4. A protein with fewer than two is not worth an alignment.
_MOTIFS = re.compile("[RKST][LVIM][ST]C|W[FYVIL][RQLK][QK]|R[FLV][TS][IVMG][ST]|Y[YFH]C|[WF]G.GT")


class Domain(NamedTuple):
    chain: str
    cdrs: tuple[Span, Span, Span]


class Regions:
    """Numbers proteins as they are asked for: a repertoire has millions, and few are seen."""

    def __init__(self, proteins: Proteins) -> None:
        self.proteins, self._domains = proteins, dict[int, Domain | None]()
        self._before: set[tuple[str, str]] = set()  # Chains, with the residues up to C104.
        self._after: dict[int, dict[str, str]] = {}  # By their length, the ends that follow CDR3.

    def domain(self, protein: int) -> Domain | None:
        """None for a protein that is no antibody."""
        if protein not in self._domains:
            self._domains[protein] = _numbered(self.proteins.sequence(protein))
        return self._domains[protein]

    def cdr3(self, protein: int) -> tuple[str, Span] | None:
        """The chain and CDR3. Flanks that an earlier alignment has placed need no other."""
        sequence = self.proteins.sequence(protein)
        if known := self._between_known_flanks(sequence):
            return known
        if not (domain := self.domain(protein)):
            return None
        start, stop = domain.cdrs[2]
        self._before.add((domain.chain, sequence[start - _FLANK : start]))
        if len(end := sequence[stop:]) >= _FLANK:
            self._after.setdefault(len(end), {})[end] = domain.chain
        return domain.chain, (start, stop)

    def overlaps_cdr3(self, sequence: str, holders: Sequence[int]) -> bool | None:
        """Whether the peptide reaches into CDR3 in most of a few of its holders that have one."""
        votes = []
        for protein in holders[:_VOTERS]:
            start = self.proteins.sequence(protein).find(sequence)
            if start >= 0 and (found := self.cdr3(protein)):
                first, last = found[1]
                votes.append(max(start, first) < min(start + len(sequence), last))
        return 2 * sum(votes) > len(votes) if votes else None

    def _between_known_flanks(self, sequence: str) -> tuple[str, Span] | None:
        for length, chains in self._after.items():
            if chain := chains.get(sequence[-length:]):
                stop = start = len(sequence) - length
                while (start := sequence.rfind("C", _FLANK, start - 1) + 1) > 0:
                    if (chain, sequence[start - _FLANK : start]) in self._before:
                        return chain, (start, stop)
        return None


@cache
def _annotator(chains: str) -> immunum.Annotator:
    return immunum.Annotator(chains=list(chains), scheme="imgt")


def _numbered(sequence: str) -> Domain | None:
    if len(sequence) > _MAX_LENGTH or len(_MOTIFS.findall(sequence)) < 2:
        return None
    sequence = re.sub("[^A-Z]", "X", sequence)
    # Most heavy chains give themselves away, which saves three alignments of four.
    is_heavy = "VTVS" in sequence and "RFSGS" not in sequence
    chain = "H" if is_heavy else _annotator("HKL").number(sequence).chain
    if chain not in CHAINS:
        return None
    parts = _annotator(chain).segment(sequence)
    if parts.error or not _is_variable_domain(parts.fr1 or "", parts.fr2 or "", parts.fr3 or ""):
        return None
    spans, start = [], len(parts.prefix or "")
    for framework, cdr in zip(
        (parts.fr1, parts.fr2, parts.fr3), (parts.cdr1, parts.cdr2, parts.cdr3), strict=True
    ):
        start += len(framework or "")
        spans.append((start, start + len(cdr or "")))
        start += len(cdr or "")
    return Domain(CHAINS[chain], (spans[0], spans[1], spans[2]))


def _is_variable_domain(first: str, second: str, third: str) -> bool:
    """Two of IMGT's C23, W41 and C104. A short stretch of any protein can pass immunum's own test."""
    landmarks = first[-4:-3] == "C", second[2:3] == "W", third[-1:] == "C"
    return sum(landmarks) >= 2 and len(third) >= _LEAST_FR3
