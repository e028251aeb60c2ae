"""The engine's own hits as candidates, where our search space lacks them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msequip_plugin.candidates.index import UNUSED, PeptideIndex
from msequip_plugin.candidates.search import Candidates, quick_scores
from msequip_plugin.candidates.space import precursor_error
from msequip_plugin.chemistry.modifications import parse_proforma
from msequip_plugin.chemistry.peptides import LETTER, Alphabet, Peptides
from msequip_plugin.inputs.psms.hits import Hits
from msequip_plugin.inputs.spectra.processing import Spectra
from msequip_plugin.inputs.spectra.runs import Headers
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

# A hit further than this from its precursor, at any likely isotope, cannot be the generator.
_MAX_PPM, _ISOTOPES = 50.0, (-2, 4)
_MAX_SHARE_BEYOND = 0.1
_POOR = 0.9  # Target hits below this quantile of the decoys' scores are mostly random.
_LOTS = 10_007  # A prime. A peptide's key draws its lot, so that no seed is needed.


@dataclass(frozen=True)
class EngineHits:
    """The hits that can be scored, sorted by spectrum."""

    row: np.ndarray  #: In the hit table.
    spectrum: np.ndarray
    peptides: Peptides
    charge: np.ndarray
    is_decoy: np.ndarray
    score: np.ndarray  #: The engine's; higher is better.
    evalue: np.ndarray
    fits: np.ndarray  #: Whether it is the database's own sequence, and agrees with the precursor.

    @classmethod
    def of(
        cls, hits: Hits, spectrum: np.ndarray, spectra: Headers, alphabet: Alphabet
    ) -> "EngineHits":
        """The peptides' alphabet is `alphabet`, extended by the hits' commonest modifications."""
        table = hits.table
        which, texts = pd.factorize(table["peptidoform"])
        forms = [parse_proforma(text) for text in texts]
        by_count = np.argsort(-np.bincount(which), kind="stable")
        alphabet = Alphabet.of((forms[form] for form in by_count), alphabet)
        known = np.array([alphabet.can_encode(form) for form in forms], dtype=bool)
        if not known.all():
            logger.warning(
                "%d of the engine's hits are not scored (%s is one): they hold an unusual residue, "
                "are over 100 long, or carry one of too many kinds of modification.",
                np.count_nonzero(~known[which]),
                texts[np.argmin(known)],
            )
        row = np.flatnonzero(known[which] & (spectrum >= 0))
        row = row[np.argsort(spectrum[row], kind="stable")]
        distinct = alphabet.encode([forms[form] for form in np.flatnonzero(known)])
        peptides, spectrum = distinct.take((np.cumsum(known) - 1)[which[row]]), spectrum[row]
        charge = table["charge"].to_numpy(np.int64)[row]
        charge = np.where(charge > 0, charge, spectra.charge[spectrum])
        isotope, ppm = precursor_error(spectra.precursor_mass[spectrum], peptides.masses)
        fits = (np.abs(ppm) <= _MAX_PPM) & (isotope >= _ISOTOPES[0]) & (isotope <= _ISOTOPES[1])
        # A mutant is the best of thousands of edits, so as a candidate it would beat any decoy.
        fits &= ~table["is_mutant"].to_numpy(bool)[row]
        return cls(
            row=row,
            spectrum=spectrum,
            peptides=peptides,
            charge=charge,
            is_decoy=table["is_decoy"].to_numpy()[row],
            score=table["score"].to_numpy(float)[row],
            evalue=table["evalue"].to_numpy(float)[row],
            fits=fits,
        )

    @property
    def identity(self) -> tuple:
        """Without `row`, which depends on what other runs there are."""
        return tuple(column for name, column in vars(self).items() if name != "row")

    def take(self, rows: np.ndarray) -> "EngineHits":
        columns = {name: own[rows] for name, own in vars(self).items() if name != "peptides"}
        return EngineHits(peptides=self.peptides.take(rows), **columns)

    def of_spectra(self, spectra: np.ndarray) -> "EngineHits":
        """The hits of these spectra, which are numbered from 0."""
        first, last = self.spectrum.searchsorted(spectra), self.spectrum.searchsorted(spectra + 1)
        offsets = ragged.offsets_of(last - first)
        spectrum = ragged.owners(offsets)
        rows = np.arange(len(spectrum)) + (first - offsets[:-1])[spectrum]
        return replace(self.take(rows), spectrum=spectrum)

    def scorable_in(self, spectra: Spectra) -> "EngineHits":
        return self.take(np.flatnonzero(spectra.scorable[self.spectrum]))


def beyond_index(
    engine: EngineHits, index: PeptideIndex, spectra: Spectra, tolerance_ppm: float
) -> Candidates:
    """The engine's hits that no precursor window of ours holds.

    Its decoys are seldom ours, and taking them all would double the decoy database. So a decoy
    joins only as a target would: by breaking our rules on mass, length or modifications, or else
    at the rate at which the engine's poor target hits are missing from our digest.
    """
    peptides, space = engine.peptides, index.space
    low, high = space.windows(spectra.precursor_mass[engine.spectrum])
    mass = peptides.masses[:, None]
    lawful = ((low <= mass) & (mass <= high)).any(axis=1)
    lawful &= index.variable_counts(peptides) <= space.max_variable
    digestion = index.digestion_of(spectra.run[engine.spectrum])
    shortest, longest = np.array([(s.min_length, s.max_length) for s in index.digestions]).T
    lawful &= (shortest[digestion] <= peptides.lengths) & (peptides.lengths <= longest[digestion])
    origin = index.find(peptides.keys(LETTER))
    listed = index.is_target(peptides)

    missing = ~listed | (index.roles[digestion, origin] == UNUSED)
    if engine.is_decoy.any():
        ceiling = np.quantile(engine.score[engine.is_decoy], _POOR)
        poor = lawful & ~engine.is_decoy & (engine.score <= ceiling)
        rate = missing[poor].mean() if poor.any() else 0.0
        drawn = peptides.keys() % np.uint64(_LOTS) < rate * _LOTS
        missing = np.where(engine.is_decoy, drawn & (origin < 0), missing)
    rows = np.flatnonzero(engine.fits & (missing | ~lawful) & ~(engine.is_decoy & listed))
    targets = engine.fits & ~engine.is_decoy
    if (share := np.count_nonzero(targets[rows]) / max(targets.sum(), 1)) > _MAX_SHARE_BEYOND:
        logger.warning(
            "%.0f%% of the engine's target hits lie outside our search space. They are scored, but "
            "their siblings are not, so their error rates can be too low. Widen the settings to "
            "match the search.",
            100 * share,
        )
    pairs = peptides.keys_with(engine.spectrum)[rows]
    rows = rows[np.unique(pairs, return_index=True)[1]]
    rows = rows[np.argsort(engine.spectrum[rows], kind="stable")]
    spectrum, chosen = engine.spectrum[rows], peptides.take(rows)
    scores = quick_scores(spectra, spectrum, chosen, tolerance_ppm)
    origin = np.where(listed, origin, -1)[rows]
    return Candidates(spectrum, chosen, engine.is_decoy[rows], origin, scores)
