"""DI-fdr: the probability that a spectrum's generator is not in the database, from decoys."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msequip_plugin import ragged
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.candidates.space import precursor_error
from msequip_plugin.confidence.discriminant import held_out_scores
from msequip_plugin.confidence.qvalues import competition_error, competition_qvalues
from msequip_plugin.confidence.selection import winners
from msequip_plugin.confidence.storey import pooled_di_fdr
from msequip_plugin.model.scoring import FACTORS, Evidence
from msequip_plugin.spectra.processing import Spectra

logger = logging.getLogger(__name__)

MIN_TO_LEARN = 300  #: Matches at 1% by the Bayes factor alone.


@dataclass(frozen=True)
class Competition:
    """For each spectrum; NaN or -1 where it has no candidate."""

    di_fdr: np.ndarray
    winner: np.ndarray  #: The row of its best target or decoy.
    score: np.ndarray  #: The winner's.


def by_pooled_pvalues(candidates: Candidates, log_bf: np.ndarray, spectra: Spectra) -> Competition:
    """The paper's estimate."""
    scores = ragged.at(log_bf, _finalists(candidates, log_bf, len(spectra)), -np.inf)
    searched = np.isfinite(scores).any(axis=1)
    di_fdr = np.full(len(spectra), np.nan)
    di_fdr[searched] = pooled_di_fdr(
        scores[searched, 0], scores[searched, 1], spectra.charge[searched]
    )
    winner = winners(candidates, log_bf, len(spectra))
    return Competition(di_fdr, winner, ragged.at(log_bf, winner, np.nan))


def by_competition(
    candidates: Candidates,
    evidence: Evidence,
    spectra: Spectra,
    traits: pd.DataFrame,
    window_size: np.ndarray,
) -> Competition:
    """Each spectrum's best target and best decoy compete. The DI-fdr is 1 where the decoy wins.

    `traits` are further label-blind features of every candidate.
    """
    winner = winners(candidates, evidence.log_bf, len(spectra))
    searched = winner >= 0
    score = ragged.at(evidence.log_bf, winner, np.nan)
    lost = candidates.is_decoy[winner[searched]]
    learnt = None
    if np.count_nonzero(competition_qvalues(score[searched], lost)[~lost] <= 0.01) >= MIN_TO_LEARN:
        rows, features = finalist_features(candidates, evidence, spectra, window_size)
        features = features.join(traits.iloc[rows].reset_index(drop=True))
        spectrum, is_decoy = candidates.spectrum[rows], candidates.is_decoy[rows]
        learnt = held_out_scores(features, spectrum, is_decoy, "log_bf")
    if learnt is None:
        logger.info(
            "Too few matches to learn from: targets and decoys compete on the Bayes factor."
        )
    else:
        of_candidates = np.full(len(candidates), -np.inf)
        of_candidates[rows] = learnt
        winner = winners(candidates, of_candidates, len(spectra))
        score = ragged.at(of_candidates, winner, np.nan)
    return Competition(random_match_probability(candidates.is_decoy, winner, score), winner, score)


def random_match_probability(
    is_decoy: np.ndarray, winner: np.ndarray, score: np.ndarray
) -> np.ndarray:
    """For each spectrum, from its `winner` (or -1) and that one's `score`. 1 where a decoy wins."""
    searched = winner >= 0
    lost, chance = is_decoy[winner[searched]], np.full(len(winner), np.nan)
    chance[searched] = np.where(lost, 1.0, competition_error(score[searched], lost))
    return chance


def _finalists(candidates: Candidates, log_bf: np.ndarray, spectra: int) -> np.ndarray:
    """(spectra, 2): the rows of the best target and the best decoy, or -1."""
    by_label = 2 * candidates.spectrum + candidates.is_decoy
    return ragged.best_in_group(by_label, log_bf, 2 * spectra).reshape(spectra, 2)


def finalist_features(
    candidates: Candidates, evidence: Evidence, spectra: Spectra, window_size: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """The rows of each spectrum's best target and decoy, and what is known of each.

    Swapping all labels would swap the rows and change no value.
    """
    log_bf = evidence.log_bf
    finalists = _finalists(candidates, log_bf, len(spectra))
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
    return rows, pd.DataFrame(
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
