"""Which sibling produced each spectrum, given that one of them did (McKennan et al., 3.1).

The paper's posterior is each target's share of the summed Bayes factors. Ours tempers the factors,
weights targets by a fitted prior, and lets unlisted variants take their share.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msequip_plugin import ragged
from msequip_plugin.candidates.edits import I_OR_L, SWAP
from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.peptides import Peptides
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.candidates.variants import Variants, listed_neighbours
from msequip_plugin.confidence.masking import Neighbourhood, unmasked
from msequip_plugin.confidence.posterior import Posterior, normalised
from msequip_plugin.confidence.prior import Choices, Prior
from msequip_plugin.confidence.traits import PrecursorFit
from msequip_plugin.model.scoring import Evidence, Scorer, sibling_sets
from msequip_plugin.model.slab_scoring import score_variants
from msequip_plugin.model.tempering import Pairs, Tempering
from msequip_plugin.settings import Settings

CONFIDENT = 0.05  #: Spectra with at most this DI-fdr are learnt from.

_MAX_DI_FDR_FOR_VARIANTS = 0.9
_RIVAL_MARGIN = 25.0  # Targets within this log Bayes factor of the best are its rivals.
_ANCHORS = 8  # Of a spectrum's rivals have their edits scored.
_NEIGHBOUR_SAMPLE = 1200


@dataclass(frozen=True)
class SecondOpinion:
    """The candidates as the lab's own predictors see them, in the spectra that those cover."""

    covers: np.ndarray  #: For each spectrum.
    evidence: Evidence  #: For each candidate; the built-in predictors' outside those spectra.
    tempering: Tempering | None


@dataclass(frozen=True)
class Contest:
    """Each spectrum's siblings with their likelihoods, waiting for a prior."""

    rows: Posterior  #: Listed targets first; the probabilities are the paper's.
    choices: Choices  #: Of the listed targets.
    unseen: np.ndarray  #: Of each variant: its likelihood times its share of its kind of edit.
    tempering: Tempering | None
    weight: np.ndarray  #: What each spectrum counts for in a fit.
    learnt_from: np.ndarray
    neighbourhood: Neighbourhood
    precursors: PrecursorFit
    opinion: SecondOpinion | None  #: On the listed targets.

    def decide(self, support: np.ndarray | None = None) -> tuple[Posterior, Prior]:
        """Fit the prior and apply it. `support` is what other spectra say of each target."""
        rows, choices = self.rows, self.choices
        if support is not None:
            choices = replace(choices, support=support)
        learnt = choices.take(self.learnt_from)
        prior = Prior.fit(learnt, self.weight, self.neighbourhood.edit_rates)
        prior = unmasked(prior, learnt, self.weight, self.neighbourhood)
        drawn, (stays, edited) = prior.weights(choices)[rows.anchor], prior.fates(choices)
        as_variant = edited[rows.anchor[~rows.listed], rows.edit[~rows.listed]] * self.unseen
        joint = drawn * np.append(stays * choices.listed, as_variant)
        posterior = replace(rows, probability=normalised(rows.spectrum, joint), prior=drawn)
        if self.opinion:
            posterior = _with_opinion(posterior, self.opinion, drawn[rows.listed] * stays)
        return posterior, prior

    def weights_with(
        self, posterior: Posterior, prior: Prior, more: Candidates, traits: pd.DataFrame
    ) -> np.ndarray:
        """The prior weight of each listed target, and then of `more`, which have no variants."""
        listed = posterior.prior[posterior.listed] * prior.fates(self.choices)[0]
        others = np.exp(self.precursors.all_traits(traits, more) @ prior.coefficients)
        return np.append(listed, others)


def open_contest(
    index: PeptideIndex,
    scorer: Scorer,
    targets: Candidates,
    plain: Posterior,
    traits: pd.DataFrame,
    di_fdr: np.ndarray,
    opinion: SecondOpinion | None,
    settings: Settings,
) -> Contest:
    """Score the leading targets' unlisted edits, and temper every likelihood."""
    spectra, spectrum, log_bf = scorer.spectra, targets.spectrum, plain.evidence.log_bf
    best = ragged.best_in_group(spectrum, log_bf, len(spectra))
    behind = log_bf[best[spectrum]] - log_bf
    rivals = behind <= _RIVAL_MARGIN
    rank = ragged.rank_in_group(spectrum, traits["log_clones"].to_numpy() - behind)
    room = np.where(di_fdr <= CONFIDENT, _ANCHORS, di_fdr <= _MAX_DI_FDR_FOR_VARIANTS)
    is_anchor = rivals & (rank < room[spectrum])
    variants, scored = score_variants(index, scorer, targets, log_bf, is_anchor, settings.exact)
    rows = _with_variants(plain, variants, scored)

    weight = learning_weights(targets.peptides.keys(), best, di_fdr)
    tempering = None
    if not settings.is_paper:
        tempering = _fit_tempering(scorer.hyperparameters.tempering, rows, best, weight)
    if not settings.with_variants:
        rows, variants = plain, variants.none()
    likelihood = _likelihoods(rows, tempering)
    unseen = variants.share * likelihood[len(targets) :]
    by_edit = np.zeros(variants.exposure.shape)
    np.add.at(by_edit, (variants.anchor, variants.edit), unseen)
    precursors = PrecursorFit.of(scorer, targets.take(best[weight > 0]), settings)
    all_traits = precursors.all_traits(traits, targets)
    listed = likelihood[: len(targets)]
    choices = Choices(
        spectrum, all_traits, np.zeros(len(targets)), listed, by_edit, variants.exposure
    )

    sample = best[weight > 0][:: 1 + np.count_nonzero(weight) // _NEIGHBOUR_SAMPLE]
    neighbours = listed_neighbours(index, spectra, targets, sample)
    others = np.bincount(spectrum, listed, len(spectra))[spectrum[sample]] - listed[sample]
    lead = listed[sample] / np.maximum(others, 1e-12 * listed[sample] + 1e-300)
    neighbourhood = Neighbourhood(neighbours, variants.exposure[sample] > 0, lead)
    learnt_from = np.flatnonzero(rivals & (weight[spectrum] > 0))
    return Contest(
        rows, choices, unseen, tempering, weight, learnt_from, neighbourhood, precursors, opinion
    )


def learning_weights(keys: np.ndarray, best: np.ndarray, di_fdr: np.ndarray) -> np.ndarray:
    """What each spectrum counts for in a fit. Repeats of a peptide share their mistakes."""
    confident = np.flatnonzero((best >= 0) & (di_fdr <= CONFIDENT))
    _, which, repeats = np.unique(keys[best[confident]], return_inverse=True, return_counts=True)
    weight = np.zeros(len(best))
    weight[confident] = 1 / repeats[which]
    return weight


def _with_variants(plain: Posterior, variants: Variants, scored: Evidence) -> Posterior:
    anchor = np.append(plain.anchor, variants.anchor)
    return Posterior(
        plain.spectrum[anchor],
        Peptides.concatenate([plain.peptides, variants.peptides]),
        plain.evidence.followed_by(scored),
        anchor,
        plain.origin[anchor],
        np.append(plain.edit, variants.edit),
        np.append(plain.probability, np.zeros(len(variants))),
        plain.prior[anchor],
        plain.spectra,
    )


def _with_opinion(posterior: Posterior, opinion: SecondOpinion, prior: np.ndarray) -> Posterior:
    """Share out the listed targets' probability anew.

    No sum mixes predictors: how likely the generator is unlisted stays the built-in one's answer,
    and which listed target it is otherwise becomes the other's.
    """
    listed = np.flatnonzero(posterior.listed)
    spectrum = posterior.spectrum[listed]
    theirs = replace(
        posterior,
        spectrum=spectrum,
        peptides=posterior.peptides.take(listed),
        evidence=opinion.evidence,
        edit=posterior.edit[listed],
    )
    share = normalised(spectrum, prior * _likelihoods(theirs, opinion.tempering))
    probability, covered = posterior.probability.copy(), opinion.covers[spectrum]
    probability[listed[covered]] = (share * posterior.total(posterior.listed)[spectrum])[covered]
    evidence = opinion.evidence.followed_by(
        posterior.evidence.take(np.flatnonzero(~posterior.listed))
    )
    return replace(posterior, probability=probability, evidence=evidence)


def _fit_tempering(
    default: Tempering, rows: Posterior, best: np.ndarray, weight: np.ndarray
) -> Tempering:
    own = (rows.anchor == best[rows.spectrum]) & (weight[rows.spectrum] > 0)
    edits = np.flatnonzero(own & np.isin(rows.edit, (SWAP, I_OR_L)))
    listed, edited = rows.evidence.take(rows.anchor[edits]), rows.evidence.take(edits)
    lead, same_peaks = listed.factors - edited.factors, listed.peaks_key == edited.peaks_key
    return default.fit(
        Pairs(lead, weight[rows.spectrum[edits]], rows.edit[edits] == I_OR_L, same_peaks)
    )


def log_likelihoods(rows: Posterior, tempering: Tempering | None) -> np.ndarray:
    if not tempering:
        return rows.evidence.log_bf
    sets = sibling_sets(rows.spectrum, rows.peptides, rows.evidence)
    return tempering.log_likelihood(rows.evidence.factors, *sets, rows.listed)


def _likelihoods(rows: Posterior, tempering: Tempering | None) -> np.ndarray:
    """Relative to each spectrum's greatest."""
    logs = log_likelihoods(rows, tempering)
    best = ragged.best_in_group(rows.spectrum, logs, rows.spectra)
    return np.exp(logs - logs[best[rows.spectrum]])
