"""Gathering one file's spectra into flat arrays, tidied and marked where the model does not fit."""

from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.identifiers import run_name, scan_number
from msequip_plugin.inputs.spectra.runs import Runs
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

ELECTRON_BASED = "ETD spectrum"
PROFILE = "profile-mode spectrum"
ION_TRAP = "low-resolution ion-trap spectrum"
COARSE = "low-resolution spectrum (m/z rounded to 0.01 or coarser)"

#: With fewer peaks, round m/z values can be chance.
MIN_PEAKS_TO_JUDGE = 5

# A profile has several points on each peak: even an ion trap's are less than this m/z apart.
_WIDEST_STEP = 0.1
# Points that can show a profile on their own, and that can disprove the file's word that it is one.
_TO_SHOW_PROFILE, _TO_SHOW_CENTROIDS = 100, 10
# The share of such steps that each needs. Peaks of three points give two thirds.
_DENSE, _DENSE_IF_SAID = 0.7, 0.5
_SMOOTH = 0.45  # The share of points where a profile may turn. Separate peaks do at two in three.


class Spectrum(NamedTuple):
    """One MS2 spectrum as its file gives it."""

    spectrum_id: str
    mz: np.ndarray
    intensity: np.ndarray
    scan: int = -1
    precursor_mz: float = np.nan
    charge: int = 0  #: 0 for none or several.
    retention_time: float = np.nan
    isolation_above: float = np.nan
    scan_range: tuple[float, float] = (np.nan, np.nan)
    unusable: str = ""
    says_profile: bool = False  #: Converters pass this on from the raw file, even to picked peaks.
    file_index: int = -1  #: Its position in the file from 0, if that is not its position here.


def activation_reason(method: str) -> str:
    """Why an activation method, as a text file names it, does not give b and y ions; or ""."""
    method = method.upper()
    if "ETHCD" in method:
        return "EThcD spectrum"
    if "ECD" in method:
        return "ECD spectrum"
    return ELECTRON_BASED if "ETD" in method or "ETCID" in method else ""


def to_runs(path: Path, source: Iterable[Spectrum]) -> Runs:
    """Sort each spectrum's peaks, drop those that are not peaks, and number the scans."""
    spectra = list(source)
    if not spectra:
        raise InputError(f"{path} holds no MS2 spectra. Give the file that was searched.")

    column = dict(zip(Spectrum._fields, zip(*spectra, strict=True), strict=True))
    offsets = np.cumsum([0, *map(len, column["mz"])], dtype=np.int64)
    with np.errstate(over="ignore"):
        mz = np.concatenate(column["mz"], dtype=np.float64)
        intensity = np.concatenate(column["intensity"], dtype=np.float32)
    invalid = np.flatnonzero(~((mz > 0) & (mz < np.inf) & (intensity > 0) & (intensity < np.inf)))
    if len(invalid):
        mz, intensity = np.delete(mz, invalid), np.delete(intensity, invalid)
        offsets -= np.searchsorted(invalid, offsets)
    unsorted = _sort_peaks(offsets, mz, intensity)
    unusable = [
        one.unusable or _reason_from_peaks(one, mz[start:end], intensity[start:end])
        for one, (start, end) in zip(spectra, pairwise(offsets.tolist()), strict=True)
    ]
    if picked := sum(
        one.says_profile and not why for one, why in zip(spectra, unusable, strict=True)
    ):
        logger.warning(
            "%s: %d spectra are marked as profile spectra, but their peaks are separate. They are "
            "taken as centroided.",
            *(path, picked),
        )
    file_index = np.array(column["file_index"], dtype=np.int64)
    file_index = np.where(file_index >= 0, file_index, np.arange(len(spectra)))
    # The precursors of one spectrum share its position.
    positions = (np.unique(file_index, return_inverse=True)[1] + 1).tolist()
    scans = [one.scan if one.scan >= 0 else scan_number(one.spectrum_id) for one in spectra]
    precursor_mz = np.array(column["precursor_mz"], dtype=np.float64)
    precursor_mz[~((precursor_mz > 0) & (precursor_mz < np.inf))] = np.nan
    times = np.array(column["retention_time"], dtype=np.float64)
    times[~np.isfinite(times)] = np.nan
    for count, what in (
        (len(invalid), "peaks with no positive m/z or intensity were dropped"),
        (len(spectra) - max(positions), "further precursors count as spectra of their own"),
        (unsorted, "spectra had their peaks sorted"),
        (np.isnan(precursor_mz).sum(), "spectra have no precursor m/z"),
        (np.isnan(times).sum(), "spectra have no retention time"),
    ):
        if count:
            logger.info("%s: %d %s.", path, count, what)
    return Runs(
        names=(run_name(path.name),),
        run=np.zeros(len(spectra), dtype=np.int32),
        spectrum_id=np.array(column["spectrum_id"], dtype=object),
        scan=np.where(np.array(scans) >= 0, scans, positions).astype(np.int64),
        precursor_mz=precursor_mz,
        charge=np.array(column["charge"], dtype=np.int64),
        retention_time=times,
        isolation_above=np.array(column["isolation_above"], dtype=np.float64),
        scan_range=np.array(column["scan_range"], dtype=np.float64),
        offsets=offsets,
        mz=mz,
        intensity=intensity,
        unusable=np.array(unusable, dtype=object),
        file_index=file_index,
    )


def _sort_peaks(offsets: np.ndarray, mz: np.ndarray, intensity: np.ndarray) -> int:
    """Sort each spectrum by m/z, in place, and return how many were out of order."""
    falls = np.setdiff1d(np.flatnonzero(mz[1:] < mz[:-1]) + 1, offsets)
    unsorted = np.unique(np.searchsorted(offsets, falls) - 1)
    for start, end in zip(offsets[unsorted], offsets[unsorted + 1], strict=True):
        order = start + np.argsort(mz[start:end], kind="stable")
        mz[start:end], intensity[start:end] = mz[order], intensity[order]
    return len(unsorted)


def _reason_from_peaks(spectrum: Spectrum, mz: np.ndarray, intensity: np.ndarray) -> str:
    """A file may not say how a spectrum was taken, or be wrong. Its tidied peaks can show it."""
    if spectrum.says_profile and not _is_centroided(spectrum):
        return PROFILE
    if len(mz) < MIN_PEAKS_TO_JUDGE:
        return ""
    # The first test is cheap and settles nearly every spectrum. The margin is single precision's.
    first = float(mz[0]) * 100
    if min(first % 1, 1 - first % 1) <= first * 1e-7:
        hundredths = mz * 100
        if (np.abs(hundredths - np.round(hundredths)) <= hundredths * 1e-7).all():
            return COARSE
    if len(mz) >= _TO_SHOW_PROFILE and _density(mz) > _DENSE and _is_smooth(intensity):
        return PROFILE
    return ""


def _is_centroided(spectrum: Spectrum) -> bool:
    """A weak profile is ragged, but has zeros on either side of each peak."""
    mz, intensity = spectrum.mz, spectrum.intensity
    if len(mz) < _TO_SHOW_CENTROIDS:
        return False
    return _density(mz) <= _DENSE_IF_SAID or (bool(intensity.all()) and not _is_smooth(intensity))


def _density(mz: np.ndarray) -> float:
    return np.count_nonzero(np.abs(mz[1:] - mz[:-1]) < _WIDEST_STEP) / len(mz)


def _is_smooth(intensity: np.ndarray) -> bool:
    rising = intensity[1:] > intensity[:-1]
    return bool(np.mean(rising[1:] != rising[:-1]) < _SMOOTH)
