"""The main job: from an engine's hits and their spectra to true error rates."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from msequip_plugin import ragged
from msequip_plugin.candidates.engine_hits import EngineHits, beyond_index
from msequip_plugin.candidates.index import PeptideIndex, build_index
from msequip_plugin.candidates.inference import infer_space
from msequip_plugin.candidates.isotopes import with_isotope_errors
from msequip_plugin.candidates.search import Candidates, find_candidates
from msequip_plugin.confidence.assessment import Assessment, assess
from msequip_plugin.confidence.selection import engine_confident
from msequip_plugin.fitting import fit_scorer
from msequip_plugin.inputs.fasta import Proteins, read_fasta
from msequip_plugin.inputs.hits import Hits
from msequip_plugin.inputs.linking import Linked
from msequip_plugin.inputs.runs import Runs
from msequip_plugin.model.saved import starting_model
from msequip_plugin.model.scoring import Evidence, Scorer
from msequip_plugin.model.training import Identified
from msequip_plugin.prediction.external import (
    FragmentSource,
    RetentionSource,
    fragment_source,
    retention_source,
)
from msequip_plugin.refinement import Refined, refine
from msequip_plugin.settings import Settings
from msequip_plugin.spectra.processing import process

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Search:
    """Each spectrum's candidates, and a model fitted to the runs."""

    settings: Settings
    hits: Hits
    linked: Linked
    proteins: Proteins
    index: PeptideIndex
    engine: EngineHits
    candidates: Candidates
    window_size: np.ndarray  #: Each spectrum's target candidates, hopeless ones included.
    scorer: Scorer
    training: Identified
    sources: tuple[FragmentSource | None, RetentionSource | None]  #: The lab's own predictors.


@dataclass(frozen=True)
class Analysis:
    search: Search
    evidence: Evidence  #: Of `search.candidates`, by the built-in predictors.
    assessment: Assessment
    refined: Refined | None


def search(hits: Hits, linked: Linked, settings: Settings) -> Search:
    tolerance = settings.fragment_tolerance_ppm
    model = starting_model(settings)
    sources = fragment_source(settings), retention_source(settings)
    proteins = read_fasta(settings.fasta, settings.decoy_tag or hits.decoy_tag)
    spectra = process(linked.runs, tolerance, settings.isolation_above_precursor)
    observed = ragged.at(spectra.precursor_mass, linked.spectrum, np.nan)
    space = infer_space(hits, observed, proteins, settings)
    engine = EngineHits.of(hits, linked.spectrum, spectra, space.alphabet)
    index = build_index(proteins, space, engine.peptides.alphabet, settings.decoys)
    if settings.isotope_errors is None:
        index = with_isotope_errors(index, spectra, tolerance)

    candidates, window_size = find_candidates(index, spectra, tolerance, settings.exact)
    extra = beyond_index(engine, index, spectra, tolerance, settings.seed)
    candidates = Candidates.merge([candidates, extra])
    window_size += np.bincount(extra.spectrum[~extra.is_decoy], minlength=len(spectra))

    confident = engine_confident(engine, hits.table["evalue"].to_numpy(), len(spectra))
    scorer, training = fit_scorer(
        model, spectra, linked.runs.names, candidates, confident, index.space, settings
    )
    return Search(
        settings,
        hits,
        linked,
        proteins,
        index,
        engine,
        candidates,
        window_size,
        scorer,
        training,
        sources,
    )


def search_again(found: Search, runs: Runs, settings: Settings) -> Search:
    """The same database and search space, for other spectra, which no engine has searched."""
    tolerance, none = settings.fragment_tolerance_ppm, np.zeros(0, np.int64)
    hits = replace(found.hits, table=found.hits.table[:0], features=found.hits.features[:0])
    spectra = process(runs, tolerance, settings.isolation_above_precursor)
    candidates, window_size = find_candidates(found.index, spectra, tolerance, settings.exact)
    nothing = Identified(none, candidates.peptides.take(none))
    model, space = starting_model(settings), found.index.space
    scorer, training = fit_scorer(model, spectra, runs.names, candidates, nothing, space, settings)
    sources = fragment_source(settings), retention_source(settings)
    engine = EngineHits.of(hits, none, spectra, found.index.alphabet)
    inputs = (hits, Linked(runs, none, ()), found.proteins, found.index, engine)
    return Search(settings, *inputs, candidates, window_size, scorer, training, sources)


def analyse(found: Search) -> Analysis:
    scorer, settings = found.scorer, found.settings
    logger.info("Scoring %s spectra.", f"{np.count_nonzero(found.window_size):,}")
    evidence = scorer.score(found.candidates.spectrum, found.candidates.peptides)
    refined = None
    if any(found.sources):
        names = found.linked.runs.names
        refined = refine(
            found.sources, scorer, found.candidates, evidence, found.training, names, settings
        )
        found = replace(found, candidates=found.candidates.take(refined.rows))
        evidence = evidence.take(refined.rows)
    scored = (found.candidates, evidence, refined.opinion if refined else None)
    assessment = assess(found.proteins, found.index, scorer, *scored, found.window_size, settings)
    return Analysis(found, evidence, assessment, refined)
