"""Recovered peptides: generators that the FASTA lacks (docs/method.md, "Recovered peptides")."""

from dataclasses import dataclass

import numpy as np

from msequip_plugin.chemistry.peptides import LETTER, Peptides
from msequip_plugin.confidence.posterior import Posterior
from msequip_plugin.runtime import ragged

_LEAST = 0.1  # The probability from which a recovered peptide is worth a row.


@dataclass(frozen=True)
class Relatives:
    """The rows of a posterior that can be unlisted relatives, each by its likeliest such edit."""

    row: np.ndarray
    share: np.ndarray  #: Of the row's probability. An unknown modification has the rest.
    parent_peptides: Peptides  #: The listed peptide that was edited.
    parent: np.ndarray  #: Its position in the digest; or -1.
    mechanism: np.ndarray
    edit: np.ndarray  #: Position in EDITS.
    rate: np.ndarray  #: K of that edit.
    odds: np.ndarray  #: The prior's, against the parent.

    def take(self, rows: np.ndarray) -> "Relatives":
        columns = {
            name: own[rows] for name, own in vars(self).items() if isinstance(own, np.ndarray)
        }
        return Relatives(parent_peptides=self.parent_peptides.take(rows), **columns)

    def probability(self, posterior: Posterior) -> np.ndarray:
        """Given that its spectrum is not foreign."""
        return posterior.probability[self.row] * self.share


@dataclass(frozen=True)
class Recovered:
    """The spectra that an unlisted relative explains best, with I and L read as one."""

    spectrum: np.ndarray
    relative: np.ndarray  #: Its likeliest spelling, as a position among the `Relatives`.
    probability: np.ndarray
    key: np.ndarray  #: Of its bare sequence.


def recover(posterior: Posterior, relatives: Relatives, foreign: np.ndarray) -> Recovered:
    """probability = (1 - foreign) * the summed posterior of the sequence's spellings as a relative.

    `foreign` is each spectrum's chance, from decoys, that its best explanation is random.
    """
    keys = posterior.peptides.keys(LETTER, il_as_one=True)
    distinct, sequence = np.unique(keys + posterior.spectrum.astype(np.uint64), return_inverse=True)
    size, spectrum = len(distinct), np.empty(len(distinct), np.int64)
    spectrum[sequence] = posterior.spectrum
    own = relatives.probability(posterior)
    as_relative = np.bincount(sequence[relatives.row], own, size).astype(float)
    as_relative[sequence[posterior.listed]] = 0.0
    otherwise = np.bincount(sequence, posterior.probability, size) - as_relative
    best = ragged.best_in_group(spectrum, as_relative, posterior.spectra)
    leads = ragged.at(as_relative, best, 0.0)
    probability = np.minimum(leads, 1.0) * (1 - foreign)
    rival = ragged.max_in_group(spectrum, otherwise, posterior.spectra)
    found = np.flatnonzero((leads > rival) & (probability >= _LEAST))
    relative = ragged.best_in_group(sequence[relatives.row], own, size)[best[found]]
    return Recovered(found, relative, probability[found], keys[relatives.row[relative]])
