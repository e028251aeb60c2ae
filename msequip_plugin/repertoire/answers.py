"""Is this lineage present, this CDR3, this sequence? (docs/method.md, "The answers")."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msequip_plugin.repertoire.alignment import aligned
from msequip_plugin.repertoire.amendments import Amendment, Changed, Changes
from msequip_plugin.repertoire.changes import applied
from msequip_plugin.repertoire.clones import ANTIBODY, ORDINARY, Clones
from msequip_plugin.repertoire.groups import WORTH_A_ROW, Group, find_groups
from msequip_plugin.repertoire.identifications import LIKELY
from msequip_plugin.repertoire.likelihood import ABUNDANCES
from msequip_plugin.repertoire.parameters import UNLISTED
from msequip_plugin.repertoire.regions import Regions, Span
from msequip_plugin.repertoire.sample import Sample
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.kernels import kernel

_NAMED_FROM = 0.02  # A choice of what to print: a likely member, against the likeliest.
_SPELLED_FROM = (
    0.0025  # A bound on the work: a rarer set of changes to a clone's CDR3 is not counted.
)


class Cdr3(NamedTuple):
    probability: float
    clone: int  #: The likeliest that has it, or that is changed to have it.
    changes: Changes = ()


class Lineage(NamedTuple):
    number: int  #: As in `Clones`.
    probability: float
    clones: np.ndarray  #: Its likely members, likeliest first.
    rivals: np.ndarray  #: The members that stand in the first one's place, itself included.
    shares: np.ndarray  #: Of the draws that hold the lineage, those in which each is the nearest.


@dataclass(frozen=True)
class Answers:
    sample: Sample
    present: np.ndarray  #: Each clone's chance, exactly as it is listed.
    likely: np.ndarray  #: The first of each group that is likely present, itself or as a relative.
    amendments: dict[int, Amendment]
    groups: list[Group]  #: Likeliest first, as are the next two.
    cdr3s: dict[str, Cdr3]
    lineages: list[Lineage]

    @property
    def clones(self) -> Clones:
        return self.sample.clones

    @property
    def regions(self) -> Regions:
        return self.sample.regions

    def cdrs(self, clone: int) -> tuple[Span, ...]:
        """Of an antibody: CDR1, CDR2 and CDR3. The first two are empty if it cannot be numbered."""
        if self.clones.kind[clone] != ANTIBODY:
            return ()
        domain = self.regions.domain(self.sample.protein(clone))
        start, stop = self.clones.sequences.cdr3[clone].tolist()
        return *(domain.cdrs[:2] if domain else ((0, 0), (0, 0))), (start, stop)

    @cached_property
    def kinds(self) -> set[int]:
        """Those of the likely clones; or of all that have a match, if none is likely."""
        kind = self.clones.kind
        return set(np.unique(kind[self.likely] if len(self.likely) else kind).tolist())

    @property
    def is_repertoire(self) -> bool:
        return ANTIBODY in self.kinds

    @property
    def is_clonal(self) -> bool:
        return bool(self.kinds - {ORDINARY})

    @property
    def unlisted_share(self) -> float | None:
        """The mean of u over the likely clones. None unless they outweigh its prior."""
        unlisted = self.sample.sampled.unlisted[self.clones.kind[self.likely]]
        unlisted = unlisted[unlisted > 0]
        return float(unlisted.mean()) if len(unlisted) > UNLISTED.sum() else None


def answer(sample: Sample) -> Answers:
    draws, clones, changed = sample.sampled.draws, sample.clones, Changed(sample)
    kin = draws.clone.copy()  # Each molecule's clone, unless it is of another lineage.
    kin[changed.new_cdr3()] = -1
    present = draws.frequency(draws.unchanged(), len(clones))
    near = draws.frequency(kin, len(clones))
    abundance = np.bincount(draws.clone, ABUNDANCES[draws.level], len(clones))
    order = np.lexsort((-abundance, -(present + near)))[: np.count_nonzero(abundance)]
    groups = find_groups(sample, order[np.argsort(-present[order], kind="stable")])
    likely = [
        one.clones[0] for one in groups if one.probability + one.unlisted_probability > LIKELY
    ]
    return Answers(
        sample=sample,
        present=present,
        likely=np.array(likely, np.int64),
        amendments=changed.amendments(sample.sequence, WORTH_A_ROW),
        groups=groups,
        cdr3s=_cdr3s(sample, kin, order, changed.in_cdr3()),
        lineages=_lineages(sample, kin, order[near[order] > 0], near),
    )


def _cdr3s(
    sample: Sample, kin: np.ndarray, order: np.ndarray, changed: dict[int, Changes]
) -> dict[str, Cdr3]:
    draws, spans = sample.sampled.draws, sample.clones.sequences.cdr3.tolist()
    numbers, sources = dict[str, int](), list[tuple[int, Changes]]()

    def number(clone: int, changes: Changes = ()) -> int:
        text = applied(sample.sequence(clone), changes, *spans[clone])
        if text not in numbers:
            numbers[text] = len(sources)
            sources.append((clone, changes))
        return numbers[text]

    of_clone = np.full(len(spans), -1)
    antibodies = order[sample.clones.kind[order] == ANTIBODY]
    of_clone[antibodies] = [number(clone) for clone in antibodies.tolist()]
    label = ragged.at(of_clone, kin, -1)
    keys = {one: (int(kin[one]), changes) for one, changes in changed.items() if kin[one] >= 0}
    least = _SPELLED_FROM * len(draws.molecules)
    of_key = {
        key: number(*key) for key, count in Counter(keys.values()).most_common() if count > least
    }
    label[list(keys)] = [of_key.get(key, -1) for key in keys.values()]
    chance, texts = draws.frequency(label, len(numbers)), list(numbers)
    ranked = np.argsort(-chance, kind="stable")[: np.count_nonzero(chance >= WORTH_A_ROW)]
    return {texts[one]: Cdr3(chance[one], *sources[one]) for one in ranked.tolist()}


def _lineages(
    sample: Sample, kin: np.ndarray, order: np.ndarray, near: np.ndarray
) -> list[Lineage]:
    draws, lineage = sample.sampled.draws, sample.clones.lineage
    chance = draws.frequency(ragged.at(lineage, kin, -1), len(lineage))
    members = order[np.argsort(lineage[order], kind="stable")]
    bounds = ragged.offsets_by(lineage[members], len(lineage))
    numbers = lineage[order][np.sort(np.unique(lineage[order], return_index=True)[1])]
    numbers = numbers[np.argsort(-chance[numbers], kind="stable")]
    of_lineage = {
        one: members[bounds[one] : bounds[one + 1]]
        for one in numbers[chance[numbers] >= WORTH_A_ROW].tolist()
    }
    residues, offsets, _ = sample.clones.sequences
    distance = np.zeros(len(lineage))
    for own in of_lineage.values():
        if len(own) > 1 and sample.clones.kind[own[0]] != ORDINARY:
            rows = aligned(residues, offsets, int(own[0]), own)
            distance[own] = (rows != rows[0]).sum(axis=1)
    nearest = _times_nearest(ragged.offsets_of(draws.molecules), kin, lineage, distance)
    return [
        Lineage(
            number=one,
            probability=chance[one],
            clones=own[near[own] >= _NAMED_FROM * near[own[0]]],
            rivals=own[nearest[own] > 0],
            shares=nearest[own][nearest[own] > 0] / nearest[own].sum(),
        )
        for one, own in of_lineage.items()
    ]


@kernel
def _times_nearest(
    offsets: np.ndarray, kin: np.ndarray, lineage: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    """In how many draws each clone has the least `distance` of its lineage's molecules."""
    counts, nearest = np.zeros(len(lineage)), np.full(len(lineage), -1)
    for draw in range(len(offsets) - 1):
        clones = kin[offsets[draw] : offsets[draw + 1]]
        for clone in clones:
            if clone >= 0:
                other = nearest[lineage[clone]]
                if other < 0 or distance[clone] < distance[other]:
                    nearest[lineage[clone]] = clone
        for clone in clones:
            if clone >= 0 and nearest[lineage[clone]] == clone:
                counts[clone], nearest[lineage[clone]] = counts[clone] + 1, -1
    return counts
