"""From Bayes factors to every error rate, in the order in which they depend on each other."""

from dataclasses import dataclass

import numpy as np

from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.confidence.clones import infer_clones, with_clone_support
from msequip_plugin.confidence.incompleteness import by_competition, by_pooled_pvalues
from msequip_plugin.confidence.nanobodies import Group, protein_groups
from msequip_plugin.confidence.ordering import (
    Fitted,
    Posterior,
    candidate_traits,
    learning_weights,
    order_siblings,
)
from msequip_plugin.confidence.peptides import PeptideErrors, peptide_errors
from msequip_plugin.confidence.regions import Regions
from msequip_plugin.inputs.fasta import Proteins
from msequip_plugin.model.scoring import Evidence, Scorer
from msequip_plugin.settings import Settings


@dataclass(frozen=True)
class Assessment:
    di_fdr: np.ndarray  #: For each spectrum.
    posterior: Posterior
    fitted: Fitted
    clone_boost: float | None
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
    window_size: np.ndarray,
    settings: Settings,
) -> Assessment:
    reads = _reads(proteins) if settings.with_repertoire else None
    traits = candidate_traits(index, candidates, reads)
    if settings.is_paper:
        competition = by_pooled_pvalues(candidates, evidence.log_bf, scorer.spectra)
    else:
        blind = traits.drop(
            columns=["beyond_search_space"] + ["log_clones"] * (not settings.with_repertoire)
        )
        competition = by_competition(
            candidates, evidence, scorer.spectra, blind, window_size, settings.seed
        )

    rows = np.flatnonzero(~candidates.is_decoy)
    traits = traits.iloc[rows]
    posterior, fitted = order_siblings(
        index,
        scorer,
        candidates.take(rows),
        evidence.take(rows),
        traits,
        competition.di_fdr,
        settings,
    )
    peptides = peptide_errors(posterior, competition, candidates)
    power = fitted.prior.coefficients[0] if fitted.prior and settings.with_repertoire else 0.0
    weights = np.ones(len(proteins)) if reads is None else reads**power
    clones = infer_clones(index, proteins, posterior, peptides, weights)
    boost = None
    if settings.with_repertoire:
        background = np.exp(power * traits["log_clones"].to_numpy())[posterior.anchor]
        counted = learning_weights(posterior.peptides.keys(), posterior.best(), competition.di_fdr)
        posterior, boost = with_clone_support(posterior, clones.support, background, counted)
        peptides = peptide_errors(posterior, competition, candidates)

    regions = Regions(proteins, [int(clones.protein[v.clones[0]]) for v in clones.vacancies])
    variant = posterior.total(~posterior.listed)[posterior.spectrum[peptides.row]]
    unseen = dict(zip(posterior.origin[peptides.row].tolist(), variant.tolist(), strict=True))
    with_relatives = regions.is_repertoire and settings.with_variants
    groups, share = protein_groups(clones, proteins, with_relatives, unseen)
    return Assessment(
        competition.di_fdr, posterior, fitted, boost, peptides, regions, groups, share
    )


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
