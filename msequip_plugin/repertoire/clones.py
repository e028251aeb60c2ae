"""The distinct sequences that the runs may show, and what the FASTA says of each."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.candidates.digestion import peptides_of
from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.chemistry.peptides import CODES, grown
from msequip_plugin.inputs.database.fasta import Proteins
from msequip_plugin.repertoire.lineages import (
    LETTERS,
    Digests,
    Sequences,
    find_lineages,
    nearest_relatives,
)
from msequip_plugin.repertoire.regions import Regions
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.kernels import kernel

#: A bound on memory: the proteins that are considered hold at most this many peptides between them.
#: That is 100,000 VHHs under one enzyme, but under 3,000 with none, so there is room for MIN_CLONES.
MAX_OCCURRENCES, MIN_CLONES = 6_000_000, 20_000

#: An ordinary protein with a change is still itself. The other kinds have unlisted relatives.
ORDINARY, CLONAL, ANTIBODY = KINDS = range(3)

# A list of point variants has each one residue from its protein, and paralogues come in twos and
# threes. A family has evolved if this many members are further than that from every other.
_EVOLVED = 4
_MOST = (
    0.5  # If this share of the families seen have evolved, the others are taken to be like them.
)
_SAMPLE = 400  # Of the proteins left out, which gives the antibodies' share within 0.05.


class Differences(NamedTuple):
    """Where each clone differs from its nearest relative, and what that has there."""

    offsets: np.ndarray
    position: np.ndarray
    residue: np.ndarray


@dataclass(frozen=True)
class Clones:
    """Equal sequences are one clone. The most read come first."""

    protein_offsets: np.ndarray
    protein: np.ndarray  #: Each clone's entries in the FASTA.
    reads: np.ndarray  #: Summed over those; 1 where the FASTA gives none.
    sequences: Sequences
    digests: Digests  #: Peptides are positions in the index's digest.
    chain: np.ndarray  #: "heavy", "kappa", "lambda" or None.
    lineage: np.ndarray
    kind: np.ndarray
    nearest: np.ndarray  #: See `nearest_relatives`.
    differences: Differences
    left_out: np.ndarray  #: For each of KINDS, the FASTA's other targets for each that is here.

    def __len__(self) -> int:
        return len(self.reads)

    @cached_property
    def entries(self) -> np.ndarray:
        """How many names each has."""
        return np.diff(self.protein_offsets)

    def proteins(self, clone: int) -> np.ndarray:
        return self.protein[self.protein_offsets[clone] : self.protein_offsets[clone + 1]]

    def residues(self, clone: int) -> np.ndarray:
        residues, offsets, _ = self.sequences
        return residues[offsets[clone] : offsets[clone + 1]]

    def peptides(self, clone: int) -> np.ndarray:
        offsets, peptide, _ = self.digests
        return peptide[offsets[clone] : offsets[clone + 1]]


def find_clones(
    index: PeptideIndex, regions: Regions, wanted: np.ndarray, reads: np.ndarray | None
) -> Clones:
    """The holders of the peptides `wanted`, which are positions in the digest."""
    proteins = regions.proteins
    held = _holders(index, wanted, proteins.is_decoy)
    protein_offsets, protein, counts = _distinct(proteins, np.flatnonzero(held), reads)
    first = protein[protein_offsets[:-1]]
    found = [regions.cdr3(one) or (None, (0, 0)) for one in first.tolist()]
    chain = np.array([chain for chain, _ in found], object)
    cdr3 = np.array([span for _, span in found], np.int64).reshape(-1, 2)
    offsets, letters = ragged.take(proteins.offsets, first, proteins.residues)
    sequences = Sequences(np.minimum(CODES[letters], LETTERS - 1), offsets, cdr3)
    offsets, peptide, start = peptides_of(proteins, first, index.digestions, index.digest)
    digests = Digests(offsets, peptide.astype(np.int32), start)
    lineage = find_lineages(sequences, chain, digests)
    nearest = nearest_relatives(sequences, lineage, counts)
    differences = Differences(*_differences(sequences, nearest))
    kind = _kinds(lineage, cdr3[:, 1] > cdr3[:, 0], np.diff(differences.offsets))
    others = np.flatnonzero(~held & ~proteins.is_decoy)
    return Clones(
        protein_offsets=protein_offsets,
        protein=protein,
        reads=counts,
        sequences=sequences,
        digests=digests,
        chain=chain,
        lineage=lineage,
        kind=kind,
        nearest=nearest,
        differences=differences,
        left_out=_left_out(regions, others, np.repeat(kind, np.diff(protein_offsets))),
    )


def _holders(index: PeptideIndex, wanted: np.ndarray, is_decoy: np.ndarray) -> np.ndarray:
    """Whether each protein is considered: those of the rarest peptides, while there is room."""
    holding = np.bincount(index.digest.protein, minlength=len(is_decoy))
    room = max(MAX_OCCURRENCES, MIN_CLONES * holding.sum() / max(np.count_nonzero(holding), 1))
    held = is_decoy.copy()
    for peptide in wanted[np.argsort(index.clone_counts(wanted), kind="stable")]:
        new = index.holders(peptide)
        new = new[~held[new]]
        fits = np.cumsum(holding[new]) <= room
        held[new[fits]], room = True, room - holding[new[fits]].sum()
        if not fits.all():
            break
    return held & ~is_decoy


def _distinct(
    proteins: Proteins, chosen: np.ndarray, reads: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The proteins of each distinct sequence, with their offsets; and its reads."""
    which = pd.factorize(np.array([proteins.sequence(one) for one in chosen.tolist()], object))[0]
    size = which.max(initial=-1) + 1
    counts = np.ones(size) if reads is None else np.bincount(which, reads[chosen], size)
    order = np.argsort(-counts, kind="stable")
    clone = np.argsort(order)[which]
    protein = chosen[np.argsort(clone, kind="stable")]
    return ragged.offsets_by(clone, size), protein, counts[order].astype(float)


def _kinds(lineage: np.ndarray, is_antibody: np.ndarray, distance: np.ndarray) -> np.ndarray:
    has_evolved = np.bincount(lineage, distance > 1) >= _EVOLVED
    families = np.unique(lineage[~is_antibody])
    is_clonal = has_evolved[families].sum() >= _MOST * len(families)
    return np.where(is_antibody, ANTIBODY, CLONAL if is_clonal else ORDINARY)


def _left_out(regions: Regions, others: np.ndarray, kind: np.ndarray) -> np.ndarray:
    sample = others[ragged.evenly_spaced(len(others), _SAMPLE)].tolist()
    share = sum(regions.cdr3(one) is not None for one in sample) / max(len(sample), 1)
    shares = np.where(np.equal(KINDS, ANTIBODY), share, 1 - share)
    return len(others) * shares / np.maximum(np.bincount(kind, minlength=len(KINDS)), 1)


@kernel
def _differences(sequences: Sequences, nearest: np.ndarray) -> tuple[np.ndarray, ...]:
    residues, offsets, _ = sequences
    ends, count = np.zeros(len(offsets), np.int64), 0
    position, residue = np.empty(1024, np.int32), np.empty(1024, np.uint8)
    for clone, other in enumerate(nearest):
        length = offsets[clone + 1] - offsets[clone]
        position, residue = grown(position, count + length), grown(residue, count + length)
        for at in range(length):
            if residues[offsets[clone] + at] != residues[offsets[other] + at]:
                position[count], residue[count] = at, residues[offsets[other] + at]
                count += 1
        ends[clone + 1] = count
    return ends, position[:count], residue[:count]
