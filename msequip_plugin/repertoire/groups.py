"""Groups of clones that the identified peptides cannot separate."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.repertoire.clones import ANTIBODY
from msequip_plugin.repertoire.sample import Sample
from msequip_plugin.runtime import ragged

NAMED = 50  #: A group's probability is that of its likeliest members, as many as a table names.
WORTH_A_ROW = 0.05  #: A choice of what to print: the probability from which an answer has a row.


class Group(NamedTuple):
    clones: np.ndarray  #: Likeliest first.
    probability: float  #: That at least one of those named is present.
    unlisted_probability: float  #: That none of them is, but an unlisted relative of one.


def find_groups(sample: Sample, order: np.ndarray) -> list[Group]:
    """Likeliest first. `order` has the clones that any draw holds, likeliest first.

    A group's members hold the same candidates, of those that are worth a row. Antibodies must also
    be of one lineage, as thousands share each framework peptide.
    """
    setup, draws, model = sample.setup, sample.sampled.draws, sample.setup.model
    listed = setup.candidates[~setup.candidates["is_relative"]]
    chance = np.bincount(listed["peptide"], listed["probability"], len(model.rarity))
    marks = pd.util.hash_array(np.arange(1, len(chance) + 1)) * (chance >= WORTH_A_ROW)
    offsets, peptide = ragged.take(model.digests.offsets, order, model.digests.peptide)
    key = np.diff(np.append(np.uint64(0), np.cumsum(marks[peptide]))[offsets])
    key += np.where(model.kind == ANTIBODY, model.lineage + 1, 0)[order].astype(np.uint64)
    of_ordered, distinct = pd.factorize(key)
    group = np.full(len(model.kind), -1)
    group[order] = of_ordered
    named = np.full(len(group), -1)
    is_named = pd.Series(of_ordered).groupby(of_ordered).cumcount().to_numpy() < NAMED
    named[order[is_named]] = of_ordered[is_named]

    unchanged = draws.unchanged()
    probability = draws.frequency(ragged.at(named, unchanged, -1), len(distinct))
    near = draws.frequency(group[draws.clone], len(distinct))
    unlisted = near - draws.frequency(ragged.at(group, unchanged, -1), len(distinct))
    members = order[np.argsort(of_ordered, kind="stable")]
    bounds = ragged.offsets_by(of_ordered, len(distinct))
    wanted = np.flatnonzero((near >= WORTH_A_ROW) & (distinct != 0))
    return [
        Group(members[bounds[one] : bounds[one + 1]], probability[one], unlisted[one])
        for one in wanted[np.argsort(-probability[wanted], kind="stable")].tolist()
    ]
