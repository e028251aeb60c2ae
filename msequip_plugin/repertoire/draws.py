"""Draws of the sample from its posterior. Every probability is a frequency among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.kernels import kernel


class Draws(NamedTuple):
    molecules: np.ndarray  #: How many each draw has. The next three describe them, draw by draw.
    clone: np.ndarray
    level: np.ndarray
    size: np.ndarray  #: Its number of changes. The next two describe those, molecule by molecule.
    position: np.ndarray
    edit: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Draws"]) -> "Draws":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def draw(self) -> np.ndarray:
        """Of each molecule."""
        return np.repeat(np.arange(len(self.molecules), dtype=np.int32), self.molecules)

    def molecule(self) -> np.ndarray:
        """Of each change."""
        return np.repeat(np.arange(len(self.size)), self.size)

    def unchanged(self) -> np.ndarray:
        """Each molecule's clone; -1 if it has a change."""
        return np.where(self.size == 0, self.clone, -1)

    def frequency(self, label: np.ndarray, labels: int) -> np.ndarray:
        """The share of the draws that hold each label. `label` is each molecule's, or -1."""
        counts = _draws_with(ragged.offsets_of(self.molecules), label.astype(np.int32), labels)
        return counts / len(self.molecules)


@kernel
def _draws_with(offsets: np.ndarray, label: np.ndarray, labels: int) -> np.ndarray:
    counts, last = np.zeros(labels), np.full(labels, -1)
    for draw in range(len(offsets) - 1):
        for own in label[offsets[draw] : offsets[draw + 1]]:
            if own >= 0 and last[own] != draw:
                counts[own], last[own] = counts[own] + 1, draw
    return counts
