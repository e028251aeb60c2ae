"""Lineages, and each clone's nearest relative in its own (docs/method.md, "Lineages").

Clones come in the order of their reads, the most read first.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from msequip_plugin.chemistry.peptides import grown
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.kernels import kernel, leaf

#: At equal length: the usual convention for clonotypes of amino acids. Light chains need the same
#: CDR3, as theirs is nearly all germline and would chain a whole V gene together.
CDR3_IDENTITY = 0.8
FRAMEWORK_IDENTITY = 0.75  #: Over FR3: the identity by which IMGT puts V genes in one subgroup.
SHARED_WORDS = 0.25  #: Of the longer sequence's five-residue words: an identity of about 76%.
LETTERS = 21  #: The residues, and anything else.

_FR3 = 38  # Residues, by IMGT.
_WORD = 5
_COMPARED = 256  # The most read members, among which a nearest relative is sought. A bound on time.


class Sequences(NamedTuple):
    residues: np.ndarray  #: Codes, end to end.
    offsets: np.ndarray
    cdr3: np.ndarray  #: (clones, 2): start and stop; zeros where there is none.


class Digests(NamedTuple):
    """The peptides of each clone."""

    offsets: np.ndarray
    peptide: np.ndarray
    start: np.ndarray  #: In the clone.


def find_lineages(sequences: Sequences, chain: np.ndarray, digests: Digests) -> np.ndarray:
    """Each clone's lineage. `chain` is None for what is no antibody."""
    length = sequences.cdr3[:, 1] - sequences.cdr3[:, 0]
    antibodies = np.flatnonzero(length > 0)
    comparable = pd.factorize(chain)[0] * (length.max(initial=0) + 1) + length
    antibodies = antibodies[np.argsort(comparable[antibodies], kind="stable")]
    links = np.append(
        _antibody_links(
            sequences, antibodies, comparable, np.where(chain == "heavy", CDR3_IDENTITY, 1.0)
        ),
        _protein_links(sequences, np.flatnonzero(length == 0), digests),
    ).reshape(-1, 2)
    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), (len(chain),) * 2)
    return connected_components(graph, directed=False)[1].astype(np.int64)


def nearest_relatives(sequences: Sequences, lineage: np.ndarray, reads: np.ndarray) -> np.ndarray:
    """The nearest member of the same length that has as many reads or more; else the clone itself."""
    members = np.argsort(lineage, kind="stable")
    return _nearest(sequences, members, ragged.offsets_by(lineage, len(lineage)), reads)


@leaf
def _differences(residues: np.ndarray, first: int, second: int, length: int) -> int:
    one, other = residues[first : first + length], residues[second : second + length]
    count = 0
    for at in range(len(one)):
        count += one[at] != other[at]
    return count


@kernel
def _antibody_links(
    sequences: Sequences, clones: np.ndarray, comparable: np.ndarray, identity: np.ndarray
) -> np.ndarray:
    """A clone is linked to every founder that it is like, and is a founder if there is none."""
    residues, offsets, cdr3 = sequences
    links, count = np.empty(1024, np.int64), 0
    founders, founded = np.empty(len(clones), np.int64), 0
    for clone in clones:
        if founded and comparable[founders[0]] != comparable[clone]:
            founded = 0
        start, length = offsets[clone] + cdr3[clone, 0], cdr3[clone, 1] - cdr3[clone, 0]
        before = count
        for founder in founders[:founded]:
            theirs = offsets[founder] + cdr3[founder, 0]
            if length - _differences(residues, start, theirs, length) < identity[clone] * length:
                continue
            ahead = min(_FR3, cdr3[clone, 0], cdr3[founder, 0])
            same = ahead - _differences(residues, start - ahead, theirs - ahead, ahead)
            if same >= FRAMEWORK_IDENTITY * ahead:
                links = grown(links, count + 2)
                links[count], links[count + 1], count = clone, founder, count + 2
        if count == before:
            founders[founded], founded = clone, founded + 1
    return links[:count]


@leaf
def _marked_words(sequence: np.ndarray, marks: np.ndarray, mark: int, is_marking: bool) -> int:
    """How many of the sequence's words have the mark."""
    word = count = 0
    for at, residue in enumerate(sequence):
        word = (word * LETTERS + residue) % LETTERS**_WORD
        if at >= _WORD - 1:
            if is_marking:
                marks[word] = mark
            count += marks[word] == mark
    return count


@kernel
def _protein_links(sequences: Sequences, clones: np.ndarray, digests: Digests) -> np.ndarray:
    """A protein is compared with the first holder of each of its peptides."""
    residues, offsets, _ = sequences
    links, count = np.empty(1024, np.int64), 0
    first_holder = np.full(digests.peptide.max() + 1 if len(clones) else 0, -1, np.int32)
    marks, compared_with = np.full(LETTERS**_WORD, -1, np.int32), np.full(len(offsets), -1)
    for clone in clones:
        compared_with[clone], words = clone, 0
        for peptide in digests.peptide[digests.offsets[clone] : digests.offsets[clone + 1]]:
            if first_holder[peptide] < 0:
                first_holder[peptide] = clone
            other = first_holder[peptide]
            if compared_with[other] == clone:
                continue
            compared_with[other] = clone
            if not words:
                own = residues[offsets[clone] : offsets[clone + 1]]
                words = _marked_words(own, marks, clone, True)
            theirs = residues[offsets[other] : offsets[other + 1]]
            longer = max(words, len(theirs) - _WORD + 1)
            if _marked_words(theirs, marks, clone, False) >= SHARED_WORDS * longer:
                links = grown(links, count + 2)
                links[count], links[count + 1], count = clone, other, count + 2
    return links[:count]


@kernel
def _nearest(
    sequences: Sequences, members: np.ndarray, bounds: np.ndarray, reads: np.ndarray
) -> np.ndarray:
    residues, offsets, _ = sequences
    nearest = np.arange(len(members))
    for lineage in range(len(bounds) - 1):
        own = members[bounds[lineage] : bounds[lineage + 1]]
        for clone in own:
            least = length = offsets[clone + 1] - offsets[clone]
            for other in own[:_COMPARED]:
                if reads[other] < reads[clone] or least == 1:
                    break
                if other != clone and offsets[other + 1] - offsets[other] == length:
                    distance = _differences(residues, offsets[clone], offsets[other], length)
                    if distance < least:
                        nearest[clone], least = other, distance
    return nearest
