"""Unlisted sequences among the draws (docs/method.md, "The answers")."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.repertoire.changes import NEW_CDR3, Change, applied
from msequip_plugin.repertoire.identifications import LIKELY
from msequip_plugin.repertoire.sample import Sample
from msequip_plugin.runtime import ragged

Changes = tuple[Change, ...]

_SHOWN = LIKELY / 2  # A likely recovered peptide can share its probability between I and L.


class Amendment(NamedTuple):
    changes: Changes
    probability: float  #: That exactly the amended sequence is present.


class Changed:
    """The changes of all molecules. One is *shown* if it gives a likely recovered peptide."""

    def __init__(self, sample: Sample) -> None:
        draws, self._edits = sample.sampled.draws, sample.setup.edits
        molecule = draws.molecule()
        table = pd.DataFrame(
            {
                "molecule": molecule,
                "clone": draws.clone[molecule],
                "position": draws.position,
                "edit": draws.edit,
            }
        )
        self.table = table.drop_duplicates()
        self._sample, self._draws = sample, draws

    def new_cdr3(self) -> np.ndarray:
        """The molecules of another lineage than their clone's."""
        return self.table["molecule"][self.table["edit"] == NEW_CDR3].to_numpy()

    def in_cdr3(self) -> dict[int, Changes]:
        """By molecule."""
        start, stop = self._sample.clones.sequences.cdr3[self.table["clone"]].T
        removed, position = self._edits.removed[self.table["edit"]], self.table["position"]
        return self._by_molecule(self.table[(position < stop) & (start < position + removed)])

    def amendments(self, sequence: Callable[[int], str], least: float) -> dict[int, Amendment]:
        """Each clone's commonest set of shown changes, if that has the frequency `least`."""
        draws, shown = self._draws, self.table.merge(self._shown())
        of_molecule = self._by_molecule(shown)
        counts = Counter((int(draws.clone[one]), own) for one, own in of_molecule.items())
        spelled = {key: applied(sequence(key[0]), key[1]) for key in counts}
        number = {text: at for at, text in enumerate(dict.fromkeys(spelled.values()))}
        label = np.full(len(draws.clone), -1)
        sizes = np.bincount(self.table["molecule"], minlength=len(label))
        for molecule, own in of_molecule.items():
            if len(own) == sizes[molecule]:
                label[molecule] = number[spelled[draws.clone[molecule], own]]
        exactly, amendments = draws.frequency(label, len(number)), dict[int, Amendment]()
        for (clone, own), count in counts.most_common():
            if count >= least * len(draws.molecules):
                amendments.setdefault(clone, Amendment(own, exactly[number[spelled[clone, own]]]))
        return amendments

    def _shown(self) -> pd.DataFrame:
        """Each such `clone`, `position` and `edit`."""
        setup = self._sample.setup
        chance = np.bincount(
            setup.candidates["peptide"], setup.candidates["probability"], len(setup.is_recovered)
        )
        shown = setup.edits.shown
        shown = shown[(setup.is_recovered & (chance > _SHOWN))[shown["peptide"]]]
        clones, digests = self.table["clone"].unique(), self._sample.clones.digests
        offsets, base, start = ragged.take(digests.offsets, clones, digests.peptide, digests.start)
        pieces = pd.DataFrame(
            {"clone": clones[ragged.owners(offsets)], "base": base, "start": start}
        )
        shown = pieces[np.isin(base, shown["base"])].merge(shown)
        shown["position"] = shown["start"] + shown["offset"]
        return shown[["clone", "position", "edit"]].drop_duplicates()

    def _by_molecule(self, table: pd.DataFrame) -> dict[int, Changes]:
        """Of changes that overlap, the first stands."""
        found: dict[int, list[Change]] = defaultdict(list)
        rows = table.sort_values(["position", "edit"])[["molecule", "position", "edit"]]
        removed = self._edits.removed.tolist()
        for molecule, position, edit in rows.to_numpy().tolist():
            own = found[molecule]
            if not own or own[-1].position + own[-1].removed <= position:
                own.append(Change(position, removed[edit], self._edits.inserted[edit]))
        return {molecule: tuple(own) for molecule, own in found.items()}
