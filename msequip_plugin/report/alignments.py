"""What the tables lack of each lineage: its members aligned, and its peptides by protease.

Every position counts from 0 along the lineage's best member, as the FASTA lists it.
"""

from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.pipeline.study import Analysis
from msequip_plugin.repertoire.alignment import GAP, aligned
from msequip_plugin.repertoire.answers import Lineage
from msequip_plugin.repertoire.changes import applied
from msequip_plugin.repertoire.lineages import Sequences
from msequip_plugin.report.embedding import number, packed, text, within
from msequip_plugin.report.lineages import MAX_LENGTH, is_offered, lineage_rows
from msequip_plugin.results.comparison import residues
from msequip_plugin.results.results import Results
from msequip_plugin.results.support import Peptide, Support

MAX_MEMBERS = 10

_BYTES = 800_000
_MAX_PEPTIDES, _MAX_VARIANTS = 300, 12  # For one lineage.
_RIVAL = 0.005  # The least share of a rival that is shown: two such can put a residue in doubt.


class Placed(NamedTuple):
    peptide: Peptide
    place: slice  #: Empty if it is not known.
    is_own: bool  #: As for `n_own_psms`: no likely clone of another lineage holds it.
    amends: bool = False  #: It shows a change that the amended sequence has.

    @property
    def kind(self) -> str:
        return "recovered" if self.peptide.is_recovered else "own" if self.is_own else "shared"


def alignments(analysis: Analysis, results: Results) -> list[dict[str, Any]]:
    """One for each of the first lineages: a small track for its row, and the rest packed."""
    if not (listed := len(lineage_rows(results))):
        return []
    aligner = _Aligner(analysis, results.variants)
    return within(map(aligner.describe, analysis.answers.lineages[:listed]), _BYTES)


class _Aligner:
    def __init__(self, analysis: Analysis, variants: pd.DataFrame) -> None:
        self._support, self._answers = Support(analysis), analysis.answers
        index, runs = analysis.search.index, analysis.search.linked.runs.names
        enzymes = [
            space.enzyme.name if space.enzymatic_ends else f"no enzyme, like {protease}"
            for space, protease in zip(
                index.digestions, self._answers.sample.proteases, strict=True
            )
        ]
        of_run = [enzymes[digestion] for digestion in index.digestion_of(np.arange(len(runs)))]
        self._runs_of = {name: np.equal(of_run, name) for name in dict.fromkeys(of_run)}
        spelled = variants.assign(sequence=residues(variants["peptidoform"]))
        self._variants = spelled.drop_duplicates("sequence").set_index("sequence")

    def describe(self, lineage: Lineage) -> dict[str, Any]:
        best = int(lineage.clones[0])
        sequence = self._support.sequence(best)
        if len(sequence) > MAX_LENGTH:
            return {}
        listed, recovered = self._listed(lineage, sequence), self._recovered(lineage, sequence)
        placed, members = listed + [one for one in recovered if one.amends], _likely(lineage)
        detail = {
            "sequence": sequence,
            "members": self._members(members[:MAX_MEMBERS]),
            "likely": len(members),
            "amended": self._amended(best, sequence),
            "proteases": [
                [text(name), _spans(placed, runs)] for name, runs in self._runs_of.items()
            ],
            "variants": list(map(self._variant, recovered[:_MAX_VARIANTS])),
            "recovered": len(recovered),
        }
        amendment = self._support.amendment(best)
        is_amended = amendment and is_offered(amendment.probability, self._answers.present[best])
        return {
            "length": len(sequence),
            "cdrs": self._cdrs(best),
            "track": _track(placed if is_amended else listed, len(sequence)),
            "detail": packed(detail),
        }

    def _cdrs(self, clone: int) -> list[list[Any]]:
        spans = self._answers.cdrs(clone)
        return [[*span, f"CDR{n}"] for n, span in enumerate(spans, 1) if span[1] > span[0]]

    def _members(self, clones: np.ndarray) -> list[dict[str, Any]]:
        sequences = list(map(self._support.sequence, clones.tolist()))
        rows = aligned_cells(self._answers.clones.sequences, clones, sequences)
        return [
            {
                "name": text(self._support.name(clone)),
                "probability": number(self._answers.present[clone]),
                "cells": cells,
                "letters": sequence,
            }
            for clone, cells, sequence in zip(clones.tolist(), rows, sequences, strict=True)
        ]

    def _amended(self, clone: int, sequence: str) -> dict[str, Any] | None:
        if not (amendment := self._support.amendment(clone)):
            return None
        changes = amendment.changes
        cells = [applied(sequence, changes, at, at + 1) or "-" for at in range(len(sequence))]
        return {
            "probability": number(amendment.probability),
            "cells": " ".join(cells),
            "letters": applied(sequence, changes),
        }

    def _listed(self, lineage: Lineage, sequence: str) -> list[Placed]:
        return [
            Placed(
                peptide,
                _place(peptide.sequence, sequence),
                self._support.is_own(peptide, lineage.number),
            )
            for peptide in self._support.listed(lineage.clones[:1])[:_MAX_PEPTIDES]
        ]

    def _recovered(self, lineage: Lineage, sequence: str) -> list[Placed]:
        """Those that amend it come first, and then its own. The others lie where their parents do."""
        best, found = int(lineage.clones[0]), []
        amendment = self._support.amendment(best)
        changes = amendment.changes if amendment else ()
        edited = [applied(sequence, (change,)) for change in changes]
        for peptide in self._support.recovered([best]):
            is_own = self._support.is_own(peptide, lineage.number)
            if place := _place_in_edited(peptide.sequence, edited, len(sequence)):
                found.append(Placed(peptide, place, is_own, amends=True))
            else:
                parent = self._variants["parent"].get(peptide.sequence, "")
                found.append(Placed(peptide, _place(parent, sequence), is_own))
        return sorted(found, key=lambda one: (not one.amends, not one.is_own))

    def _variant(self, placed: Placed) -> dict[str, Any]:
        return {
            "letters": placed.peptide.sequence,
            "start": placed.place.start,
            "stop": placed.place.stop,
            "probability": number(self._variants["probability"].get(placed.peptide.sequence)),
            "psms": int(placed.peptide.psms.sum()),
            "amends": placed.amends,
            "own": placed.is_own,
        }


def aligned_cells(codes: Sequences, clones: np.ndarray, sequences: list[str]) -> list[str]:
    """What each clone has at every residue of the first, between spaces: none is "-"."""
    rows = aligned(codes.residues, codes.offsets, int(clones[0]), clones)
    spelled = []
    for row, sequence in zip(rows.tolist(), sequences, strict=True):
        extra, letters = max(len(sequence) - len(row), 0), iter(sequence)
        # A longer sequence has one GAP, which stands for a residue and those inserted beside it.
        at_gap = 1 + extra if extra else 0
        cells = ("".join(islice(letters, at_gap if code == GAP else 1)) for code in row)
        spelled.append(" ".join(cell or "-" for cell in cells))
    return spelled


def _likely(lineage: Lineage) -> np.ndarray:
    """Its likely members, and then the rivals that put residues in doubt."""
    order = np.argsort(-lineage.shares, kind="stable")
    rivals = lineage.rivals[order][lineage.shares[order] >= _RIVAL]
    return pd.unique(np.append(lineage.clones, rivals))


def _place(peptide: str, sequence: str) -> slice:
    """As it is spelled, or else with I as L."""
    start = sequence.find(peptide)
    if start < 0:
        start = sequence.replace("I", "L").find(peptide.replace("I", "L"))
    return slice(start, start + len(peptide)) if start >= 0 else slice(0, 0)


def _place_in_edited(peptide: str, edited: list[str], length: int) -> slice | None:
    """Along the listed sequence, of that `length`, if one of its `edited` forms has the peptide."""
    for sequence in edited:
        if (place := _place(peptide, sequence)).stop:
            return slice(place.start, place.stop + length - len(sequence))
    return None


def _spans(placed: list[Placed], runs: np.ndarray) -> list[list[Any]]:
    """Start, stop, kind, PSMs and sequence of the peptides that those runs show."""
    return sorted(
        [one.place.start, one.place.stop, one.kind, psms, one.peptide.sequence]
        for one in placed
        if (psms := int(one.peptide.psms[runs].sum()))
    )


def _track(placed: list[Placed], length: int) -> list[list[Any]]:
    """The stretches that each kind of peptide covers, in the order in which to draw them."""
    track = []
    for kind in ("shared", "own", "recovered"):
        marks = np.zeros(length, bool)
        for one in placed:
            marks[one.place] |= one.kind == kind
        edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
        track += [[*stretch, kind] for stretch in edges.reshape(-1, 2).tolist()]
    return track
