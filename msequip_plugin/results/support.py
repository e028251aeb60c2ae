"""The peptides that support a clone: those that are more likely right than wrong."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msequip_plugin.confidence.qvalues import qvalues
from msequip_plugin.pipeline.study import Analysis
from msequip_plugin.repertoire.amendments import Amendment
from msequip_plugin.repertoire.changes import applied
from msequip_plugin.repertoire.groups import NAMED
from msequip_plugin.repertoire.identifications import LIKELY
from msequip_plugin.results.tables import joined_names


class Peptide(NamedTuple):
    sequence: str
    origin: int  #: Its position in the digest; its parent's, if it is recovered.
    psms: np.ndarray  #: In each run: the spectra that it explains best.
    is_recovered: bool


class Support:
    def __init__(self, analysis: Analysis) -> None:
        self.proteins, self.answers = analysis.search.proteins, analysis.answers
        self._listed = _listed(analysis)
        self._recovered = _recovered(analysis)
        self._matters = np.zeros(len(analysis.search.index.digest.key), bool)
        self._matters[[*self._listed, *self._recovered]] = True
        #: For each of those peptides, the likely clones that hold it.
        self.holders: dict[int, list[int]] = defaultdict(list)
        for clone in self.answers.likely.tolist():
            for origin in self._held([clone]):
                self.holders[origin].append(clone)

    def name(self, clone: int) -> str:
        return self.proteins.names[self.answers.sample.protein(clone)]

    def names(self, clones: np.ndarray) -> str:
        """Of as many as a cell holds. Each sequence is named before any is named again."""
        entries = [self.answers.clones.proteins(clone) for clone in clones[:NAMED].tolist()]
        proteins = [own[0] for own in entries] + [one for own in entries for one in own[1:NAMED]]
        return joined_names(self.proteins.names, np.array(proteins))

    def sequence(self, clone: int) -> str:
        return self.answers.sample.sequence(clone)

    def is_own(self, peptide: Peptide, lineage: int) -> bool:
        """Whether no likely clone of another lineage holds it."""
        lineage_of = self.answers.clones.lineage
        return all(lineage_of[clone] == lineage for clone in self.holders.get(peptide.origin, ()))

    def amendment(self, clone: int) -> Amendment | None:
        """None unless a supporting peptide shows each of its changes."""
        if not (amendment := self.answers.amendments.get(clone)):
            return None
        listed, changes = self.sequence(clone), amendment.changes
        marks = covered(applied(listed, changes), self.recovered([clone]))
        places = (len(applied(listed, changes, 0, change.position)) for change in changes)
        return amendment if all(marks[at] for at in places) else None

    def can_prove(self, peptides: Iterable[Peptide]) -> bool:
        """Whether any is more than a framework peptide that several lineages of the FASTA share."""
        setup = self.answers.sample.setup
        return any(not setup.commonness[setup.number[one.origin]].all() for one in peptides)

    def listed(self, clones: Iterable[int]) -> list[Peptide]:
        """In the order of their sequences."""
        return [self._listed[origin] for origin in self._held(clones) if origin in self._listed]

    def recovered(self, clones: Iterable[int]) -> list[Peptide]:
        """The unlisted relatives of their peptides."""
        return [one for origin in self._held(clones) for one in self._recovered.get(origin, ())]

    def _held(self, clones: Iterable[int]) -> list[int]:
        own = np.concatenate([self.answers.clones.peptides(clone) for clone in clones])
        return list(dict.fromkeys(own[self._matters[own]].tolist()))


def covered(sequence: str, peptides: Iterable[Peptide]) -> np.ndarray:
    """Whether each residue lies in one of the peptides. A recovered one is found with I as L."""
    marks, plain = bytearray(len(sequence)), sequence.replace("I", "L")
    for peptide in peptides:
        text, within = peptide.sequence, sequence
        if peptide.is_recovered:
            text, within = text.replace("I", "L"), plain
        start = -1
        while (start := within.find(text, start + 1)) >= 0:
            marks[start : start + len(text)] = b"\1" * len(text)
    return np.frombuffer(marks, bool)


def as_ranges(marks: np.ndarray) -> str | None:
    """Such as "1-19;44-65"."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False)).tolist()
    return ";".join(f"{start + 1}-{stop}" for start, stop in list(pairwise(edges))[::2]) or None


def supported_qvalues(probability: Iterable[float], can_prove: Iterable[bool]) -> np.ndarray:
    """Rows that no peptide can prove are never accepted: they get 1, and no part in the others'."""
    error = 1 - np.fromiter(probability, float)
    supported = np.fromiter(can_prove, bool)
    among = qvalues(np.where(supported, error, np.nan))
    return np.where(supported | np.isnan(error), among, 1.0)


def _listed(analysis: Analysis) -> dict[int, Peptide]:
    posterior, peptides = analysis.likely.posterior, analysis.peptides
    matched = np.flatnonzero(peptides.of_spectrum >= 0)
    psms = _by_run(analysis, peptides.of_spectrum[matched], matched, len(peptides.row))
    likely = np.flatnonzero((peptides.error < LIKELY) & (posterior.origin[peptides.row] >= 0))
    rows = peptides.row[likely]
    found = zip(
        posterior.peptides.take(rows).sequences(),
        posterior.origin[rows].tolist(),
        psms[likely],
        strict=True,
    )
    return {origin: Peptide(sequence, origin, counts, False) for sequence, origin, counts in found}


def _recovered(analysis: Analysis) -> dict[int, list[Peptide]]:
    """By parent."""
    found, relatives, by_parent = (
        analysis.likely.recovered,
        analysis.likely.relatives,
        defaultdict(list),
    )
    if not (found and relatives):
        return {}
    likely = np.flatnonzero((found.probability > LIKELY) & (relatives.parent[found.relative] >= 0))
    likely = likely[np.argsort(-found.probability[likely], kind="stable")]
    _, first, which = np.unique(found.key[likely], return_index=True, return_inverse=True)
    psms = _by_run(analysis, which, found.spectrum[likely], len(first))
    best = found.relative[likely[first]]
    sequences = analysis.likely.posterior.peptides.take(relatives.row[best]).sequences()
    for sequence, parent, counts in zip(
        sequences, relatives.parent[best].tolist(), psms, strict=True
    ):
        by_parent[parent].append(Peptide(sequence, parent, counts, True))
    return dict(by_parent)


def _by_run(analysis: Analysis, peptide: np.ndarray, spectrum: np.ndarray, size: int) -> np.ndarray:
    runs = analysis.search.linked.runs
    cells = np.bincount(
        peptide * len(runs.names) + runs.run[spectrum], minlength=size * len(runs.names)
    )
    return cells.reshape(size, len(runs.names))
