"""From Bayes factors to every error rate, in the order in which they depend on each other."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from msequip_plugin.candidates.edits import FIRST_ARTEFACT
from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.confidence.clones import Clones, infer_clones
from msequip_plugin.confidence.completion import completed, weak_matches
from msequip_plugin.confidence.exploration import Exploration, explore
from msequip_plugin.confidence.exposure import twin_seen
from msequip_plugin.confidence.generators import Decision, Generators, Shares
from msequip_plugin.confidence.incompleteness import by_competition, by_pooled_pvalues
from msequip_plugin.confidence.nanobodies import Group, protein_groups
from msequip_plugin.confidence.peptides import PeptideErrors, peptide_errors
from msequip_plugin.confidence.posterior import Posterior, paper_posterior
from msequip_plugin.confidence.prior import Prior
from msequip_plugin.confidence.rates import Rates, Routes
from msequip_plugin.confidence.regions import Regions
from msequip_plugin.confidence.second_opinion import SecondOpinion
from msequip_plugin.confidence.traits import candidate_traits
from msequip_plugin.inputs.fasta import Proteins
from msequip_plugin.model.scoring import FACTORS, Evidence, Scorer
from msequip_plugin.model.slab_scoring import PRIOR_WORTH, score_remaining
from msequip_plugin.model.tempering import Tempering
from msequip_plugin.parallel import meanwhile
from msequip_plugin.progress import stage
from msequip_plugin.settings import Settings


@dataclass(frozen=True)
class GeneratorFit:
    """What the model of the generator learnt from the run."""

    tempering: Tempering | None  #: None under the paper's method.
    prior: Prior
    rates: Rates
    found: Exploration
    shares: Shares


@dataclass(frozen=True)
class Assessment:
    di_fdr: np.ndarray  #: For each spectrum.
    posterior: Posterior
    fit: GeneratorFit | None  #: None where the settings leave only the paper's posterior.
    peptides: PeptideErrors
    regions: Regions
    groups: list[Group]
    unlisted_clone_share: float | None

    @property
    def tempering(self) -> Tempering | None:
        return self.fit.tempering if self.fit else None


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
    final = opinion.evidence if opinion else evidence
    rows, size = np.flatnonzero(~candidates.is_decoy), len(scorer.spectra)
    targets = candidates.take(rows)
    on_targets = replace(opinion, evidence=final.take(rows)) if opinion else None

    generators = decision = None
    if settings.with_variants or settings.with_repertoire or not settings.is_paper:
        with stage("search for relatives"):
            found = explore(index, len(proteins), scorer, candidates, evidence.log_bf, settings)
        with stage("generators"):
            plain = paper_posterior(targets, evidence.take(rows), size)
            generators = Generators.of(index, scorer, plain, found, reads, settings)
            decision = generators.decide()
            posterior = _with_opinion(decision, on_targets)
    else:
        posterior = paper_posterior(targets, final.take(rows), size)

    with stage("competition"):
        if settings.is_paper:
            entrants, competition = (
                candidates,
                by_pooled_pvalues(candidates, final.log_bf, scorer.spectra),
            )
        else:
            assert generators and decision
            entrants, scores, traits = _entrants(
                index, candidates, final, reads, generators.found, decision.rates
            )
            # The engine's decoys have no place in our digest, so that trait would give them away.
            unused = ["beyond_search_space"] + ["log_clones"] * (not settings.with_repertoire)
            blind = traits.drop(columns=unused).assign(
                own_predictor=opinion.covers[entrants.spectrum] if opinion else 0
            )
            competition = by_competition(entrants, scores, scorer.spectra, blind, window_size)

    with stage("clones and whole windows"):
        clone_weight = np.ones(len(proteins))
        if decision and reads is not None:
            clone_weight = reads ** decision.prior.coefficients[0]
        peptides = peptide_errors(posterior, competition, entrants)
        inferred = meanwhile(
            partial(infer_clones, index, proteins, posterior, peptides, clone_weight)
        )
        chosen = (
            posterior.best() >= 0 if settings.exact else weak_matches(posterior, competition.di_fdr)
        )
        if opinion:  # No sum mixes predictors.
            chosen &= ~opinion.covers
        log_bf = evidence.log_bf[rows]
        more, scored = score_remaining(index, scorer, chosen, targets, log_bf, settings.exact)
        clones = inferred()

    with stage("posterior and groups"):
        fit, weights = None, np.ones(len(targets) + len(more))
        if generators and decision:
            generators = generators.with_all_sources(index, decision).with_common_shifts(decision)
            decision = generators.decide(decision, clones.support * settings.with_repertoire)
            posterior = _with_opinion(decision, on_targets)
            fit = GeneratorFit(
                generators.tempering,
                decision.prior,
                decision.rates,
                generators.found,
                decision.shares,
            )
            own = candidate_traits(index, more, reads)
            own = generators.precursors.all_traits(own, more.spectrum, more.peptides)
            weights = np.append(decision.weights, decision.prior.weights(own, np.zeros(len(more))))
        if len(more):
            posterior = completed(posterior, more, scored, fit.tempering if fit else None, weights)
        posterior = posterior.with_sites_pooled()
        peptides = peptide_errors(posterior, competition, entrants)
        regions, groups, share = _groups(
            proteins, clones, posterior, peptides, settings.with_variants
        )
    return Assessment(competition.di_fdr, posterior, fit, peptides, regions, groups, share)


def _with_opinion(decision: Decision, opinion: SecondOpinion | None) -> Posterior:
    return opinion.applied(decision.posterior, decision.weights) if opinion else decision.posterior


def _entrants(
    index: PeptideIndex,
    candidates: Candidates,
    evidence: Evidence,
    reads: np.ndarray | None,
    found: Exploration,
    rates: Rates,
) -> tuple[Candidates, Evidence, pd.DataFrame]:
    """The candidates, and the artefacts of target and decoy parents, handicapped by their odds."""
    of_parent = found.variants.template >= found.first_parent
    rows = np.flatnonzero(of_parent & (found.variants.mechanism >= FIRST_ARTEFACT))
    variants, scored = found.variants.take(rows), found.evidence.take(rows)
    parents = found.templates.take(variants.template)
    covariates = np.zeros((len(rows), len(rates.tilt)))
    routes = Routes(parents.spectrum, variants.mechanism, covariates, twin_seen(found, variants))
    scored.factors[:, FACTORS.index("generation")] += PRIOR_WORTH * np.log(rates.odds(routes))
    artefacts = replace(parents, peptides=variants.peptides, quick_score=variants.quick_score)
    traits = candidate_traits(index, candidates.followed_by(parents), reads)
    traits["artefact"] = np.arange(len(traits)) >= len(candidates)
    return candidates.followed_by(artefacts), evidence.followed_by(scored), traits


def _groups(
    proteins: Proteins,
    clones: Clones,
    posterior: Posterior,
    peptides: PeptideErrors,
    with_relatives: bool,
) -> tuple[Regions, list[Group], float | None]:
    regions = Regions(proteins, [int(clones.protein[v.clones[0]]) for v in clones.vacancies])
    variant = posterior.total(~posterior.listed)[posterior.spectrum[peptides.row]]
    unseen = dict(zip(posterior.origin[peptides.row].tolist(), variant.tolist(), strict=True))
    return regions, *protein_groups(clones, proteins, regions, unseen, with_relatives)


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
