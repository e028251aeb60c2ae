"""Setting aside the runs whose fragments are not of the kind that the model describes.

An MGF file says nothing of its analyser or its fragmentation, so only the peaks can tell.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msequip_plugin.candidates.engine_hits import EngineHits
from msequip_plugin.chemistry.masses import AMMONIA
from msequip_plugin.confidence.selection import engine_confident
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.repeats import without_repeats
from msequip_plugin.inputs.spectra.linking import Linked, Selection
from msequip_plugin.inputs.spectra.processing import Spectra, process
from msequip_plugin.model.training import Identified
from msequip_plugin.pipeline.screening import Instrument
from msequip_plugin.prediction.ions import Ions, backbone_ions
from msequip_plugin.prediction.matching import match
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.log_replay import recorded_logger, recording
from msequip_plugin.runtime.tasks import each

logger = recorded_logger(__name__)

_LEAST, _CHECKED = 15, 500  # Confident hits of a run.
_WIDE_PPM = 500.0  # An ion trap's accuracy.
_Y_TO_Z = -16.018724  # The loss of NH2.
_MOVES = np.array([6.003, 11.0055])  # Da. No residue, loss or isotope gives these.
# Rules of thumb. HCD shows a third of the b and y ions or more, and next to no c and z ions.
_CLEAR = 0.1  # The share of a series that shows it is there.
_ETD_RATIO = 0.7  # Of c and z to b and y ions.
_INSIDE = 0.5  # The share of the matches that the tolerance must hold.


class Misfit(NamedTuple):
    """Why the model does not fit a run."""

    status: str  #: Of its spectra.
    finding: str  #: With the remedy.


def without_odd_runs(linked: Linked, engine: EngineHits, instrument: Instrument) -> Linked:
    """With a status for the spectra of each run that does not fit. Fails if no run is left."""
    runs = linked.runs
    usable = engine.take(np.flatnonzero(runs.unusable[engine.spectrum] == ""))
    confident = engine_confident(usable, len(runs))
    bounds = ragged.offsets_by(runs.run[confident.spectrum], len(runs.names))
    tasks = {}
    for run in np.flatnonzero(np.diff(bounds) >= _LEAST).tolist():
        own = confident.take(
            bounds[run] + ragged.evenly_spaced(bounds[run + 1] - bounds[run], _CHECKED)
        )
        known = Identified(np.arange(len(own)), own.peptides)
        tasks[run] = (linked.select(own.spectrum), known, instrument)
    checked = zip(tasks, each("Checking fragments", _misfit, list(tasks.values())), strict=True)
    misfits = {run: misfit for run, misfit in checked if misfit}
    if not misfits:
        return linked

    unusable = runs.unusable.copy()
    for run, misfit in misfits.items():
        unusable[(runs.run == run) & (unusable == "")] = misfit.status
    if (unusable != "").all():
        run, misfit = next(iter(misfits.items()))
        raise InputError(f"In run {runs.names[run]}, {misfit.finding}")
    with without_repeats(runs.names):
        for run, misfit in misfits.items():
            logger.warning("Run %s is set aside: %s", runs.names[run], misfit.finding)
    return replace(linked, runs=replace(runs, unusable=unusable))


def _misfit(selection: Selection, known: Identified, instrument: Instrument) -> Misfit | None:
    """Whether a run's confident hits lack b and y ions within the tolerance."""
    with recording(silent=True):  # The whole run's processing says the same.
        spectra = process(selection.load(), *instrument)
    known = known.take(np.flatnonzero(spectra.scorable))
    if len(known) < _LEAST:
        return None
    tolerance = instrument.fragment_tolerance_ppm
    ions = backbone_ions(known.peptides, spectra.scan_range[known.spectrum])
    narrow, wide = (_found(spectra, known, ions, ppm) for ppm in (tolerance, _WIDE_PPM))
    as_etd = replace(ions, mz=ions.mz + np.where(ions.kind == 1, AMMONIA, _Y_TO_Z))
    found = (
        f"the engine's confident hits match {max(narrow, 0):.0%} of their b and y ions within "
        f"{tolerance:g} ppm"
    )
    if _found(spectra, known, as_etd, tolerance) > max(_ETD_RATIO * narrow, _CLEAR):
        return Misfit(
            "ETD or EThcD spectrum",
            f"{found}, and many c and z ions: these are ETD or EThcD spectra. The model needs HCD "
            "or CID spectra.",
        )
    if wide >= _CLEAR and narrow < _INSIDE * wide:
        return Misfit(
            "low-resolution or badly calibrated spectrum",
            f"{found} but {wide:.0%} within {_WIDE_PPM:g} ppm: the spectra are low-resolution or "
            "badly calibrated. The model needs Orbitrap or TOF fragments; if these are, raise "
            "fragment_tolerance_ppm.",
        )
    if narrow < _CLEAR / 2:
        return Misfit(
            "run without b and y ions",
            f"{found}. Check that these are the spectra that were searched.",
        )
    return None


def _found(spectra: Spectra, known: Identified, ions: Ions, tolerance_ppm: float) -> float:
    """The share of ions matched beyond chance, which the same ions show when moved a few units."""
    moved = replace(ions, mz=ions.mz + _MOVES[ragged.owners(ions.offsets) % 2])
    own, chance = (
        match(spectra, known.spectrum, one, tolerance_ppm).peak >= 0 for one in (ions, moved)
    )
    return float(own.mean() - chance.mean())
