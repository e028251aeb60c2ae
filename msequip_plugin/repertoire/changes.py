"""The changes that turn a clone's peptide into an identified one (docs/method.md, "The prior")."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.candidates.digestion import Digest
from msequip_plugin.candidates.lookup import slot_of
from msequip_plugin.chemistry.masses import ONE_BASE_AWAY, RESIDUES
from msequip_plugin.chemistry.peptides import CODES, Peptides, grown, mix
from msequip_plugin.repertoire.lineages import LETTERS
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.kernels import kernel

#: An edit below this is a substitution by that residue, and one above it changes several residues.
NEW_CDR3 = LETTERS

_LETTERS = np.frombuffer(RESIDUES.encode(), np.uint8)
_ONE_BASE = 0.9  # The share of substitutions that need one base, as in `candidates.mutation`.


class Change(NamedTuple):
    position: int  #: In the listed sequence, from 0.
    removed: int
    inserted: str


class Edits(NamedTuple):
    """What can be made at a position. Each has a place in the first three."""

    inserted: list[str]
    removed: np.ndarray  #: How many residues go.
    rate: np.ndarray  #: Of one that changes several: its chance, given a change at that position.
    #: Those that give an identified peptide: its `base`, and the `offset`, `edit` and `peptide`.
    shown: pd.DataFrame


def substitution_chances() -> np.ndarray:
    """(from, to): nine in ten follow the genetic code, and the others are even."""
    chances = np.zeros((LETTERS, LETTERS))
    chances[:, : len(RESIDUES)] = (1 - _ONE_BASE) / (len(RESIDUES) - 1)
    for old, residue in enumerate(RESIDUES):
        for new in ONE_BASE_AWAY[residue]:
            chances[old, RESIDUES.index(new)] += _ONE_BASE / len(ONE_BASE_AWAY[residue])
    np.fill_diagonal(chances, 0.0)
    return chances / chances.sum(axis=1, keepdims=True)


def find_edits(digest: Digest, identified: pd.DataFrame, rows: Peptides) -> Edits:
    """`identified` has one candidate of each `peptide`, and `rows` spells the posterior's rows.

    Any listed peptide that is one substitution away can give it. Several residues change only
    from the base that the search for edits has found.
    """
    spelled = rows.take(identified["row"].to_numpy()).sequences()
    bases = [_spelled(digest, base) for base in identified["base"].tolist()]
    identified = identified.assign(
        listed=bases, sequence=np.where(identified["is_relative"], spelled, bases)
    )
    letters = np.frombuffer("".join(identified["sequence"]).encode(), np.uint8)
    offsets = ragged.offsets_of(np.array([len(one) for one in identified["sequence"]], np.int64))
    at, base = _one_substitution_away(digest, CODES[letters], offsets)
    row = np.searchsorted(offsets, at, side="right") - 1
    peptide = identified["peptide"].to_numpy()[row]
    single = np.column_stack([base, at - offsets[row], CODES[letters[at]], peptide])

    inserted, removed, rate = [*RESIDUES, "X", ""], [1] * LETTERS + [0], [0.0] * (LETTERS + 1)
    numbers, several = dict[tuple[int, str], int](), []
    for one in identified[identified["is_relative"]].itertuples():
        change = _difference(one.listed, one.sequence)
        if change.removed == len(change.inserted) == 1:
            continue
        edit = numbers.setdefault((change.removed, change.inserted), len(inserted))
        if edit == len(inserted):
            inserted.append(change.inserted)
            removed.append(change.removed)
            rate.append(one.rate * len(one.listed))  # The search's rates sum to 1 over a peptide.
        several.append((one.base, change.position, edit, one.peptide))
    every = np.vstack([single, np.array(several, np.int64).reshape(-1, single.shape[1])])
    shown = pd.DataFrame(every, columns=["base", "offset", "edit", "peptide"])
    return Edits(inserted, np.array(removed), np.array(rate), shown)


def applied(sequence: str, changes: tuple[Change, ...], start: int = 0, stop: int = -1) -> str:
    """The sequence, or the part of it from `start` to `stop`, with the changes made."""
    letters = list(sequence)
    for position, removed, inserted in changes:
        own = [*inserted[: removed - 1], inserted[removed - 1 :]]
        letters[position : position + removed] = own + [""] * (removed - len(own))
    return "".join(letters[start : stop if stop >= 0 else len(letters)])


def _spelled(digest: Digest, peptide: int) -> str:
    codes = digest.residues[digest.start[peptide] :][: digest.length[peptide]]
    return _LETTERS[codes].tobytes().decode()


def _difference(base: str, relative: str) -> Change:
    shorter = min(len(base), len(relative))
    head = min(_alike(base, relative), shorter - 1)
    tail = min(_alike(base[::-1], relative[::-1]), shorter - head - 1)
    return Change(head, len(base) - head - tail, relative[head : len(relative) - tail])


def _alike(first: str, second: str) -> int:
    """How many residues agree from the start."""
    pairs = enumerate(zip(first, second, strict=False))
    return next((at for at, (a, b) in pairs if a != b), min(len(first), len(second)))


@kernel
def _one_substitution_away(
    digest: Digest, residues: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where in `residues` a substitution gives a peptide of the digest, and which peptide."""
    place, found, count = np.empty(1024, np.int64), np.empty(1024, np.int64), 0
    for row in range(len(offsets) - 1):
        head = np.uint64(0)
        for at in range(offsets[row], offsets[row + 1]):
            place, found = grown(place, count + LETTERS), grown(found, count + LETTERS)
            for other in range(len(RESIDUES)):
                key = mix(head, other)
                for residue in residues[at + 1 : offsets[row + 1]]:
                    key = mix(key, residue)
                peptide = digest.table[slot_of(digest.table, digest.key, key)]
                if peptide >= 0 and other != residues[at]:
                    place[count], found[count], count = at, peptide, count + 1
            head = mix(head, residues[at])
    return place[:count], found[:count]
