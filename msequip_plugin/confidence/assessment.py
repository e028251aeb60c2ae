"""From Bayes factors to every error rate, in the order in which they depend on each other."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.confidence.clones import infer_clones
from msequip_plugin.confidence.completion import completed, weak_matches
from msequip_plugin.confidence.incompleteness import Competition, by_competition, by_pooled_pvalues
from msequip_plugin.confidence.nanobodies import Group, protein_groups
from msequip_plugin.confidence.ordering import SecondOpinion, open_contest
from msequip_plugin.confidence.peptides import PeptideErrors, peptide_errors
from msequip_plugin.confidence.posterior import Posterior, paper_posterior
from msequip_plugin.confidence.prior import Prior
from msequip_plugin.confidence.regions import Regions
from msequip_plugin.confidence.traits import candidate_traits
from msequip_plugin.inputs.fasta import Proteins
from msequip_plugin.model.scoring import Evidence, Scorer
from msequip_plugin.model.slab_scoring import score_remaining
from msequip_plugin.model.tempering import Tempering
from msequip_plugin.parallel import meanwhile
from msequip_plugin.progress import stage
from msequip_plugin.settings import Settings


@dataclass(frozen=True)
class Assessment:
    di_fdr: np.ndarray  #: For each spectrum.
    posterior: Posterior
    tempering: Tempering | None  #: None, like the prior, where the settings turn it off.
    prior: Prior | None
    peptides: PeptideErrors
    regions: Regions
    groups: list[Group]
    unlisted_clone_share: float | None


def assess(
    proteins: Proteins,
    index: PeptideIndex,
    scorer: Scorer,
    candidates: Candidates,
    evidence: Evidence,
    opinion: SecondOpinion | None,
    window_size: np.ndarray,
    settings: Settings,
) -> Assessment:
    reads = _reads(proteins) if settings.with_repertoire else None
    traits = candidate_traits(index, candidates, reads)
    final = opinion.evidence if opinion else evidence
    with stage("competition"):
        competition = _compete(candidates, final, scorer, traits, opinion, window_size, settings)

    rows = np.flatnonzero(~candidates.is_decoy)
    targets, di_fdr = candidates.take(rows), competition.di_fdr
    contest = prior = None
    with stage("siblings and variants"):
        if settings.with_variants or settings.with_repertoire or not settings.is_paper:
            plain = paper_posterior(targets, evidence.take(rows), len(di_fdr))
            on_targets = replace(opinion, evidence=final.take(rows)) if opinion else None
            contest = open_contest(
                index, scorer, targets, plain, traits.iloc[rows], di_fdr, on_targets, settings
            )
            posterior, prior = contest.decide()
        else:
            posterior = paper_posterior(targets, final.take(rows), len(di_fdr))
    with stage("clones and whole windows"):
        weights = np.ones(len(proteins))
        if prior and reads is not None:
            weights = reads ** prior.coefficients[0]
        peptides = peptide_errors(posterior, competition, candidates)
        inferred = meanwhile(partial(infer_clones, index, proteins, posterior, peptides, weights))
        chosen = posterior.best() >= 0 if settings.exact else weak_matches(posterior, di_fdr)
        if opinion:  # No sum mixes predictors.
            chosen &= ~opinion.covers
        log_bf = evidence.log_bf[rows]
        more, scored = score_remaining(index, scorer, chosen, targets, log_bf, settings.exact)
        clones = inferred()

    with stage("posterior and groups"):
        tempering, weights = None, np.ones(len(targets) + len(more))
        if contest and prior:
            if settings.with_repertoire:
                posterior, prior = contest.decide(clones.support)
            own = candidate_traits(index, more, reads)
            tempering, weights = (
                contest.tempering,
                contest.weights_with(posterior, prior, more, own),
            )
        if len(more):
            posterior = completed(posterior, more, scored, tempering, weights)
        peptides = peptide_errors(posterior, competition, candidates)
        regions = Regions(proteins, [int(clones.protein[v.clones[0]]) for v in clones.vacancies])
        variant = posterior.total(~posterior.listed)[posterior.spectrum[peptides.row]]
        unseen = dict(zip(posterior.origin[peptides.row].tolist(), variant.tolist(), strict=True))
        groups, share = protein_groups(clones, proteins, regions, unseen, settings.with_variants)
    return Assessment(di_fdr, posterior, tempering, prior, peptides, regions, groups, share)


def _compete(
    candidates: Candidates,
    evidence: Evidence,
    scorer: Scorer,
    traits: pd.DataFrame,
    opinion: SecondOpinion | None,
    window_size: np.ndarray,
    settings: Settings,
) -> Competition:
    if settings.is_paper:
        return by_pooled_pvalues(candidates, evidence.log_bf, scorer.spectra)
    # The engine's decoys have no place in our digest, so that trait would give them away.
    unused = ["beyond_search_space"] + ["log_clones"] * (not settings.with_repertoire)
    blind = traits.drop(columns=unused).assign(
        own_predictor=opinion.covers[candidates.spectrum] if opinion else 0
    )
    return by_competition(candidates, evidence, scorer.spectra, blind, window_size, settings.seed)


def _reads(proteins: Proteins) -> np.ndarray | None:
    """Reads relative to the rarest clone's, if most targets have them. The rest count as typical."""
    known = proteins.reads > 0
    if known[~proteins.is_decoy].mean() < 0.5:
        return None
    # Decoys that lack the targets' reads would be told apart by them.
    if proteins.is_decoy.any() and known[proteins.is_decoy].mean() < 0.5:
        return None
    return (
        np.where(known, proteins.reads, np.median(proteins.reads[known]))
        / proteins.reads[known].min()
    )
