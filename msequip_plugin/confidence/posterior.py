"""The probability of each generator that a spectrum might have (McKennan et al., section 3.1)."""

from dataclasses import dataclass, replace

import numpy as np

from msequip_plugin import ragged
from msequip_plugin.candidates.peptides import Peptides
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.model.scoring import Evidence


@dataclass(frozen=True)
class Posterior:
    """Every generator that a spectrum might have: listed targets, and their unlisted variants.

    The screen's targets come first, then the variants, then those that `completion` put back.
    """

    spectrum: np.ndarray
    peptides: Peptides
    evidence: Evidence
    anchor: np.ndarray  #: The row of the listed target that it is, or is an edit of.
    origin: np.ndarray  #: That target's position in the digest, or -1.
    edit: np.ndarray  #: Position in EDITS; -1 for a listed target.
    probability: np.ndarray  #: Sums to 1 over a spectrum.
    prior: np.ndarray  #: The anchor's prior weight, up to a constant.
    spectra: int

    @property
    def listed(self) -> np.ndarray:
        return self.edit < 0

    def take(self, rows: np.ndarray) -> "Posterior":
        """Some rows. Their anchors still count in the whole."""
        return replace(
            self,
            peptides=self.peptides.take(rows),
            evidence=self.evidence.take(rows),
            **{name: own[rows] for name, own in vars(self).items() if isinstance(own, np.ndarray)},
        )

    def best(self, listed: bool = True) -> np.ndarray:
        """Each spectrum's likeliest listed (or unlisted) row, or -1."""
        chance = np.where(self.listed == listed, self.probability, -np.inf)
        return ragged.best_in_group(self.spectrum, chance, self.spectra)

    def total(self, rows: np.ndarray) -> np.ndarray:
        """Each spectrum's probability of the rows that are True."""
        return np.minimum(np.bincount(self.spectrum, self.probability * rows, self.spectra), 1.0)

    def reweighted(self, factor: np.ndarray) -> "Posterior":
        """With each row's prior multiplied by `factor`."""
        weight = self.probability * factor
        return replace(
            self, probability=normalised(self.spectrum, weight), prior=self.prior * factor
        )


def paper_posterior(targets: Candidates, evidence: Evidence, spectra: int) -> Posterior:
    """Each target's share of its spectrum's summed Bayes factors."""
    spectrum, log_bf, size = targets.spectrum, evidence.log_bf, len(targets)
    share = np.exp(log_bf - ragged.log_sum_in_group(spectrum, log_bf, spectra)[spectrum])
    listed = (np.arange(size), targets.origin, np.full(size, -1))
    return Posterior(spectrum, targets.peptides, evidence, *listed, share, np.ones(size), spectra)


def normalised(spectrum: np.ndarray, weight: np.ndarray) -> np.ndarray:
    weight = weight + 1e-300
    return weight / np.bincount(spectrum, weight)[spectrum]
