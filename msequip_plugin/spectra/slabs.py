"""Slabs: the spectra of one run in a narrow range of precursor mass, which are one task's work.

Neighbours in mass share candidates, so a slab reads one stretch of the index and predicts each
peptide once. Its bounds depend on the spectra alone, not on who does the work.
"""

import numpy as np

from msequip_plugin.spectra.processing import Spectra

MAX_SPECTRA = 400


def slabs_of(spectra: Spectra, most: int = MAX_SPECTRA) -> list[tuple[str, np.ndarray]]:
    """Each slab's run and its scorable spectra, in rising position. There is always one."""
    chosen = np.flatnonzero(spectra.scorable)
    chosen = chosen[np.lexsort((spectra.precursor_mass[chosen], spectra.run[chosen]))]
    runs = np.split(chosen, np.flatnonzero(np.diff(spectra.run[chosen])) + 1)
    return [
        (str(run), np.sort(rows))
        for run, own in enumerate(runs)
        for rows in np.array_split(own, max(-(-len(own) // most), 1))
    ]
