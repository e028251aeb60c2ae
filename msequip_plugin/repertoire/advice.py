"""Where a lineage's sequence is in doubt, and what would settle it (docs/method.md, "What next")."""

from typing import NamedTuple

import numpy as np

from msequip_plugin.chemistry.masses import RESIDUES
from msequip_plugin.chemistry.peptides import ISOLEUCINE, LEUCINE
from msequip_plugin.repertoire.alignment import GAP, aligned
from msequip_plugin.repertoire.answers import Answers, Lineage
from msequip_plugin.repertoire.clones import ORDINARY
from msequip_plugin.repertoire.proteases import proteases

LETTERS = RESIDUES + "X-"  #: Of an alignment's codes.

_IN_DOUBT = 0.01  # The chance of another residue from which a position is named.
_WORTH_A_RUN = 0.1  # A protease that is less likely to settle the doubt is not advised.
_WORD = 7  # A peptide is a clone's own if no other likely clone has one of its words of this size.


class Advice(NamedTuple):
    doubts: dict[int, str]  #: By position from 0: the residues that it may have, likeliest first.
    protease: str | None
    settles: float  #: The chance that a run with it tells the best member from the true one.


class Adviser:
    def __init__(self, answers: Answers) -> None:
        self._clones, self._used = answers.clones, answers.sample.proteases
        self._unused = [name for name in proteases() if name not in self._used]
        listed = answers.sample.setup.candidates.query("not is_relative")
        self._seen = np.bincount(
            listed["base"], listed["probability"], len(answers.sample.setup.number)
        )
        clonal = answers.likely[self._clones.kind[answers.likely] != ORDINARY]
        words = [np.unique(_words(self._clones.residues(clone))) for clone in clonal.tolist()]
        self._words = np.sort(np.hstack([np.zeros(0, np.uint64), *words]))
        self._own_words = dict(zip(clonal.tolist(), words, strict=True))

    def advise(self, lineage: Lineage) -> Advice:
        """settles = the mean over rivals, by their shares, of 1 - exp(-n * c).

        The new run is taken to show as many of the clone's peptides, n, as each digest so far. c is
        the share of them that are the clone's own and span the best place at which the two differ.
        """
        best, (residues, offsets, _) = int(lineage.clones[0]), self._clones.sequences
        own, rows = self._clones.residues(best), aligned(residues, offsets, best, lineage.rivals)
        differs = rows != own
        doubts = _doubts(own, rows, lineage.shares)
        if not doubts:
            return Advice({}, None, np.nan)
        weight = lineage.shares * differs.any(axis=1)
        visible = _as_leucine(rows) != _as_leucine(own)
        is_private, shown = self._private_words(lineage), self._shown(best)
        settles = {}
        for name in self._unused:
            spanning = proteases()[name].spanning(own, is_private, _WORD)
            expected = shown * (visible * spanning).max(axis=1)
            settles[name] = float(weight @ -np.expm1(-expected) / weight.sum())
        if max(settles.values(), default=0.0) < _WORTH_A_RUN:
            return Advice(doubts, None, np.nan)
        return Advice(doubts, *max(settles.items(), key=lambda item: item[1]))

    def _private_words(self, lineage: Lineage) -> np.ndarray:
        """For each start in the best member: whether no likely clone but a rival has that word."""
        words = _words(self._clones.residues(lineage.clones[0]))
        rivals = (self._own_words[one] for one in lineage.rivals.tolist() if one in self._own_words)
        return _count_in(self._words, words) <= _count_in(next(rivals, words[:0]), words)

    def _shown(self, clone: int) -> float:
        seen = np.minimum(self._seen[self._clones.peptides(clone)], 1.0).sum()
        return max(float(seen) / len(self._used), 1.0)


def _count_in(ordered: np.ndarray, words: np.ndarray) -> np.ndarray:
    return ordered.searchsorted(words, "right") - ordered.searchsorted(words)


def _words(residues: np.ndarray) -> np.ndarray:
    if len(residues) < _WORD:
        return np.zeros(0, np.uint64)
    powers = len(LETTERS) ** np.arange(_WORD)
    return np.convolve(_as_leucine(residues).astype(np.int64), powers, "valid").astype(np.uint64)


def _as_leucine(codes: np.ndarray) -> np.ndarray:
    return np.where(codes == ISOLEUCINE, LEUCINE, codes)


def _doubts(own: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> dict[int, str]:
    """At each doubtful position, the best member's residue and then the others that matter."""
    cells = (rows + (GAP + 1) * np.arange(len(own))).ravel()
    chance = np.bincount(cells, np.repeat(shares, len(own)), (GAP + 1) * len(own))
    chance = chance.reshape(len(own), GAP + 1)
    chance[np.arange(len(own)), own] = 0.0
    matters = chance >= np.minimum(_IN_DOUBT, chance.max(axis=1, keepdims=True))
    position, code = np.nonzero(matters & (chance.sum(axis=1, keepdims=True) >= _IN_DOUBT))
    order = np.lexsort((-chance[position, code], position))
    doubts: dict[int, str] = {}
    for at, other in zip(position[order].tolist(), code[order].tolist(), strict=True):
        doubts[at] = doubts.get(at, LETTERS[own[at]]) + LETTERS[other]
    return doubts
