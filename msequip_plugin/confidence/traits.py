"""What is known of a candidate apart from its fragments, for the prior and the competition."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msequip_plugin import ragged
from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.candidates.space import precursor_error
from msequip_plugin.confidence.prior import TRAITS
from msequip_plugin.model.scoring import Scorer
from msequip_plugin.settings import Settings
from msequip_plugin.spectra.processing import Spectra


def candidate_traits(
    index: PeptideIndex, candidates: Candidates, reads: np.ndarray | None
) -> pd.DataFrame:
    """Traits of the sequence alone. A reversed decoy has those of its target."""
    modifications = index.variable_counts(candidates.peptides)
    return pd.DataFrame(
        {
            "log_clones": np.log(index.clone_counts(candidates.origin, reads)),
            "modifications": np.minimum(modifications, index.space.max_variable + 1),
            "missed_cleavages": ragged.at(index.digest.missed, candidates.origin, 0).astype(float),
            "beyond_search_space": (candidates.origin < 0).astype(float),
        }
    )


@dataclass(frozen=True)
class PrecursorFit:
    """How well the confident matches fit their precursors, which sets the scale for every target."""

    spectra: Spectra
    offsets: np.ndarray  #: Of each run, in ppm.
    spread: float
    used: np.ndarray  #: Whether the settings allow each of TRAITS.

    @classmethod
    def of(cls, scorer: Scorer, trusted: Candidates, settings: Settings) -> "PrecursorFit":
        spectra, run = scorer.spectra, scorer.spectra.run[trusted.spectrum]
        ppm = precursor_error(spectra.precursor_mass[trusted.spectrum], trusted.peptides.masses)[1]
        medians = pd.Series(ppm).groupby(run).median()
        offsets = medians.reindex(range(len(scorer.retention)), fill_value=0.0).to_numpy()
        spread = max(2 * np.median(np.abs(ppm - offsets[run])), 1.0) if len(trusted) else 5.0
        used = [settings.with_repertoire] + [not settings.is_paper] * (len(TRAITS) - 1)
        return cls(spectra, offsets, spread, np.array(used))

    def all_traits(self, traits: pd.DataFrame, targets: Candidates) -> np.ndarray:
        """(targets, TRAITS): `traits`, and how well each target fits the precursor."""
        observed = self.spectra.precursor_mass[targets.spectrum]
        isotope, ppm = precursor_error(observed, targets.peptides.masses)
        error = (ppm - self.offsets[self.spectra.run[targets.spectrum]]) / self.spread
        table = traits.assign(isotope_error=isotope != 0, precursor_error=np.log1p(error**2))
        return table[list(TRAITS)].to_numpy(float) * self.used
