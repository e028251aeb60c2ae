"""Pairing one run's PSMs with its spectra: every way to name a spectrum is tried, and masses choose.

A table of PSMs has the columns spectrum_id, native_id, scan, charge, precursor_mz and peptide_mass
of `Hits.table`. An engine's hits and another rescorer's results are paired alike.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.masses import ISOTOPE_STEP, PROTON
from msequip_plugin.inputs.identifiers import index_number, plain_title, scan_number, split_psm_name
from msequip_plugin.inputs.spectra.runs import Headers
from msequip_plugin.runtime import ragged

#: A run is refused if more of its PSMs than this find no spectrum with the right precursor.
MAX_UNLINKED = 0.1
BY_PATTERNS = "the given patterns"

# Engines recalibrate precursors, pick another isotope peak, and print as few as two decimals.
_PPM, _MIN_MZ, _ISOTOPES = 50.0, 0.011, 3
# Without the engine's precursor, the peptide's mass must do: Da, for the widest usual search.
_SEARCH_WINDOW = 3.1
_CHARGES = range(1, 7)  # Tried where neither the PSM nor the spectrum has one.
# A key that more spectra share identifies none, and would make the pairs quadratic. Waters counts
# scans apart in each of a run's functions, of which there can be about thirty.
_MOST_SHARING = 32
_SAMPLE = 200  # PSMs that tell which run is theirs. They give the share that links to within 2%.


class Patterns(NamedTuple):
    """MS²Rescore's. Each has one capturing group, and PSMs and spectra pair where those are equal."""

    psm: re.Pattern[str] | None = None
    spectrum: re.Pattern[str] | None = None


class Links(NamedTuple):
    """One way of pairing a run's PSMs with a file's spectra."""

    method: str
    spectrum: np.ndarray  #: -1 where there is no confirmed spectrum, or there are several.
    is_close: np.ndarray  #: Whether the masses agree as in a narrow search, not just roughly.
    named: int  #: PSMs for which this way names a spectrum, confirmed or not.

    @property
    def confirmed(self) -> int:
        return int(np.count_nonzero(self.spectrum >= 0))

    @property
    def close(self) -> int:
        return int(np.count_nonzero(self.is_close))

    @property
    def is_enough(self) -> bool:
        unlinked = len(self.spectrum) - self.confirmed
        return unlinked <= max(1, MAX_UNLINKED * len(self.spectrum)) and unlinked < self.confirmed

    @property
    def is_proven(self) -> bool:
        """Whether the masses alone show that this is the run."""
        return self.is_enough and 2 * self.close > len(self.spectrum)

    def beats(self, other: "Links") -> bool:
        """In a file sorted by mass, a numbering that is off by one agrees roughly too."""
        if self.close != other.close or other.is_enough:
            return self.close > other.close
        return (self.confirmed, self.named) > (other.confirmed, other.named)


class Psms:
    """A table of PSMs, with the keys by which each might name its spectrum."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.charge = table["charge"].to_numpy(np.int64)
        self.precursor_mz = table["precursor_mz"].to_numpy(float)
        self.peptide_mass = table["peptide_mass"].to_numpy(float)

    def __len__(self) -> int:
        return len(self.charge)

    @cached_property
    def sample(self) -> "Psms":
        return Psms(self.table.iloc[ragged.evenly_spaced(len(self), _SAMPLE)])

    def keys(self, patterns: Patterns) -> Iterator[tuple[str, Sequence[Hashable]]]:
        """Each method and its keys, the most specific first. "" and -1 match nothing."""
        ids, natives = self.table["spectrum_id"].tolist(), self.table["native_id"].tolist()
        if any(patterns):
            # An identifier that the pattern does not fit may be one that the host has already cut.
            yield BY_PATTERNS, _each(lambda text: _captured(patterns.psm, text) or text, ids)
        yield "identifier", _each(plain_title, ids)
        yield "native identifier", natives

        indices = _each(index_number, [own or one for own, one in zip(natives, ids, strict=True)])
        yield "index", indices
        yield "index, counting MS1 spectra", indices

        given = self.table["scan"].to_numpy()
        scans = np.where(given >= 0, given, _each(_scan, ids)).tolist()
        # X!Tandem has a number of its own beside the title.
        for numbers in (scans, _each(scan_number, natives)):
            if max(numbers) >= 0:
                yield from ((method, numbers) for method in _NUMBERINGS)


def _among_those_with_peaks(run: Headers) -> np.ndarray:
    has_peaks = np.diff(run.offsets) > 0
    return np.where(has_peaks, has_peaks.cumsum(), -1)


_SpectrumKeys = dict[str, Callable[[Headers], Sequence[Hashable] | np.ndarray]]

#: The number that each spectrum has for one engine or another.
_NUMBERINGS: _SpectrumKeys = {
    "scan number": lambda run: run.scan,
    "scan number in the title": lambda run: _each(scan_number, run.spectrum_id),
    "position from 1": lambda run: np.arange(len(run)) + 1,
    "position from 0": lambda run: np.arange(len(run)),
    # X!Tandem for any mzML, and Comet where the ids hold no scan, as Sciex's and timsTOF's.
    "position from 0, counting MS1 spectra": lambda run: run.file_index,
    "position from 1, counting MS1 spectra": lambda run: run.file_index + 1,
    # Crux, where the ids hold no scan.
    "position among spectra with peaks": _among_those_with_peaks,
    # X!Tandem's index, for a peak list made from the Thermo mzML that it searched.
    "scan number less 1": lambda run: run.scan - 1,
    # Crux and Comet, for ids such as spectrum=7 and index=7.
    "first number in the title": lambda run: _each(_first_number, run.spectrum_id),
}
_IDENTIFIERS: _SpectrumKeys = {
    "identifier": lambda run: _each(plain_title, run.spectrum_id),
    "native identifier": lambda run: run.spectrum_id,
    "index": lambda run: np.arange(len(run)),
    "index, counting MS1 spectra": lambda run: run.file_index,
}


class EngineMatches(NamedTuple):
    """The engine's best peptide for each spectrum, for checking results that come without precursors."""

    #: "" for none. A result with it agrees as that hit did, whatever modifications its file omits.
    sequence: np.ndarray
    widest_gap: (
        float  #: Da. How far these lie from their precursors, and so how wide the search was.
    )


class Pairing:
    """One run's spectra, ready to be paired with any number of tables."""

    def __init__(
        self, run: Headers, patterns: Patterns | None = None, engine: EngineMatches | None = None
    ) -> None:
        self._run, self._patterns, self._engine = run, patterns or Patterns(), engine
        self._window = max(_SEARCH_WINDOW, engine.widest_gap + ISOTOPE_STEP if engine else 0)
        self._keys = (
            _IDENTIFIERS | _NUMBERINGS | {BY_PATTERNS: partial(_cut_titles, self._patterns)}
        )
        self._spectra_by_key: dict[str, dict[Hashable, list[int]]] = {}

    def link(self, psms: Psms) -> Links:
        """Pair them the way that most masses confirm."""
        best = Links("", np.full(len(psms), -1), np.zeros(len(psms), bool), 0)
        for method, keys in psms.keys(self._patterns):
            psm, spectrum = self._pairs(method, keys)
            if len(psm) <= best.close:
                continue
            links = self._confirmed(method, psms, psm, spectrum)
            if links.beats(best):
                best = links
            if best.close == len(psms) or (method == BY_PATTERNS and links.is_enough):
                break
        return best

    def may_hold(self, psms: Psms) -> bool:
        """A quick test, for trying many runs: whether most of them have a precursor anywhere near."""
        expected = psms.peptide_mass / np.where(psms.charge, psms.charge, np.nan) + PROTON
        expected = np.where(psms.precursor_mz > 0, psms.precursor_mz, expected)
        window = np.add.outer([-self._window, self._window], expected)
        first, last = np.searchsorted(self._sorted_mz, window)
        is_near = (first < last) | np.isnan(expected) | np.isnan(self._sorted_mz[-1])
        return 2 * int(is_near.sum()) >= len(psms)

    @cached_property
    def _sorted_mz(self) -> np.ndarray:
        return np.sort(self._run.precursor_mz)

    def _pairs(self, method: str, keys: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        """Each PSM with each spectrum that has its key."""
        if method not in self._spectra_by_key:
            self._spectra_by_key[method] = _positions(self._keys[method](self._run))
        spectra = [self._spectra_by_key[method].get(key, ()) for key in keys]
        psm = np.repeat(np.arange(len(keys)), list(map(len, spectra)))
        return psm, np.array([one for own in spectra for one in own], np.int64)

    def _confirmed(self, method: str, psms: Psms, psm: np.ndarray, spectrum: np.ndarray) -> Links:
        observed, recorded = self._run.precursor_mz[spectrum], psms.precursor_mz[psm]
        ours, theirs = self._run.charge[spectrum], psms.charge[psm]
        mass = psms.peptide_mass[psm]
        close, gap = _agreement(observed, recorded, mass, np.where(theirs, theirs, ours))
        rough = np.isnan(recorded) & (gap <= self._window)
        if self._engine:
            sequence = psms.table["sequence"].to_numpy(object)[psm]
            close |= (sequence != "") & (sequence == self._engine.sequence[spectrum])
        has_no_mass = np.isnan(observed) | (np.isnan(recorded) & np.isnan(mass))
        agrees = close | rough | (has_no_mass & ((ours == theirs) | (ours * theirs == 0)))

        # Files repeat a scan for each charge or precursor that it may have: take the one that fits.
        is_exact = np.abs(observed - recorded) < _MIN_MZ
        fit = agrees * (1 + is_exact + 2 * close + 4 * (ours == theirs))
        best = np.zeros(len(psms), np.int64)
        np.maximum.at(best, psm, fit)
        chosen = agrees & (fit == best[psm])
        chosen &= np.bincount(psm[chosen], minlength=len(psms))[psm] == 1
        linked, is_close = np.full(len(psms), -1), np.zeros(len(psms), bool)
        linked[psm[chosen]] = spectrum[chosen]
        is_close[psm[chosen]] = close[chosen]
        return Links(method, linked, is_close, len(np.unique(psm)))


def _agreement(
    observed: np.ndarray, recorded: np.ndarray, peptide_mass: np.ndarray, charge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each precursor is close to its PSM's m/z, at some isotope; and their gap in daltons.

    That m/z is the one that the engine recorded, or else the peptide's.
    """
    tolerance = np.maximum(observed * _PPM * 1e-6, _MIN_MZ)
    close, least_gap = np.zeros(len(observed), bool), np.full(len(observed), np.inf)
    for guess in _CHARGES if (charge == 0).any() else _CHARGES[:1]:
        z = np.where(charge > 0, charge, guess)
        gap = (observed - np.where(np.isnan(recorded), peptide_mass / z + PROTON, recorded)) * z
        isotope = np.clip(np.round(gap / ISOTOPE_STEP), -_ISOTOPES, _ISOTOPES)
        close |= np.abs(gap - isotope * ISOTOPE_STEP) <= tolerance * z
        least_gap = np.fmin(least_gap, np.abs(gap))
    return close, least_gap


def _positions(keys: Sequence[Hashable] | np.ndarray) -> dict[Hashable, list[int]]:
    found: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys.tolist() if isinstance(keys, np.ndarray) else keys):
        found.setdefault(key, []).append(position)
    return {
        key: own for key, own in found.items() if key not in ("", -1) and len(own) <= _MOST_SHARING
    }


def _each(function: Callable[[str], Hashable], texts: Sequence[str] | np.ndarray) -> list:
    results = {text: function(text) for text in set(texts)}
    return [results[text] for text in texts]


def _captured(pattern: re.Pattern[str] | None, text: str) -> str:
    if pattern is None:
        return text
    found = pattern.search(text)
    return (found[1] or "") if found else ""


def _cut_titles(patterns: Patterns, run: Headers) -> list[str]:
    return [_captured(patterns.spectrum, title) for title in run.spectrum_id]


def _scan(identifier: str) -> int:
    name = split_psm_name(identifier)
    scan = scan_number(identifier)
    return name.scan if name and scan < 0 else scan


def _first_number(title: str) -> int:
    found = re.search(r"\d{1,18}", title)
    return int(found[0]) if found else -1
