"""The stages of a study: a task for each batch, or a step that joins what they have left."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from msequip_plugin.candidates.stored_index import IndexHandle
from msequip_plugin.confidence.di_fdr import Competition, compete
from msequip_plugin.confidence.estimates import Estimates
from msequip_plugin.confidence.likely import Likely, MatchErrors
from msequip_plugin.confidence.peptide_properties import CloneSizes
from msequip_plugin.confidence.peptides import peptide_errors
from msequip_plugin.model.scoring import Scorer
from msequip_plugin.pipeline.batches import Batch, in_order
from msequip_plugin.pipeline.external_predictors import rescore_externally
from msequip_plugin.pipeline.fitting import Sample, fit_batch, fit_model, with_scale
from msequip_plugin.pipeline.posteriors import Final, final_posterior
from msequip_plugin.pipeline.preparation import Inputs
from msequip_plugin.pipeline.scoring import Scored, score_batch
from msequip_plugin.pipeline.screening import Screened, screen_batch
from msequip_plugin.pipeline.study import Search
from msequip_plugin.prediction.predictors import Predictors
from msequip_plugin.repertoire import rivals
from msequip_plugin.repertoire.answers import Answers, answer
from msequip_plugin.repertoire.identifications import Matches
from msequip_plugin.repertoire.sample import infer_sample
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.log_replay import recorded_logger
from msequip_plugin.runtime.progress import stage
from msequip_plugin.runtime.tasks import Stored, distribute, in_turn
from msequip_plugin.settings import Settings

logger = recorded_logger(__name__)


@stage("screen")
def screen(inputs: Inputs, batches: Sequence[Batch]) -> list[Stored[Screened]]:
    tasks = [
        (
            inputs.linked.select(batch.spectra),
            inputs.engine.of_spectra(batch.spectra),
            _handle(inputs, batch),
            inputs.start,
            inputs.instrument,
        )
        for batch in batches
    ]
    return distribute("Screening batches", screen_batch, tasks, lasting=inputs.is_saved)


@stage("fit")
def fit(
    inputs: Inputs,
    batches: Sequence[Batch],
    screened: Sequence[Stored[Screened]],
    sample: Sample,
    settings: Settings,
) -> tuple[Scorer, list[Scorer]]:
    """The model on the sample's spectra, and each batch's own."""
    start, with_times = inputs.start, settings.retention_predictor != "none"
    shared = Scorer(
        spectra=sample.spectra,
        predictors=Predictors(start.fragments, start.retention * with_times),
        hyperparameters=start.hyperparameters,
        retention=(None,) * len(sample.names),
        tolerance_ppm=inputs.instrument.fragment_tolerance_ppm,
    )
    shared = with_scale(shared, sample.mass_accuracy)
    if inputs.is_saved:
        logger.info("Using the model %s.", settings.model)
    else:
        shared = fit_model(
            shared, sample, inputs.index.space, settings.switches.is_paper, settings.seed
        )
    shared = replace(shared, uniform_noise=settings.noise_model == "uniform")
    models = [
        fit_batch(shared, stored.load(), batch.names, own_scale=inputs.is_saved)
        for batch, stored in zip(batches, screened, strict=True)
    ]
    gradients = tuple(own for number in sample.batches for own in models[number].retention)
    return replace(shared, retention=gradients), models


@stage("score")
def score(found: Search, sizes: CloneSizes) -> list[Stored[Scored]]:
    switches, seed = found.settings.switches, found.settings.seed
    logger.info("Scoring %s spectra.", f"{np.count_nonzero(found.window_size):,}")
    tasks = [
        (stored, model, _handle(found, batch), sizes, switches)
        for batch, stored, model in zip(found.batches, found.screened, found.models, strict=True)
    ]
    if not any(found.sources):
        return distribute("Scoring batches", score_batch, tasks, lasting=found.is_saved)
    own = partial(rescore_externally, found.sources, is_paper=switches.is_paper, seed=seed)
    pairs = zip(tasks, found.batches, strict=True)
    return in_turn(
        "Scoring batches",
        score_batch,
        [(*task, partial(own, names=batch.names)) for task, batch in pairs],
    )


@stage("competition")
def di_fdr(found: Search, scored: Sequence[Stored[Scored]]) -> Competition:
    parts = zip(
        (stored.copy_of(lambda own: own.finalists) for stored in scored), found.batches, strict=True
    )
    finalists = ragged.concatenated(
        [replace(own, spectrum=batch.spectra[own.spectrum]) for own, batch in parts]
    )
    is_paper = found.settings.switches.is_paper
    competition = compete(finalists, found.linked.runs.charge, is_paper)
    if not (is_paper or competition.is_learnt):
        logger.info(
            "Too few matches to learn from: targets and decoys compete on the Bayes factor."
        )
    return competition


@stage("sample")
def clones(
    found: Search, scored: Sequence[Stored[Scored]], competition: Competition, sizes: CloneSizes
) -> tuple[Answers, list[np.ndarray]]:
    """What the sample holds, and its support for each batch's likely rows."""
    switches = found.settings.switches
    parts = [stored.copy_of(lambda own: own.likely) for stored in scored]
    rows = [len(part.source) for part in parts]
    likely = Likely.of_study(parts, [batch.spectra for batch in found.batches])
    del parts
    power, random, clone_prior = 0.0, competition.di_fdr, np.ones(sum(rows))
    if not switches.is_plain:
        powers, priors = zip(*(stored.copy_of(_clone_prior) for stored in scored), strict=True)
        power, clone_prior = float(np.mean(powers)), np.concatenate(priors)
    if switches.with_variants:
        random = in_order(found.batches, [stored.copy_of(_random_with_edits) for stored in scored])
    else:
        likely = replace(likely, relatives=None, recovered=None)
    matches = Matches(
        likely=likely,
        peptides=peptide_errors(likely.posterior, competition),
        run=found.linked.runs.run,
        random=random,
        clone_prior=clone_prior,
    )
    sample = infer_sample(
        found.index, found.proteins, matches, sizes.reads, power, found.settings.seed
    )
    support = np.zeros(sum(rows))
    if switches.with_repertoire:
        support = rivals.support(sample, likely.posterior)
    return answer(sample), np.split(support, np.cumsum(rows)[:-1])


def _clone_prior(scored: Scored) -> tuple[float, np.ndarray]:
    """The power of the counts of clones, and what they give each likely row."""
    fit = scored.generator_fit
    assert fit
    return fit.prior.coefficients[0], fit.clone_prior[scored.likely.source]


def _random_with_edits(scored: Scored) -> np.ndarray:
    assert scored.generator_fit
    return scored.generator_fit.generators.found.credit.foreign


@stage("posterior")
def posteriors(
    found: Search,
    scored: Sequence[Stored[Scored]],
    support: Sequence[np.ndarray],
    sizes: CloneSizes,
) -> list[Stored[Final]]:
    tasks = [
        (stored, own, _handle(found, batch), sizes.reads)
        for batch, stored, own in zip(found.batches, scored, support, strict=True)
    ]
    return distribute("Posteriors of batches", final_posterior, tasks)


def likely_generators(found: Search, final: Sequence[Stored[Final]]) -> Likely:
    parts = [stored.copy_of(lambda own: own.likely) for stored in final]
    return Likely.of_study(parts, [batch.spectra for batch in found.batches])


def match_errors(found: Search, final: Sequence[Stored[Final]]) -> MatchErrors:
    return in_order(found.batches, [stored.copy_of(lambda own: own.errors) for stored in final])


def residue_probabilities(final: Sequence[Stored[Final]]) -> np.ndarray:
    return np.concatenate([stored.copy_of(lambda own: own.residues) for stored in final])


def estimates(final: Sequence[Stored[Final]]) -> Estimates | None:
    own = [one for stored in final if (one := stored.copy_of(lambda own: own.estimates))]
    return Estimates.pooled(own) if own else None


def _handle(inputs: Inputs, batch: Batch) -> IndexHandle:
    return IndexHandle.of(inputs.index.for_runs(batch.runs))
