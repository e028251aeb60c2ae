"""The targets and decoys in each spectrum's precursor window."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from msequip_plugin import ragged
from msequip_plugin.candidates.digestion import Digest
from msequip_plugin.candidates.index import (
    DECOY,
    PAIRED,
    Forms,
    PeptideIndex,
    Rules,
    reverse_into,
    spell,
)
from msequip_plugin.candidates.peptides import MAX_LENGTH, Peptides, grown
from msequip_plugin.candidates.screening import MARGIN, TABLE_SIZE, Peaks, paint, quick_score
from msequip_plugin.errors import SettingsError
from msequip_plugin.parallel import kernel, thread_map
from msequip_plugin.spectra.processing import Spectra

MAX_MEAN_WINDOW = 200_000
MAX_EXACT_PAIRS = 50_000_000

_SLAB = 250
# However hopeless, the best few of each label are kept: more where no candidate stands out.
_FEW, _SEVERAL, _STANDS_OUT = 3, 10, 35.0
_MOST = 400


@dataclass(frozen=True)
class Candidates:
    """Peptides paired with spectra, sorted by spectrum."""

    spectrum: np.ndarray
    peptides: Peptides
    is_decoy: np.ndarray
    origin: np.ndarray  #: Position in the digest (of its target, for a reversal); or -1.
    quick_score: np.ndarray

    def __len__(self) -> int:
        return len(self.spectrum)

    def take(self, rows: np.ndarray) -> "Candidates":
        return Candidates(
            self.spectrum[rows],
            self.peptides.take(rows),
            self.is_decoy[rows],
            self.origin[rows],
            self.quick_score[rows],
        )

    @staticmethod
    def merge(parts: Sequence["Candidates"]) -> "Candidates":
        names = [field.name for field in fields(Candidates) if field.name != "peptides"]
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        joined = Candidates(peptides=Peptides.concatenate([p.peptides for p in parts]), **columns)
        return joined.take(np.argsort(joined.spectrum, kind="stable"))


def find_candidates(
    index: PeptideIndex, spectra: Spectra, tolerance_ppm: float, exact: bool
) -> tuple[Candidates, np.ndarray]:
    """The candidates that can matter (all, if `exact`), and how many targets each window holds."""
    chosen = np.flatnonzero(spectra.scorable)
    chosen = chosen[np.argsort(spectra.precursor_mass[chosen], kind="stable")]
    low, high = index.space.windows(spectra.precursor_mass[chosen])
    first = np.searchsorted(index.forms.mass, low)
    last = np.searchsorted(index.forms.mass, high, side="right")
    _check_size(int((last - first).sum()), len(chosen), exact)
    peaks = Peaks.of(spectra, tolerance_ppm)
    targets = np.zeros(len(spectra), np.int64)

    def search(start: int) -> Candidates:
        slab = slice(start, start + _SLAB)
        spectrum, code, score = _shortlist(
            (index.digest, index.forms, index.rules, index.role),
            peaks,
            (chosen[slab], first[slab], last[slab]),
            exact,
            targets,
        )
        form, reverse = code >> 1, (code & 1).astype(bool)
        origin = index.forms.peptide[form].astype(np.int64)
        is_decoy = reverse | (index.role[origin] == DECOY)
        return Candidates(spectrum, index.peptides(form, reverse), is_decoy, origin, score)

    slabs = list(thread_map(search, range(0, max(len(chosen), 1), _SLAB)))
    return Candidates.merge(slabs), targets


def quick_scores(
    spectra: Spectra, spectrum: np.ndarray, peptides: Peptides, tolerance_ppm: float
) -> np.ndarray:
    """The screen's score of each peptide. Rows of one spectrum are quickest when adjacent."""
    arrays = (peptides.tokens, peptides.offsets, peptides.alphabet.masses, peptides.masses)
    return _quick_scores(Peaks.of(spectra, tolerance_ppm), spectrum, arrays)


def leaders(candidates: Candidates, spectra: int, margin: float) -> np.ndarray:
    """The rows within `margin` of their spectrum's best quick score, and the best of each label."""
    best = ragged.best_in_group(candidates.spectrum, candidates.quick_score, spectra)
    kept = candidates.quick_score >= candidates.quick_score[best[candidates.spectrum]] - margin
    by_label = 2 * candidates.spectrum + candidates.is_decoy
    best = ragged.best_in_group(by_label, candidates.quick_score, 2 * spectra)
    kept[best[best >= 0]] = True
    return np.flatnonzero(kept)


def _check_size(pairs: int, spectra: int, exact: bool) -> None:
    if pairs > MAX_MEAN_WINDOW * max(spectra, 1):
        raise SettingsError(
            f"A precursor window holds {pairs // spectra:,} peptides on average; the limit is "
            f"{MAX_MEAN_WINDOW:,}. Lower precursor_tolerance_ppm, or list fewer isotope_errors or "
            "variable_modifications."
        )
    if exact and 2 * pairs > MAX_EXACT_PAIRS:
        raise SettingsError(
            f"exact = true would score {2 * pairs:,} candidates; the limit is {MAX_EXACT_PAIRS:,}. "
            "Turn it off, or try it on fewer spectra."
        )


@kernel
def _quick_scores(
    peaks: Peaks, spectrum: np.ndarray, peptides: tuple[np.ndarray, ...]
) -> np.ndarray:
    tokens, offsets, token_masses, masses = peptides
    table, scores = np.zeros(TABLE_SIZE, np.uint8), np.empty(len(spectrum))
    for row in range(len(spectrum)):
        if row == 0 or spectrum[row] != spectrum[row - 1]:
            paint(peaks, spectrum[max(row - 1, 0)], table, True)
            paint(peaks, spectrum[row], table, False)
        own = tokens[offsets[row] : offsets[row + 1]]
        scores[row] = quick_score(table, token_masses, own, len(own), masses[row])
    return scores


@kernel
def _shortlist(
    index: tuple[Digest, Forms, Rules, np.ndarray],
    peaks: Peaks,
    windows: tuple[np.ndarray, np.ndarray, np.ndarray],
    exact: bool,
    targets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each kept candidate's spectrum, code (twice its form, plus one if reversed) and score."""
    digest, forms, rules, role = index
    spectra, first, last = windows
    table = np.zeros(TABLE_SIZE, np.uint8)
    forward, backward = np.empty(MAX_LENGTH, np.uint16), np.empty(MAX_LENGTH, np.uint16)
    owner, codes, scores = np.empty(1024, np.int64), np.empty(1024, np.int64), np.empty(1024)
    kept = 0
    for row, spectrum in enumerate(spectra):
        room = 2 * (last[row] - first[row]).sum()
        code, score, label = np.empty(room, np.int64), np.empty(room), np.empty(room, np.int64)
        count = 0
        paint(peaks, spectrum, table, False)
        for window in range(first.shape[1]):
            for form in range(first[row, window], last[row, window]):
                own_role, mass = role[forms.peptide[form]], forms.mass[form]
                length = spell(digest, forms, rules, form, forward)
                code[count], label[count] = 2 * form, own_role == DECOY
                score[count] = quick_score(table, rules.masses, forward, length, mass)
                targets[spectrum] += own_role != DECOY
                count += 1
                if own_role == PAIRED:
                    reverse_into(forward, length, rules.keep_first, backward)
                    code[count], label[count] = 2 * form + 1, 1
                    score[count] = quick_score(table, rules.masses, backward, length, mass)
                    count += 1
        paint(peaks, spectrum, table, True)
        if count == 0:
            continue

        best = score[:count].max()
        contends = max(best - MARGIN, 0.45 * best)
        least = _FEW if best >= _STANDS_OUT else _SEVERAL
        owner, codes = grown(owner, kept + count), grown(codes, kept + count)
        scores, taken = grown(scores, kept + count), np.zeros(2, np.int64)
        for candidate in np.argsort(-score[:count]):
            wanted = _MOST if score[candidate] >= contends else least
            if exact or taken[label[candidate]] < wanted:
                taken[label[candidate]] += 1
                owner[kept], codes[kept], scores[kept] = spectrum, code[candidate], score[candidate]
                kept += 1
    return owner[:kept], codes[:kept], scores[:kept]
