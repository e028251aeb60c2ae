"""The search space of each run: the settings, then what the engine declares, then what its hits show."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msequip_plugin.candidates.cleavage import find_flanks
from msequip_plugin.candidates.memory import check_memory
from msequip_plugin.candidates.searched_digestion import (
    Run,
    digested_spaces,
    is_broken,
    warn_if_narrower,
)
from msequip_plugin.candidates.searched_modifications import searched_modifications
from msequip_plugin.candidates.space import SearchSpace, precursor_error
from msequip_plugin.chemistry.enzymes import NO_ENZYME
from msequip_plugin.chemistry.modifications import ModifiedPeptide, parse_proforma
from msequip_plugin.errors import InputError, some
from msequip_plugin.inputs.database.fasta import Proteins
from msequip_plugin.inputs.psms.declared import DeclaredSearch, merged_search
from msequip_plugin.inputs.psms.hits import Hits
from msequip_plugin.inputs.spectra.linking import Linked
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.log_replay import recorded_logger
from msequip_plugin.settings import Digestion, Settings

logger = recorded_logger(__name__)

_SAMPLE, _LEAST_OF_A_RUN = 4000, 500
_TOLERANCES = (3.0, 5.0, 7.0, 10.0, 15.0, 20.0, 25.0, 30.0, 40.0, 50.0, 75.0, 100.0)
_USUAL_WINDOW = (10.0, (0,))
_ISOTOPES = range(-2, 5)
_LEAST_ISOTOPE_SHARE = 0.01
_RECALIBRATED = 1.2  # A hit this many times the tolerance away was not found within it.
_LEAST_NEAR, _LEAST_NEAR_SHARE = 10, 0.2  # Hits that must fit a precursor to show the window.
_NEARLY_ALL, _OVERSHOOT = 0.995, 0.97  # Of the hits; and the slack for the engine's own rounding.


def infer_spaces(
    hits: Hits, linked: Linked, precursor_mass: np.ndarray, proteins: Proteins, settings: Settings
) -> tuple[SearchSpace, ...]:
    """One space for each of `linked.runs.names`. Runs that were digested alike get equal ones.

    `precursor_mass` is that of each hit's spectrum. Fails if the FASTA is not the engine's, or if
    its peptides would not fit in memory.
    """
    run = ragged.at(linked.runs.run, linked.spectrum, -1)
    # A run that is set aside may well have been searched in another way.
    run[ragged.at(linked.runs.is_set_aside, run, False)] = -1
    hits = replace(hits, search=_declared(hits, run >= 0))
    names = linked.runs.names
    given = settings.digestions(names)
    # Even a random hit obeys the engine's rules, so all of them are evidence.
    table = hits.table.assign(observed=precursor_mass, number=run)
    table = table[~table["is_decoy"] & ~table["is_mutant"] & (run >= 0)]
    if table.empty:
        raise InputError(f"{hits.source} holds only decoys. Give the target PSMs as well.")
    size = max(_SAMPLE // len(names), _LEAST_OF_A_RUN)
    forms = [_sample(table[table["number"] == one], size) for one in range(len(names))]
    sequences = [{form.sequence for form in own} for own in forms]
    peptides = find_flanks(sorted(set().union(*sequences)), proteins, hits.source)
    all_forms = list(dict.fromkeys(form for own in forms for form in own))
    changes = searched_modifications(
        all_forms, peptides.leading, hits.search, settings, hits.source
    )
    tolerance, isotopes = _window(table, hits, settings)
    shared = SearchSpace(
        NO_ENZYME, **changes._asdict(), tolerance_ppm=tolerance, isotope_errors=isotopes
    )
    declared = [_declared(hits, run == number) for number in range(len(names))]
    runs = list(map(Run, map(peptides.only, sequences), given, declared))
    spaces = digested_spaces(shared, runs, peptides, hits.source)
    _log(spaces, names, hits.search, settings)
    check_memory(proteins, spaces, settings)
    return spaces


def require_engine_peptides(hits: Hits, proteins: Proteins) -> None:
    """Fail if the FASTA lacks most of the engine's target peptides."""
    texts = hits.table["peptidoform"][~hits.table["is_decoy"] & ~hits.table["is_mutant"]].unique()
    sample = texts[:: 1 + len(texts) // _SAMPLE]
    find_flanks(sorted({parse_proforma(text).sequence for text in sample}), proteins, hits.source)


def _declared(hits: Hits, rows: np.ndarray) -> DeclaredSearch:
    """The rows of one file share one object, and finding it is quicker than comparing them."""
    searches = hits.table["search"].to_numpy()[rows]
    return merged_search({id(search): search for search in searches}.values())


def _sample(table: pd.DataFrame, size: int) -> list[ModifiedPeptide]:
    texts = table["peptidoform"].iloc[:: 1 + len(table) // (3 * size)].unique()
    return [parse_proforma(text) for text in texts[:size]]


def _window(table: pd.DataFrame, hits: Hits, settings: Settings) -> tuple[float, tuple[int, ...]]:
    """The precursor tolerance and the isotope errors, which all runs share."""
    table = table.iloc[:: 1 + len(table) // (3 * _SAMPLE)]
    errors = precursor_error(table["observed"].to_numpy(), table["peptide_mass"].to_numpy(float))
    isotope, ppm = errors[0], np.abs(errors[1])
    near = (ppm <= _TOLERANCES[-1]) & np.isin(isotope, _ISOTOPES)
    is_evident = near.sum() >= max(_LEAST_NEAR, _LEAST_NEAR_SHARE * len(near))
    tolerance, isotopes = _filled(isotope[near], ppm[near]) if is_evident else _USUAL_WINDOW

    given, declared = settings.precursor_tolerance_ppm, hits.search.precursor_tolerance_ppm
    if declared and is_evident and is_broken(ppm[near] > _RECALIBRATED * declared):
        logger.warning(
            "Many hits of %s lie beyond its declared precursor tolerance (%g ppm). They fill %g ppm.",
            *(hits.source, declared, tolerance),
        )
    elif declared:
        tolerance = min(declared, _TOLERANCES[-1])
        if given and given < tolerance:
            warn_if_narrower(hits.source, {"precursor_tolerance_ppm": (given, declared)})
    searched = hits.search.isotope_errors or isotopes
    if is_broken(~np.isin(isotope[near], searched)):
        searched = (*searched, *isotopes)
    isotopes = tuple(sorted(set(settings.isotope_errors or searched)))
    return given or tolerance, isotopes


def _filled(isotope: np.ndarray, ppm: np.ndarray) -> tuple[float, tuple[int, ...]]:
    """The tolerance and isotope errors that hold nearly every hit."""
    # Random hits fill the engine's window; good ones alone would understate it.
    reach = _OVERSHOOT * np.quantile(ppm, _NEARLY_ALL)
    values, counts = np.unique(isotope.astype(int), return_counts=True)
    isotopes = {0, *values[counts >= _LEAST_ISOTOPE_SHARE * len(isotope)].tolist()}
    return next(value for value in _TOLERANCES if value >= reach), tuple(isotopes)


def _log(
    spaces: Sequence[SearchSpace],
    names: Sequence[str],
    declared: DeclaredSearch,
    settings: Settings,
) -> None:
    def spelled(values: dict[str, Any]) -> str:
        return "; ".join(f"{name} = {json.dumps(value)}" for name, value in values.items())

    values = spaces[0].as_settings()
    if len(set(spaces)) > 1:
        for space in dict.fromkeys(spaces):
            runs = some(name for name, own in zip(names, spaces, strict=True) if own == space)
            own = {name: space.as_settings()[name] for name in Digestion._fields}
            logger.info("Digestion of %s: %s.", runs, spelled(own))
        values = {name: value for name, value in values.items() if name not in Digestion._fields}
    if found := {name: one for name, one in values.items() if getattr(settings, name) is None}:
        origin = "Inferred from" if declared == DeclaredSearch() else "Declared or shown by"
        logger.info("%s the PSMs: %s.", origin, spelled(found))
