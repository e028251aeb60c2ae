"""One batch's peaks, its candidates, and a first pass over those with the starting model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msequip_plugin.candidates.engine_hits import EngineHits, beyond_index
from msequip_plugin.candidates.search import Candidates, spelled
from msequip_plugin.candidates.shortlist import RULE, Shortlist, screen
from msequip_plugin.candidates.stored_index import IndexHandle
from msequip_plugin.confidence.selection import confident, engine_confident, training_set
from msequip_plugin.inputs.spectra.linking import Selection
from msequip_plugin.inputs.spectra.processing import Spectra, process
from msequip_plugin.model.mass_accuracy import MassAccuracy
from msequip_plugin.model.saved import SavedModel
from msequip_plugin.model.scoring import Scorer
from msequip_plugin.model.slab_scoring import score_candidates
from msequip_plugin.model.training import Identified, calibrate_masses
from msequip_plugin.prediction.predictors import Predictors
from msequip_plugin.runtime import ragged

# Of the quick score: so many of each label that come so near the best are scored.
_FIRST_PASS_MARGIN, _FIRST_PASS_MOST = 7.0, 4


class Instrument(NamedTuple):
    """The settings of those names."""

    fragment_tolerance_ppm: float
    isolation_above_precursor: float


@dataclass(frozen=True)
class Screened:
    """Its spectra and runs are numbered from 0."""

    spectra: Spectra  #: With each run's mass offset taken out.
    shortlist: Shortlist
    extra: Candidates  #: The engine's hits that lie in no window of ours.
    window_size: np.ndarray  #: Each spectrum's target candidates, hopeless ones included.
    training: Identified  #: The confident, unambiguous PSMs.
    mass_accuracy: MassAccuracy  #: The starting model's, on this batch's scale of intensity.


def screen_batch(
    selection: Selection,
    engine: EngineHits,
    handle: IndexHandle,
    model: SavedModel,
    instrument: Instrument,
) -> Screened:
    index, tolerance = handle.open(), instrument.fragment_tolerance_ppm
    spectra = process(selection.load(), *instrument)
    size, engine = len(spectra), engine.scorable_in(spectra)
    theirs = engine_confident(engine, size)

    shortlist, window_size = screen(index, spectra, tolerance, RULE)
    extra = beyond_index(engine, index, spectra, tolerance)
    window_size += np.bincount(extra.spectrum[~extra.is_decoy], minlength=size)

    leaders = shortlist.take(_leaders(shortlist, size))
    quick = spelled(index, leaders.take(confident(leaders, leaders.quick_score, size)))
    seeds = max(theirs, Identified(quick.spectrum, quick.peptides), key=len)
    predictors, no_times = Predictors(model.fragments, ()), (None,) * len(selection.names)
    scorer = Scorer(spectra, predictors, model.hyperparameters, no_times, tolerance)
    scorer = calibrate_masses(scorer, seeds, paper=model.fragments[0].one_output)
    front, evidence = score_candidates(
        index, scorer, leaders, extra, _FIRST_PASS_MARGIN, "First pass"
    )
    return Screened(
        spectra=scorer.spectra,
        shortlist=shortlist,
        extra=extra,
        window_size=window_size,
        training=training_set(front, evidence.log_bf, theirs, size),
        mass_accuracy=scorer.hyperparameters.mass_accuracy,
    )


def _leaders(shortlist: Shortlist, spectra: int) -> np.ndarray:
    """The best row of each label, and a few more if they come near their spectrum's best."""
    spectrum, score = shortlist.spectrum, shortlist.quick_score
    best = ragged.at(score, ragged.best_in_group(spectrum, score, spectra), 0)
    near = score >= best[spectrum] - _FIRST_PASS_MARGIN
    by_label = 2 * spectrum + shortlist.is_decoy
    firsts = ragged.best_in_group(by_label, score, 2 * spectra)
    rows = np.flatnonzero(near)
    rows = rows[ragged.rank_in_group(by_label[rows], score[rows]) < _FIRST_PASS_MOST]
    return np.union1d(rows, firsts[firsts >= 0])
