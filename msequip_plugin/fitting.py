"""From the bundled defaults, or a saved model, to a model of these runs."""

import logging
from dataclasses import replace

import numpy as np

from msequip_plugin import ragged
from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.search import Candidates, some_targets, spelled
from msequip_plugin.candidates.shortlist import Shortlist
from msequip_plugin.chemistry import AMMONIA
from msequip_plugin.confidence.selection import confident, training_set
from msequip_plugin.errors import InputError
from msequip_plugin.model import training
from msequip_plugin.model.saved import SavedModel
from msequip_plugin.model.scoring import Scorer
from msequip_plugin.model.slab_scoring import score_candidates
from msequip_plugin.model.training import Identified
from msequip_plugin.prediction.ions import Ions, backbone_ions
from msequip_plugin.prediction.matching import match
from msequip_plugin.prediction.predictors import Predictors
from msequip_plugin.settings import Settings
from msequip_plugin.spectra.processing import Spectra

logger = logging.getLogger(__name__)

MAX_TRAINING_PSMS = 8000

_FIRST_PASS_MARGIN, _FIRST_PASS_MOST = 7.0, 4
_WIDE_PPM = 500.0
_Y_TO_Z = -16.018724  # The loss of NH2.


def fit_scorer(
    model: SavedModel,
    spectra: Spectra,
    names: tuple[str, ...],
    index: PeptideIndex,
    shortlist: Shortlist,
    extra: Candidates,
    engine: Identified,
    settings: Settings,
) -> tuple[Scorer, Identified]:
    """The fitted model, and the PSMs it was fitted to. `engine` is the engine's confident hits.

    Of a model that the user saved, only what belongs to each run is fitted.
    """
    rng, space = np.random.default_rng(settings.seed), index.space
    predictors = Predictors(
        model.fragments, model.retention * (settings.retention_predictor != "none")
    )
    scorer = Scorer(
        spectra,
        predictors,
        model.hyperparameters,
        (None,) * len(names),
        settings.fragment_tolerance_ppm,
    )
    check_fragments(spectra, names, engine, settings.fragment_tolerance_ppm)
    leaders = shortlist.take(_leaders(shortlist, len(spectra)))
    quick = spelled(index, leaders.take(confident(leaders, leaders.quick_score, len(spectra))))
    seeds = Identified(quick.spectrum, quick.peptides)
    scorer = training.calibrate_masses(scorer, max(engine, seeds, key=len), settings.is_paper)

    front, first_pass = score_candidates(
        index, scorer, leaders, extra, _FIRST_PASS_MARGIN, "First pass"
    )
    known = training_set(front, first_pass.log_bf, engine, len(spectra))
    # Repeats of one peptide tell little more, and would let it dominate.
    by_charge = known.thinned(spectra.charge, 3, MAX_TRAINING_PSMS)
    by_run = known.thinned(spectra.run, 2, len(known))
    if settings.model:
        logger.info("Using the model %s.", settings.model)
    else:
        logger.info("Fitting the model to %s confident, unambiguous PSMs.", f"{len(known):,}")
        scorer = training.adapt_fragments(scorer, by_charge, space, settings.seed)
        scorer = training.adapt_retention(scorer, by_run, space)
        database = some_targets(index, shortlist, 50_000) or by_charge.peptides
        scorer = training.fit_hyperparameters(scorer, by_charge, database, settings.is_paper, rng)
    scorer = training.fit_retention(scorer, by_run, names)
    return replace(scorer, uniform_noise=settings.noise_model == "uniform"), known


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


def check_fragments(
    spectra: Spectra, names: tuple[str, ...], engine: Identified, tolerance_ppm: float
) -> None:
    """Refuse a run whose confident hits lack b and y ions within the tolerance.

    An MGF file says nothing of its analyser or its fragmentation, so only the peaks can tell.
    """
    for run, name in enumerate(names):
        own = engine.take(np.flatnonzero(spectra.run[engine.spectrum] == run)[:500])
        if len(own) < 15:
            continue
        ions = backbone_ions(own.peptides, spectra.scan_range[own.spectrum])
        narrow, wide = (_found(spectra, own, ions, ppm) for ppm in (tolerance_ppm, _WIDE_PPM))
        as_etd = replace(ions, mz=ions.mz + np.where(ions.kind == 1, AMMONIA, _Y_TO_Z))
        found = (
            f"In run {name}, the engine's confident hits match {max(narrow, 0):.0%} of their b and y "
            f"ions within {tolerance_ppm:g} ppm"
        )
        if _found(spectra, own, as_etd, tolerance_ppm) > max(0.7 * narrow, 0.1):
            raise InputError(
                f"{found}, and many c and z ions: these are ETD spectra. Give HCD or CID spectra."
            )
        if wide >= 0.1 and narrow < 0.5 * wide:
            raise InputError(
                f"{found} but {wide:.0%} within {_WIDE_PPM:g} ppm: the spectra are low-resolution or "
                "badly calibrated. The model needs Orbitrap or TOF fragments; if these are, raise "
                "fragment_tolerance_ppm."
            )
        if narrow < 0.05:
            raise InputError(f"{found}. Check that these are the spectra that were searched.")


def _found(spectra: Spectra, known: Identified, ions: Ions, tolerance_ppm: float) -> float:
    """The share of ions matched beyond chance, which the same ions show when moved a few units."""
    moved = replace(ions, mz=ions.mz + 6.003 + ragged.owners(ions.offsets) % 2 * 5.0025)
    own, chance = (
        match(spectra, known.spectrum, one, tolerance_ppm).peak >= 0 for one in (ions, moved)
    )
    return float(own.mean() - chance.mean())
