"""Metropolis-Hastings over the molecules of the sample (docs/method.md, "Sampling").

The molecules lie in N slots, of which most are empty. A sample of n then has N! / (N - n)! equally
likely arrangements, so a birth beside n others has its odds divided by N - n. A sweep visits every
slot: its molecule leaves the totals, is set against a few proposals, and returns.
"""

import math
from typing import NamedTuple

import numpy as np

from msequip_plugin.chemistry.peptides import grown
from msequip_plugin.repertoire.draws import Draws
from msequip_plugin.repertoire.likelihood import (
    ABUNDANCES,
    MAX_CHANGES,
    NOBODY,
    Model,
    Molecules,
    Priors,
    Totals,
    count_in,
    explain,
    log_gain,
    prior_odds,
)
from msequip_plugin.repertoire.proposals import (
    Proposals,
    by_chance,
    change_chance,
    choose,
    clone_chance,
    draw_change,
    one_of,
    uniform,
)
from msequip_plugin.runtime.kernels import inlined, kernel

# A visit proposes these in turn. They set how fast the chains agree, and not on what.
_SWAPS, _CHANGES = 2, 2
_BORN_CHANGED = 0.25  # The share of births that bring one change, where the prior allows any.
_PROPOSED = 0  # The row that holds a proposal. The slots follow it.


class Chain:
    def __init__(self, seed: np.random.SeedSequence, slots: int) -> None:
        self._seed, self._molecules = seed.generate_state(1, np.uint64), _empty(slots)

    def make_room(self, slots: int) -> None:
        """Keep the molecules, in so many slots."""
        present = np.flatnonzero(self._molecules.clone[_PROPOSED + 1 :] != NOBODY) + _PROPOSED + 1
        moved = _empty(slots)
        for new, old in zip(moved, self._molecules, strict=True):
            new[len(new) - len(present) :] = old[present]
        self._molecules = moved

    def run(
        self, model: Model, priors: Priors, proposals: Proposals, draws: int
    ) -> tuple[Draws, Totals]:
        """So many draws, a sweep apart, and the totals of the last."""
        identifications = len(model.observed.null)
        totals = Totals(
            amount=model.rarity + priors.background,
            explained=model.observed.null.copy(),
            members=np.zeros(len(priors.first), np.int64),
            added=np.zeros(identifications),
            touched=np.zeros(identifications + 1, np.int64),
        )
        scene = _Scene(model, priors, proposals, totals, self._molecules, self._seed)
        return Draws(*_draw(scene, draws)), totals


class _Scene(NamedTuple):
    model: Model
    priors: Priors
    proposals: Proposals
    totals: Totals
    molecules: Molecules
    seed: np.ndarray


def _empty(slots: int) -> Molecules:
    rows = slots + 1
    position, edit = np.zeros((2, rows, MAX_CHANGES), np.int64)
    level, size = np.zeros((2, rows), np.int64)
    return Molecules(np.full(rows, NOBODY), level, size, position, edit)


@kernel
def _draw(scene: _Scene, draws: int) -> tuple[np.ndarray, ...]:
    model, priors, _, totals, molecules, _ = scene
    slots, empty = range(_PROPOSED + 1, len(molecules.clone)), 0
    for peptide in range(len(model.observed.offsets) - 1):
        explain(model.observed, totals.explained, peptide, priors.background[peptide])
    for slot in slots:
        if molecules.clone[slot] == NOBODY:
            empty += 1
        else:
            count_in(model, totals, molecules, slot, 1)
    counts, kept, changes = np.zeros(draws, np.int64), 0, 0
    clone, level, size = np.empty(64, np.int32), np.empty(64, np.uint8), np.empty(64, np.uint8)
    position, edit = np.empty(64, np.int32), np.empty(64, np.int32)
    for draw in range(draws):
        for slot in slots:
            empty = _visit(scene, slot, empty)
        counts[draw] = len(slots) - empty
        clone, level = grown(clone, kept + counts[draw]), grown(level, kept + counts[draw])
        size, room = grown(size, kept + counts[draw]), changes + MAX_CHANGES * counts[draw]
        position, edit = grown(position, room), grown(edit, room)
        for slot in slots:
            if molecules.clone[slot] != NOBODY:
                clone[kept], level[kept] = molecules.clone[slot], molecules.level[slot]
                size[kept], kept = molecules.size[slot], kept + 1
                for number in range(molecules.size[slot]):
                    position[changes] = molecules.position[slot, number]
                    edit[changes], changes = molecules.edit[slot, number], changes + 1
    return counts, clone[:kept], level[:kept], size[:kept], position[:changes], edit[:changes]


@inlined
def _visit(scene: _Scene, slot: int, empty: int) -> int:
    """Birth or death, and then the moves of what is there. Returns the new number of empty slots."""
    model, _, _, totals, molecules, seed = scene
    is_born = molecules.clone[slot] == NOBODY
    if is_born:
        _draw_molecule(scene, slot)
    else:
        count_in(model, totals, molecules, slot, -1)
        empty += 1
    log_odds = _log_odds(scene, slot)
    birth = log_odds - math.log(empty * _birth_chance(scene, slot))
    threshold = math.log(uniform(seed))
    if (birth <= threshold) if is_born else (-birth > threshold):
        molecules.clone[slot] = NOBODY
        return empty
    for move in range(1 + _SWAPS + _CHANGES):
        _copy(molecules, slot, _PROPOSED)
        hastings = _step_level(scene) if move == 0 else _swap_or_change(scene, move > _SWAPS)
        if hastings > 0:
            proposed = _log_odds(scene, _PROPOSED)
            if math.log(uniform(seed) / hastings) < proposed - log_odds:
                log_odds = proposed
                _copy(molecules, _PROPOSED, slot)
    count_in(model, totals, molecules, slot, 1)
    return empty - 1


@inlined
def _log_odds(scene: _Scene, row: int) -> float:
    model, priors, _, totals, molecules, _ = scene
    prior = prior_odds(model, priors, totals, molecules, row)
    return math.log(prior) + log_gain(model, totals, molecules, row) if prior else -math.inf


@inlined
def _draw_molecule(scene: _Scene, row: int) -> None:
    model, priors, proposals, _, molecules, seed = scene
    clone = choose(seed, proposals.clones, one_of(seed, len(proposals.clones.offsets) - 1))
    molecules.clone[row], molecules.size[row] = clone, 0
    molecules.level[row] = by_chance(seed, priors.level[model.kind[clone]])
    if _can_change(scene, clone) and uniform(seed) < _BORN_CHANGED:
        _add_change(scene, row)


@inlined
def _birth_chance(scene: _Scene, row: int) -> float:
    """That `_draw_molecule` gives this one."""
    model, priors, proposals, _, molecules, _ = scene
    clone, size = molecules.clone[row], molecules.size[row]
    chance = clone_chance(proposals, clone) * priors.level[model.kind[clone], molecules.level[row]]
    if size == 0:
        return chance * (1 - _BORN_CHANGED * _can_change(scene, clone))
    return chance * _BORN_CHANGED * _chance_of_change(scene, row, 0) if size == 1 else 0.0


@inlined
def _step_level(scene: _Scene) -> float:
    """Like the next, it returns the chance of the reverse move over its own; 0 if it has none."""
    level = scene.molecules.level
    level[_PROPOSED] += 2 * one_of(scene.seed, 2) - 1
    return 1.0 if 0 <= level[_PROPOSED] < len(ABUNDANCES) else 0.0


@inlined
def _swap_or_change(scene: _Scene, with_changes: bool) -> float:
    """Another clone. Or, each by the toss of a coin: a change less, another clone, a change more."""
    _, _, proposals, _, molecules, seed = scene
    clone, hastings = molecules.clone[_PROPOSED], 1.0
    removes, adds = with_changes and uniform(seed) < 0.5, with_changes and uniform(seed) < 0.5
    if with_changes and not _can_change(scene, clone):
        return 0.0
    if removes:
        if molecules.size[_PROPOSED] == 0:
            return 0.0
        hastings *= _remove_change(scene, _PROPOSED)
    if not with_changes or uniform(seed) < 0.5:
        other = choose(seed, proposals.clones, choose(seed, proposals.sets, clone))
        hastings *= clone_chance(proposals, clone) / clone_chance(proposals, other)
        molecules.clone[_PROPOSED] = other
    if with_changes and not _can_change(scene, molecules.clone[_PROPOSED]):
        return 0.0
    if adds:
        if molecules.size[_PROPOSED] == MAX_CHANGES:
            return 0.0
        _add_change(scene, _PROPOSED)
        hastings /= _chance_of_change(scene, _PROPOSED, molecules.size[_PROPOSED] - 1)
    return hastings if removes or adds or molecules.clone[_PROPOSED] != clone else 0.0


@inlined
def _can_change(scene: _Scene, clone: int) -> bool:
    return scene.priors.size[scene.model.kind[clone], 1] > 0


@inlined
def _chance_of_change(scene: _Scene, row: int, number: int) -> float:
    clone, _, _, position, edit = scene.molecules
    return change_chance(scene.model, clone[row], position[row, number], edit[row, number])


@inlined
def _add_change(scene: _Scene, row: int) -> None:
    molecules, number = scene.molecules, scene.molecules.size[row]
    position, edit = draw_change(scene.seed, scene.model, molecules.clone[row])
    molecules.position[row, number], molecules.edit[row, number] = position, edit
    molecules.size[row] += 1


@inlined
def _remove_change(scene: _Scene, row: int) -> float:
    """Returns the chance of proposing it again."""
    molecules = scene.molecules
    number, last = one_of(scene.seed, molecules.size[row]), molecules.size[row] - 1
    chance = _chance_of_change(scene, row, number)
    molecules.position[row, number] = molecules.position[row, last]
    molecules.edit[row, number], molecules.size[row] = molecules.edit[row, last], last
    return chance


@inlined
def _copy(molecules: Molecules, source: int, target: int) -> None:
    molecules.clone[target], molecules.level[target] = (
        molecules.clone[source],
        molecules.level[source],
    )
    molecules.size[target] = molecules.size[source]
    for number in range(molecules.size[source]):
        molecules.position[target, number] = molecules.position[source, number]
        molecules.edit[target, number] = molecules.edit[source, number]
