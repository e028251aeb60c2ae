"""The main job: from an engine's hits and their spectra to true error rates.

Each step is a stage of docs/method.md, whose heading stands beside it.
"""

from msequip_plugin.confidence.peptide_properties import CloneSizes
from msequip_plugin.confidence.peptides import peptide_errors
from msequip_plugin.inputs.psms.hits import Hits
from msequip_plugin.inputs.repeats import without_repeats
from msequip_plugin.inputs.spectra.linking import Linked
from msequip_plugin.pipeline import stages
from msequip_plugin.pipeline.batches import batches_of, in_order
from msequip_plugin.pipeline.fitting import Sample
from msequip_plugin.pipeline.preparation import Inputs, prepare
from msequip_plugin.pipeline.study import Analysis, Search
from msequip_plugin.settings import Settings


def search(hits: Hits, linked: Linked, settings: Settings) -> Search:
    return search_prepared(prepare(hits, linked, settings), settings)


def search_prepared(inputs: Inputs, settings: Settings) -> Search:
    batches = batches_of(inputs.linked.runs, join_small_runs=settings.model is None)
    with without_repeats(inputs.linked.runs.names):
        screened = stages.screen(inputs, batches)  # Spectra; Candidates.
        sample = Sample.of(batches, screened, inputs.index)
        scorer, models = stages.fit(
            inputs, batches, screened, sample, settings
        )  # Prediction; The four factors.
    return Search(
        **vars(inputs),
        settings=settings,
        batches=batches,
        screened=screened,
        status=in_order(batches, [one.copy_of(lambda own: own.spectra.status) for one in screened]),
        window_size=in_order(
            batches, [one.copy_of(lambda own: own.window_size) for one in screened]
        ),
        models=models,
        sample=sample,
        scorer=scorer,
    )


def analyse(found: Search) -> Analysis:
    sizes = CloneSizes.of(found.proteins, found.index, found.settings.switches.with_repertoire)
    with without_repeats(found.linked.runs.names):
        scored = stages.score(found, sizes)  # The four factors; The generator.
    competition = stages.di_fdr(found, scored)  # DI-fdr by competition.
    answers, support = stages.clones(found, scored, competition, sizes)  # The sample.
    final = stages.posteriors(found, scored, support, sizes)  # The listed peptide.
    likely = stages.likely_generators(found, final)
    return Analysis(
        search=found,
        scored=scored,
        final=final,
        di_fdr=competition.di_fdr,
        likely=likely,
        errors=stages.match_errors(found, final),
        residues=stages.residue_probabilities(final),
        estimates=stages.estimates(final),  # The rates.
        peptides=peptide_errors(likely.posterior, competition),  # Peptides.
        answers=answers,
    )
