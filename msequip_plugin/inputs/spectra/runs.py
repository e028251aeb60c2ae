"""MS2 spectra as their files give them, in flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.runtime import ragged


@dataclass(frozen=True)
class Headers:
    """Every MS2 spectrum of one or more runs, in file order, without its peaks."""

    names: tuple[str, ...]  #: File names without folder and extensions.
    run: np.ndarray  #: int32 position in `names`.
    spectrum_id: np.ndarray  #: str objects: the MGF title or the mzML native id.
    scan: np.ndarray  #: int64: the file's scan number, else one from the id, else position from 1.
    precursor_mz: np.ndarray  #: float64; NaN if unknown.
    charge: np.ndarray  #: int64; 0 if unknown.
    retention_time: np.ndarray  #: float64 seconds; NaN if unknown.
    isolation_above: np.ndarray  #: float64 m/z from the precursor to the window's top; or NaN.
    scan_range: np.ndarray  #: float64 (spectra, 2): lowest and highest m/z recorded; or NaN.
    offsets: np.ndarray  #: int64. Spectrum i has the peaks `offsets[i]:offsets[i + 1]`.
    #: str objects: "" or why the model does not fit, such as "ETD spectrum". By default all "".
    unusable: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=object), kw_only=True)
    #: int64 position in its file from 0, counting MS1 spectra too. By default there are none.
    file_index: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64), kw_only=True)

    def __post_init__(self) -> None:
        if not len(self.unusable):
            object.__setattr__(self, "unusable", np.full(len(self.run), "", dtype=object))
        if not len(self.file_index):
            object.__setattr__(self, "file_index", np.arange(len(self.run)))

    def __len__(self) -> int:
        return len(self.run)

    @property
    def precursor_mass(self) -> np.ndarray:
        """Neutral; NaN if unknown."""
        mass = (self.precursor_mz - PROTON) * self.charge
        return np.where((self.charge > 0) & (mass > 0), mass, np.nan)

    @property
    def is_set_aside(self) -> np.ndarray:
        """For each run, whether the model fits none of its spectra."""
        return np.bincount(self.run[self.unusable == ""], minlength=len(self.names)) == 0


@dataclass(frozen=True)
class Runs(Headers):
    """With the peaks: sorted by m/z within a spectrum, and each finite and positive."""

    mz: np.ndarray  #: float64.
    intensity: np.ndarray  #: float32.

    def headers(self) -> Headers:
        """A copy, which keeps no mapped file open."""
        columns = {one.name: np.array(getattr(self, one.name)) for one in fields(Headers)[1:]}
        return Headers(self.names, **columns)

    def take(self, rows: np.ndarray) -> "Runs":
        offsets, mz, intensity = ragged.take(self.offsets, rows, self.mz, self.intensity)
        own = (one.name for one in fields(Headers) if one.name not in ("names", "offsets"))
        columns: dict[str, Any] = {name: getattr(self, name)[rows] for name in own}
        return replace(self, offsets=offsets, mz=mz, intensity=intensity, **columns)


Joined = TypeVar("Joined", bound=Headers)


def join_runs(parts: Sequence[Joined]) -> Joined:
    """The spectra of `parts`, one after another."""
    if len(parts) == 1:
        return parts[0]
    columns = {
        one.name: np.concatenate([getattr(part, one.name) for part in parts])
        for one in fields(parts[0])
        if one.name not in ("names", "run", "offsets")
    }
    first_run = np.cumsum([0, *(len(part.names) for part in parts)])
    run = np.concatenate([part.run + first_run[i] for i, part in enumerate(parts)])
    sizes = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
    return replace(
        parts[0],
        names=tuple(name for part in parts for name in part.names),
        run=run.astype(np.int32),
        offsets=np.cumsum(sizes, dtype=np.int64),
        **columns,
    )
