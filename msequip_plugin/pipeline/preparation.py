"""What all batches share: the starting model, the proteins, the search space and its index."""

from dataclasses import dataclass, replace

import numpy as np

from msequip_plugin.candidates import isotopes
from msequip_plugin.candidates.artefacts import with_artefacts
from msequip_plugin.candidates.engine_hits import EngineHits
from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.inference import infer_spaces
from msequip_plugin.candidates.shortlist import check_windows
from msequip_plugin.candidates.stored_index import open_index
from msequip_plugin.chemistry.peptides import Alphabet
from msequip_plugin.inputs.database.fasta import Proteins
from msequip_plugin.inputs.database.stored_fasta import open_fasta
from msequip_plugin.inputs.psms.hits import Hits
from msequip_plugin.inputs.spectra.linking import Linked
from msequip_plugin.inputs.spectra.processing import process
from msequip_plugin.inputs.spectra.runs import Runs
from msequip_plugin.model.saved import SavedModel, starting_model
from msequip_plugin.pipeline.external_predictors import Sources
from msequip_plugin.pipeline.odd_runs import without_odd_runs
from msequip_plugin.pipeline.screening import Instrument
from msequip_plugin.prediction.external import fragment_source, retention_source
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.log_replay import recording
from msequip_plugin.runtime.progress import stage
from msequip_plugin.runtime.tasks import Stored
from msequip_plugin.settings import Settings


@dataclass(frozen=True)
class Inputs:
    hits: Hits
    linked: Linked
    proteins: Proteins
    index: PeptideIndex
    engine: EngineHits
    instrument: Instrument
    start: SavedModel  #: The bundled one, or the user's.
    is_saved: bool  #: Whether it is the user's, which is used as it is.
    sources: Sources  #: The lab's own predictors.


def prepare(hits: Hits, linked: Linked, settings: Settings) -> Inputs:
    # A fault in a model shows before the long work.
    start, sources = _models(settings)
    instrument = Instrument(settings.fragment_tolerance_ppm, settings.isolation_above_precursor)
    with stage("FASTA"):
        proteins = open_fasta(
            settings.fasta, settings.decoy_tag or hits.decoy_tag, settings.cache_dir
        )
    with stage("search space"):
        with recording(silent=True):  # The hits are encoded again below, with the same warning.
            searched = EngineHits.of(hits, linked.spectrum, linked.runs, Alphabet())
        linked = without_odd_runs(linked, searched, instrument)
        observed = ragged.at(linked.runs.precursor_mass, linked.spectrum, np.nan)
        spaces = infer_spaces(hits, linked, observed, proteins, settings)
        engine = EngineHits.of(
            hits, linked.spectrum, linked.runs, with_artefacts(spaces[0].alphabet)
        )
    with stage("index"):
        index = open_index(
            proteins, spaces, engine.peptides.alphabet, settings.decoys, settings.cache_dir
        )
    with stage("search space"):
        if settings.isotope_errors is None:
            index = _with_isotope_errors(index, linked, instrument)
        check_windows(index, linked.runs.precursor_mass[_in_kept_runs(linked)], settings.exact)
    return Inputs(
        hits=hits,
        linked=linked,
        proteins=proteins,
        index=index,
        engine=engine,
        instrument=instrument,
        start=start,
        is_saved=settings.model is not None,
        sources=sources,
    )


def with_other_spectra(inputs: Inputs, runs: Runs, settings: Settings) -> Inputs:
    """The same database and search space, for a run that no engine has searched."""
    hits, none = inputs.hits, np.zeros(0, np.int64)
    start, sources = _models(settings)
    return Inputs(
        hits=replace(hits, table=hits.table[:0], features=hits.features[:0]),
        linked=Linked(runs.headers(), none, (), (Stored(runs),)),
        proteins=inputs.proteins,
        index=inputs.index.for_runs([0]),
        engine=inputs.engine.take(none),
        instrument=inputs.instrument,
        start=start,
        is_saved=settings.model is not None,
        sources=sources,
    )


def _models(settings: Settings) -> tuple[SavedModel, Sources]:
    start = starting_model(settings.model, settings.switches.is_paper)
    return start, (fragment_source(settings), retention_source(settings))


def _in_kept_runs(linked: Linked) -> np.ndarray:
    return np.flatnonzero(~linked.runs.is_set_aside[linked.runs.run])


def _with_isotope_errors(
    index: PeptideIndex, linked: Linked, instrument: Instrument
) -> PeptideIndex:
    kept = _in_kept_runs(linked)
    rows = kept[ragged.evenly_spaced(len(kept), isotopes.SAMPLE)]
    with recording(silent=True):  # Each run's own processing says the same.
        sample = process(linked.select(rows).load(), *instrument)
    sample = replace(sample, run=linked.runs.run[rows])
    return isotopes.with_isotope_errors(index, sample, instrument.fragment_tolerance_ppm)
