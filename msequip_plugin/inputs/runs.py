"""MS2 spectra as their files give them, in flat arrays."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Runs:
    """Every MS2 spectrum of one or more runs, in file order.

    Spectrum i has the peaks `offsets[i]:offsets[i + 1]`, sorted by m/z, each finite and positive.
    """

    names: tuple[str, ...]  #: File names without folder and extensions.
    run: np.ndarray  #: int32 position in `names`.
    spectrum_id: np.ndarray  #: str objects: the MGF title or the mzML native id.
    scan: np.ndarray  #: int64: the file's scan number, else one from the id, else position from 1.
    precursor_mz: np.ndarray  #: float64; NaN if unknown.
    charge: np.ndarray  #: int64; 0 if unknown.
    retention_time: np.ndarray  #: float64 seconds; NaN if unknown.
    isolation_above: np.ndarray  #: float64 m/z from the precursor to the window's top; or NaN.
    scan_range: np.ndarray  #: float64 (spectra, 2): lowest and highest m/z recorded; or NaN.
    offsets: np.ndarray  #: int64.
    mz: np.ndarray  #: float64.
    intensity: np.ndarray  #: float32.

    def __len__(self) -> int:
        return len(self.run)
