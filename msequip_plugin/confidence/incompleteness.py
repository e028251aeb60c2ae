"""DI-fdr: the probability that a spectrum's generator is not in the database, from decoys."""

import logging

import numpy as np
import pandas as pd

from msequip_plugin import ragged
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.candidates.space import precursor_error
from msequip_plugin.confidence.learning import brew
from msequip_plugin.confidence.qvalues import competition_error, competition_qvalues
from msequip_plugin.confidence.storey import pooled_di_fdr
from msequip_plugin.model.scoring import FACTORS, Evidence
from msequip_plugin.spectra.processing import Spectra

logger = logging.getLogger(__name__)

MIN_TO_LEARN = 300  #: Matches at 1% by the Bayes factor alone.


def by_pooled_pvalues(candidates: Candidates, log_bf: np.ndarray, spectra: Spectra) -> np.ndarray:
    """The paper's estimate for each spectrum; NaN where it has no candidate."""
    scores = ragged.at(log_bf, _finalists(candidates, log_bf, len(spectra)), -np.inf)
    searched = np.isfinite(scores).any(axis=1)
    di_fdr = np.full(len(spectra), np.nan)
    di_fdr[searched] = pooled_di_fdr(*scores[searched].T, spectra.charge[searched])
    return di_fdr


def by_competition(
    candidates: Candidates,
    evidence: Evidence,
    spectra: Spectra,
    traits: pd.DataFrame,
    window_size: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Each spectrum's best target and best decoy compete; 1 where the decoy wins.

    `traits` are further label-blind features of every candidate.
    """
    log_bf = evidence.log_bf
    finalists = _finalists(candidates, log_bf, len(spectra))
    rows = finalists[finalists >= 0]
    spectrum, is_decoy = candidates.spectrum[rows], candidates.is_decoy[rows]
    winners = ragged.best_in_group(spectrum, log_bf[rows] + 1e-9 * is_decoy, len(spectra))
    winners = winners[winners >= 0]
    score = log_bf[rows][winners]

    unaided = competition_qvalues(score, is_decoy[winners])
    learnt = None
    if np.count_nonzero(unaided[~is_decoy[winners]] <= 0.01) >= MIN_TO_LEARN:
        features = _features(candidates, evidence, spectra, finalists, window_size)
        features = features.join(traits.iloc[rows].reset_index(drop=True))
        learnt = brew(features, spectrum, is_decoy, seed, direction="log_bf")
    if learnt is None:
        logger.info(
            "Too few matches to learn from: targets and decoys compete on the Bayes factor."
        )
    else:
        winners, score = learnt["row"].to_numpy(), learnt["score"].to_numpy()
    di_fdr = np.full(len(spectra), np.nan)
    lost = is_decoy[winners]
    di_fdr[spectrum[winners]] = np.where(lost, 1.0, competition_error(score, lost))
    return di_fdr


def _finalists(candidates: Candidates, log_bf: np.ndarray, spectra: int) -> np.ndarray:
    """(spectra, 2): the rows of the best target and the best decoy, or -1."""
    by_label = 2 * candidates.spectrum + candidates.is_decoy
    return ragged.best_in_group(by_label, log_bf, 2 * spectra).reshape(spectra, 2)


def _features(
    candidates: Candidates,
    evidence: Evidence,
    spectra: Spectra,
    finalists: np.ndarray,
    window_size: np.ndarray,
) -> pd.DataFrame:
    """What is known of each finalist. Swapping all labels would swap rows and change no value."""
    log_bf = evidence.log_bf
    others = log_bf.copy()
    others[finalists[finalists >= 0]] = -np.inf
    seconds = ragged.at(others, _finalists(candidates, others, len(spectra)), -np.inf)
    rivals = ragged.at(log_bf, finalists, -np.inf)[:, ::-1]
    present = finalists >= 0
    rows = finalists[present]
    own, spectrum, peptides = (
        evidence.take(rows),
        candidates.spectrum[rows],
        candidates.peptides.take(rows),
    )
    isotope, ppm = precursor_error(spectra.precursor_mass[spectrum], peptides.masses)
    # The run's own offset, from its best matches whatever their label.
    strong = own.log_bf >= np.quantile(own.log_bf, 0.8)
    run = spectra.run[spectrum]
    offset = pd.Series(np.where(strong, ppm, np.nan)).groupby(run).transform("median").fillna(0)

    def margin(below: np.ndarray) -> np.ndarray:
        return _compressed(
            own.log_bf - np.where(np.isfinite(below), below, np.minimum(own.log_bf, -10))
        )

    charge = spectra.charge[spectrum]
    return pd.DataFrame(
        {
            "log_bf": _compressed(own.log_bf),
            **{name: _compressed(own.factors[:, column]) for column, name in enumerate(FACTORS)},
            "margin_over_rival": margin(rivals[present]),
            "margin_over_rest": margin(np.maximum(rivals, seconds)[present]),
            "quick_score": _compressed(candidates.quick_score[rows]),
            "matched": np.log1p(own.matched),
            "explained": np.sqrt(own.explained),
            "precursor_error": np.log1p(np.abs(ppm - offset)),
            "isotope_error": isotope != 0,
            "length": np.log(peptides.lengths),
            "charge_2": charge == 2,
            "charge_3": charge == 3,
            "peaks": np.log(spectra.peak_counts[spectrum]),
            "candidates": np.log1p(window_size[spectrum]),
        }
    )


def _compressed(values: np.ndarray) -> np.ndarray:
    """Linear near zero, where the decision lies; a linear model must not be led by the extremes."""
    return 10 * np.arcsinh(values / 10)
