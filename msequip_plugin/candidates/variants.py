"""Unseen variants: sequences that fit the precursor, are one edit from a target, and are not listed.

Edits are derived from residue masses and the precursor window, not from a list of known confusions.
One kind breaks the rule, listed or not: any single substitution, for a precursor that was misread.
A repertoire has a sibling at almost every mass, and decoys do not see that error either.
"""

from dataclasses import dataclass, replace

import numpy as np

from msequip_plugin import ragged
from msequip_plugin.candidates.edits import (
    EDITS,
    I_OR_L,
    OTHER_MASS,
    Pieces,
    apply_edit,
    list_edits,
    replacement_pieces,
)
from msequip_plugin.candidates.index import TARGET, PeptideIndex
from msequip_plugin.candidates.lookup import is_among
from msequip_plugin.candidates.peptides import (
    ISOLEUCINE,
    LETTER,
    LEUCINE,
    MAX_LENGTH,
    RESIDUE,
    TERMINUS,
    Peptides,
    grown,
)
from msequip_plugin.candidates.screening import TABLE_SIZE, Peaks, paint, quick_score
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.chemistry import WATER
from msequip_plugin.parallel import kernel, thread_map
from msequip_plugin.spectra.processing import Spectra

_SLAB = 400
# A variant this far below the best quick score cannot matter. Rarer edits get less room.
_MARGINS = np.array([1e9, 11.0, 8.0, 7.0, 6.0, 8.0, 11.0, -2.0])
_MOST = 12  # Of one edit and anchor are scored; beyond that, those scored stand for the rest.


@dataclass(frozen=True)
class Variants:
    anchor: np.ndarray  #: The row of the candidate that each is an edit of.
    peptides: Peptides
    edit: np.ndarray  #: Position in EDITS.
    share: np.ndarray  #: Its prior share among the anchor's unlisted edits of that kind.
    #: (candidates, edits): 1, or 0 if the candidate has no such unlisted edit. For I and L it is
    #: how much commoner the other residue is: a listed I is an unlisted L more often than not.
    exposure: np.ndarray

    def __len__(self) -> int:
        return len(self.anchor)

    def take(self, rows: np.ndarray) -> "Variants":
        """Some variants, of all the candidates."""
        return Variants(
            self.anchor[rows],
            self.peptides.take(rows),
            self.edit[rows],
            self.share[rows],
            self.exposure,
        )

    def none(self) -> "Variants":
        """As if no edit were possible."""
        return replace(self.take(self.anchor[:0]), exposure=np.zeros_like(self.exposure))


def find_variants(
    index: PeptideIndex,
    spectra: Spectra,
    candidates: Candidates,
    anchors: np.ndarray,
    tolerance_ppm: float,
) -> Variants:
    """The unlisted edits of the rows `anchors` that explain their spectrum nearly as well."""
    best = np.full(len(spectra), -np.inf)
    np.maximum.at(best, candidates.spectrum[anchors], candidates.quick_score[anchors])
    peaks = Peaks.of(spectra, tolerance_ppm)
    edited, totals = _enumerate(index, spectra, candidates, anchors, peaks, best, _MOST)
    anchor, peptides, edit, weight = edited
    listed = _is_listed(index, peptides) & (edit != OTHER_MASS)
    known = candidates.peptides.keys_with(candidates.spectrum)[~candidates.is_decoy]
    listed |= is_among(peptides.keys_with(candidates.spectrum[anchor]), known)

    total = np.ones((len(candidates), len(EDITS)))
    total[anchors] = totals
    np.subtract.at(total, (anchor[listed], edit[listed]), weight[listed])
    kept = np.flatnonzero(~listed)
    share = np.minimum(weight[kept] / np.maximum(total[anchor[kept], edit[kept]], 1e-12), 1.0)
    exposure = (total > 1e-9).astype(float)
    letters = candidates.peptides.tokens & LETTER
    counts = np.column_stack(
        [candidates.peptides.total(letters == one) for one in (ISOLEUCINE, LEUCINE)]
    )
    frequency = index.digest.frequencies[[ISOLEUCINE, LEUCINE]]
    exposure[:, I_OR_L] *= counts @ frequency[::-1] / np.maximum(counts @ frequency, 1e-9)
    return Variants(anchor[kept], peptides.take(kept), edit[kept], share, exposure)


def listed_neighbours(
    index: PeptideIndex, spectra: Spectra, candidates: Candidates, rows: np.ndarray
) -> np.ndarray:
    """(rows, edits): whether the database lists such an edit of the candidate, whatever its fit."""
    anything = np.full(len(spectra), -np.inf)
    peaks = Peaks.of(spectra, 1.0)
    (anchor, peptides, edit, _), _ = _enumerate(
        index, spectra, candidates, rows, peaks, anything, 9999
    )
    listed = _is_listed(index, peptides) & (edit != OTHER_MASS)
    found = np.zeros((len(candidates), len(EDITS)), bool)
    found[anchor[listed], edit[listed]] = True
    return found[rows]


def _is_listed(index: PeptideIndex, peptides: Peptides) -> np.ndarray:
    origin = index.find(peptides.keys(LETTER))
    listed = (origin >= 0) & (index.role[origin] & TARGET > 0)
    counts = index.variable_counts(peptides.take(np.flatnonzero(listed)))
    listed[listed] = counts <= index.space.max_variable
    return listed


def _enumerate(
    index: PeptideIndex,
    spectra: Spectra,
    candidates: Candidates,
    anchors: np.ndarray,
    peaks: Peaks,
    best: np.ndarray,
    most: int,
) -> tuple[tuple[np.ndarray, Peptides, np.ndarray, np.ndarray], np.ndarray]:
    """Each kept edit's anchor, peptide, kind and weight; and each anchor's total weights."""
    pieces = replacement_pieces(index)

    def search(start: int) -> tuple[np.ndarray, ...]:
        rows = anchors[start : start + _SLAB]
        spectrum, own = candidates.spectrum[rows], candidates.peptides.take(rows)
        low, high = index.space.windows(spectra.precursor_mass[spectrum])
        room = (low - own.masses[:, None], high - own.masses[:, None])
        arrays = (own.tokens, own.offsets, own.alphabet.masses)
        tokens, records, totals = _search(arrays, pieces, peaks, spectrum, room, best, most)
        row, edit, length, weight = records.reshape(-1, 4).T
        return rows[row.astype(int)], edit.astype(int), length.astype(int), weight, tokens, totals

    slabs = thread_map(search, range(0, max(len(anchors), 1), _SLAB))
    anchor, edit, length, weight, tokens, totals = map(np.concatenate, zip(*slabs, strict=True))
    peptides = Peptides(index.alphabet, tokens, ragged.offsets_of(length))
    return (anchor, peptides, edit, weight), totals


@kernel
def _search(
    peptides: tuple[np.ndarray, np.ndarray, np.ndarray],
    pieces: Pieces,
    peaks: Peaks,
    spectrum: np.ndarray,
    room: tuple[np.ndarray, np.ndarray],
    best: np.ndarray,
    most: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kept variants' tokens; their (row, edit, length, weight); each edit's total weight."""
    all_tokens, offsets, masses = peptides
    table, totals = np.zeros(TABLE_SIZE, np.uint8), np.zeros((len(spectrum), len(_MARGINS)))
    tokens, records = np.empty(4096, np.uint16), np.empty(4096)
    edits, edited = np.empty(4096, np.int64), np.empty(MAX_LENGTH + 2, np.uint16)
    windows = np.empty((2, room[0].shape[1]))
    written = kept = 0
    for row in range(len(spectrum)):
        if row == 0 or spectrum[row] != spectrum[row - 1]:
            paint(peaks, spectrum[max(row - 1, 0)], table, True)
            paint(peaks, spectrum[row], table, False)
        whole = all_tokens[offsets[row] : offsets[row + 1]]
        own, mass = np.empty(len(whole), np.int64), WATER
        for position, token in enumerate(whole):
            own[position], mass = token & RESIDUE, mass + masses[token]
        for window in range(windows.shape[1]):
            windows[0, window], windows[1, window] = room[0][row, window], room[1][row, window]
        edits, count = list_edits(own, masses, pieces, windows, edits)

        score, weight = np.full(count, -np.inf), np.ones(count)
        for number in range(count):
            edit = edits[8 * number : 8 * number + 8]
            length = apply_edit(own, edit, edited)
            end = (edited[0] if pieces.keep_first else edited[length - 1]) & LETTER
            recognised = (own[0] if pieces.keep_first else own[-1]) & LETTER
            uncut = end != recognised and pieces.cleaved[recognised] and not pieces.cleaved[end]
            if uncut or not 2 <= length <= MAX_LENGTH:
                continue
            edited_mass = mass
            if edit[1] >= 0:
                weight[number] = pieces.weight[edit[1]]
                edited_mass += pieces.mass[edit[1]] - masses[own[edit[2]]]
                if edit[3] != 1:
                    edited_mass -= masses[own[edit[2] + (1 if edit[3] > 0 else -edit[3])]]
            elif edit[0] == OTHER_MASS:
                edited_mass += masses[edit[4]] - masses[own[edit[2]]]
            totals[row, edit[0]] += weight[number]
            edited[0] |= whole[0] & TERMINUS
            value = quick_score(table, masses, edited, length, edited_mass)
            if value >= best[spectrum[row]] - _MARGINS[edit[0]]:
                score[number] = value

        close = np.flatnonzero(score > -np.inf)
        taken, lowest = np.zeros(len(_MARGINS), np.int64), np.zeros((len(_MARGINS), 2))
        for number in close[np.argsort(-score[close] - 0.5 * np.log(weight[close]))]:
            edit = edits[8 * number : 8 * number + 8]
            kind = edit[0]
            taken[kind] += 1
            if taken[kind] > most:
                fall = np.exp(min(score[number] - lowest[kind, 1], 0.0))
                records[int(lowest[kind, 0])] += weight[number] * fall
                continue
            tokens, records = grown(tokens, written + MAX_LENGTH + 2), grown(records, 4 * kept + 4)
            length = apply_edit(own, edit, tokens[written:])
            tokens[written] |= whole[0] & TERMINUS
            tokens[written + length - 1] |= whole[-1] & TERMINUS
            records[4 * kept], records[4 * kept + 1] = row, kind
            records[4 * kept + 2], records[4 * kept + 3] = length, weight[number]
            lowest[kind, 0], lowest[kind, 1] = 4 * kept + 3, score[number]
            written, kept = written + length, kept + 1
    return tokens[:written], records[: 4 * kept], totals
