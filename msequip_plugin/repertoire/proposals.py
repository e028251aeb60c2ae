"""What the sampler proposes, and with what chance. None of it changes the posterior."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from msequip_plugin.repertoire.changes import NEW_CDR3
from msequip_plugin.repertoire.likelihood import Model, change_prior, change_shares, shown_at
from msequip_plugin.repertoire.setup import Setup
from msequip_plugin.runtime.kernels import inlined, leaf

# A bound on memory: a candidate guides the proposals if it is this likely and this rare.
_LEAST_LIKELY, _MOST_HOLDERS = 0.02, 2000
# SplitMix64 (Steele, Lea and Flood, 2014): its step, and the multipliers that mix it.
_STEP, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


class Choices(NamedTuple):
    """Weighted choices for each row."""

    offsets: np.ndarray
    choice: np.ndarray
    below: np.ndarray  #: The weights summed up to each, from 0 on and over all rows.

    @classmethod
    def of(cls, weights: csr_array) -> "Choices":
        below = np.append(0.0, np.cumsum(weights.data))
        return cls(weights.indptr.astype(np.int64), weights.indices.astype(np.int32), below)


class Proposals(NamedTuple):
    """A *set* is a lineage, or the clones that could explain one identification.

    A new molecule's clone comes from an even choice of set. A clone is swapped for another of one
    of its sets, which is reversible under those same chances.
    """

    clones: Choices  #: Of each set.
    sets: Choices  #: Of each clone.

    @classmethod
    def of(cls, model: Model, explains: csr_array, weight: np.ndarray) -> "Proposals":
        """`explains` is (identifications, clones), and `weight` is each clone's by the prior."""
        clones = np.arange(len(weight))
        some = explains.tocoo()
        number = np.append(model.lineage, len(weight) + some.row)
        number = np.cumsum(np.bincount(number) > 0)[number] - 1
        clone = np.append(clones, some.col)
        chance = np.append(np.ones(len(weight)), some.data) * weight[clone]
        chance /= np.bincount(number, chance)[number]
        sets = csr_array((chance, (number, clone)), (number.max(initial=-1) + 1, len(weight)))
        return cls(Choices.of(sets), Choices.of(sets.T.tocsr()))


def explainers(setup: Setup) -> csr_array:
    """(identifications, clones): the summed probability of the candidates whose base each holds."""
    chance, holds = setup.by_base("probability"), setup.holds()
    is_guide = (chance.sum(axis=0) > _LEAST_LIKELY) & (holds.sum(axis=0) <= _MOST_HOLDERS)
    guides = np.flatnonzero(is_guide)
    return chance.multiply(chance > _LEAST_LIKELY).tocsr()[:, guides] @ holds[:, guides].T


@inlined
def uniform(seed: np.ndarray) -> float:
    """In [0, 1). `seed` is the generator's one word of state."""
    seed[0] += _STEP
    word = (seed[0] ^ (seed[0] >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return ((word ^ (word >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inlined
def one_of(seed: np.ndarray, count: int) -> int:
    return int(uniform(seed) * count)


@inlined
def by_chance(seed: np.ndarray, chances: np.ndarray) -> int:
    left = uniform(seed)
    for number in range(len(chances) - 1):
        left -= chances[number]
        if left < 0:
            return number
    return len(chances) - 1


@inlined
def choose(seed: np.ndarray, choices: Choices, row: int) -> int:
    low, high = choices.offsets[row], choices.offsets[row + 1]
    weight = uniform(seed) * (choices.below[high] - choices.below[low])
    return choices.choice[_reached(choices.below, low, high, weight)]


@leaf
def _reached(below: np.ndarray, low: int, high: int, weight: float) -> int:
    """The element from `low` on at which the summed weights pass `weight`."""
    wanted = below[low] + weight
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if below[middle] <= wanted else (low, middle)
    return low


@inlined
def clone_chance(proposals: Proposals, clone: int) -> float:
    offsets, _, below = proposals.sets
    return (below[offsets[clone + 1]] - below[offsets[clone]]) / (len(proposals.clones.offsets) - 1)


@inlined
def draw_change(seed: np.ndarray, model: Model, clone: int) -> tuple[int, int]:
    """A position and an edit: half of the time one that gives an identified peptide, else by the prior."""
    digests, shown = model.digests, model.shown
    if uniform(seed) < 0.5:
        left = uniform(seed) * _promise(model, clone)
        for piece in range(digests.offsets[clone], digests.offsets[clone + 1]):
            low, high = (
                shown.offsets[digests.peptide[piece]],
                shown.offsets[digests.peptide[piece] + 1],
            )
            if left < shown.promise[high] - shown.promise[low]:
                number = _reached(shown.promise, low, high, left)
                return digests.start[piece] + shown.offset[number], shown.edit[number]
            left -= shown.promise[high] - shown.promise[low]
    reversion, new_cdr3 = change_shares(model, clone)
    which = uniform(seed)
    if which < new_cdr3:
        return 0, NEW_CDR3
    if which < new_cdr3 + reversion:
        offsets, positions, residues = model.differences
        number = offsets[clone] + one_of(seed, offsets[clone + 1] - offsets[clone])
        return positions[number], residues[number]
    residues, offsets, _ = model.sequences
    position = one_of(seed, offsets[clone + 1] - offsets[clone])
    return position, by_chance(seed, model.substitution[residues[offsets[clone] + position]])


@inlined
def change_chance(model: Model, clone: int, position: int, edit: int) -> float:
    """That `draw_change` gives this one."""
    by_prior = change_prior(model, clone, position, edit) * (edit <= NEW_CDR3)
    digests, shown, own, total = model.digests, model.shown, 0.0, _promise(model, clone)
    for piece in range(digests.offsets[clone], digests.offsets[clone + 1]):
        peptide, offset = digests.peptide[piece], position - digests.start[piece]
        if 0 <= offset < model.length[peptide]:
            number = shown_at(shown, peptide, offset, edit)
            own += shown.promise[number + 1] - shown.promise[number] if number >= 0 else 0.0
    return (by_prior + own / total) / 2 if total else by_prior


@inlined
def _promise(model: Model, clone: int) -> float:
    digests, shown, total = model.digests, model.shown, 0.0
    for peptide in digests.peptide[digests.offsets[clone] : digests.offsets[clone + 1]]:
        total += shown.promise[shown.offsets[peptide + 1]] - shown.promise[shown.offsets[peptide]]
    return total
