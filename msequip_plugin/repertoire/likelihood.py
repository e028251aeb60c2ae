"""The model of the sample, for one molecule among the others (docs/method.md, "The sample").

    λ_p   = d_p (background_p + the summed abundance of the molecules that hold peptide p)
    log L = Σ_s log(f_s + Σ_p ℓ_sp λ_p) − Σ_p log(1 + λ_p) + Σ log(1 − φ + φ / (1 + d a))

s runs over the identifications, and the last sum over changed peptides that are none's candidate.
"""

import math
from typing import NamedTuple

import numpy as np

from msequip_plugin.repertoire.changes import NEW_CDR3
from msequip_plugin.repertoire.clones import Differences
from msequip_plugin.repertoire.lineages import Digests, Sequences
from msequip_plugin.runtime.kernels import inlined

#: A molecule's possible abundances, a factor e apart. At 1, a well detectable peptide has even odds.
ABUNDANCES = np.exp(np.arange(-3.0, 7.0))
#: φ, the chance that the search can find a changed peptide. About a quarter of the substitutions
#: make or remove a site of the protease. Four in five of the others are assumed to beat the decoys.
FINDABLE = 0.6
MAX_CHANGES = 12  #: A tenth of a variable domain.
NOBODY = -1  #: In place of a clone.

# Assumed shares of the changes. A quarter of the reads have an error, which a relative lacks; and
# so it lacks some of the changes of a clone that descends from it.
_REVERSIONS, _NEW_CDR3S = 0.2, 0.1
_UNIDENTIFIED, _REPLACED = -1, -2  # In place of a changed peptide: see `_peptide_at`.
_SAFE = 1e100  # A product is taken into its logarithm before it can overflow.


class Observed(NamedTuple):
    """The identifications. Peptides are numbered so that their candidates come first."""

    offsets: np.ndarray  #: Of each of those peptides, into the next two.
    identification: np.ndarray
    weight: np.ndarray  #: ℓ d.
    null: np.ndarray  #: f, of each identification.


class Shown(NamedTuple):
    """For each peptide, the edits that turn it into an identification's candidate."""

    offsets: np.ndarray
    offset: np.ndarray  #: In the peptide.
    edit: np.ndarray
    peptide: np.ndarray  #: What it becomes.
    promise: np.ndarray  #: How often the sampler proposes each, summed from 0 on up to it.


class Model(NamedTuple):
    """What the FASTA and the spectra fix."""

    sequences: Sequences
    digests: Digests
    differences: Differences
    lineage: np.ndarray  #: Of each clone, as is the next.
    kind: np.ndarray
    length: np.ndarray  #: Of each peptide, as is the next.
    rarity: np.ndarray  #: 1 / d.
    observed: Observed
    shown: Shown
    removed: np.ndarray  #: Of each edit, as is the next. See `Edits`.
    rate: np.ndarray
    substitution: np.ndarray  #: K, by the old and the new residue.


class Priors(NamedTuple):
    """What the fitted parameters make of each lineage, clone and peptide."""

    first: np.ndarray  #: P(1 molecule in a lineage) / P(none).
    further: np.ndarray  #: P(n + 1 molecules) / P(n), from 1 on.
    share: np.ndarray  #: Each clone's part of its lineage's molecules.
    level: np.ndarray  #: (kinds, ABUNDANCES).
    size: np.ndarray  #: (kinds, 0 to MAX_CHANGES): of a molecule's number of changes.
    background: np.ndarray  #: Of each peptide.


class Molecules(NamedTuple):
    """Each is a clone, or NOBODY, with a level of abundance and `size` changes."""

    clone: np.ndarray
    level: np.ndarray
    size: np.ndarray
    position: np.ndarray  #: (molecules, MAX_CHANGES), as is the next.
    edit: np.ndarray


class Totals(NamedTuple):
    """Over the molecules that are in the sample."""

    amount: np.ndarray  #: (1 + λ) / d, of each peptide.
    explained: np.ndarray  #: f + Σ ℓ λ, of each identification.
    members: np.ndarray  #: Of each lineage.
    # Scratch space, for a molecule that holds several candidates of one identification:
    added: np.ndarray
    touched: np.ndarray


@inlined
def log_gain(model: Model, totals: Totals, molecules: Molecules, row: int) -> float:
    """log L with this molecule in the sample, less log L without it. It must be out of `totals`."""
    observed, clone, abundance = (
        model.observed,
        molecules.clone[row],
        ABUNDANCES[molecules.level[row]],
    )
    logs, ratio, touched, is_changed = 0.0, 1.0, 0, molecules.size[row] > 0
    for piece in range(model.digests.offsets[clone], model.digests.offsets[clone + 1]):
        peptide = listed = model.digests.peptide[piece]
        if is_changed:
            peptide = _peptide_at(model, molecules, row, piece)
        if peptide == _UNIDENTIFIED:
            ratio *= 1 - FINDABLE * abundance / (model.rarity[listed] + abundance)
        elif peptide != _REPLACED:
            ratio *= totals.amount[peptide] / (totals.amount[peptide] + abundance)
        if ratio < 1 / _SAFE:
            logs, ratio = logs + math.log(ratio), 1.0
        if not 0 <= peptide < len(observed.offsets) - 1:
            continue
        for candidate in range(observed.offsets[peptide], observed.offsets[peptide + 1]):
            which, added = (
                observed.identification[candidate],
                observed.weight[candidate] * abundance,
            )
            ratio *= 1 + added / (totals.explained[which] + totals.added[which])
            if not totals.added[which]:
                totals.touched[touched], touched = which, touched + 1
            totals.added[which] += added
            if ratio > _SAFE:
                logs, ratio = logs + math.log(ratio), 1.0
    for number in range(touched):
        totals.added[totals.touched[number]] = 0.0
    return logs + math.log(ratio)


@inlined
def count_in(model: Model, totals: Totals, molecules: Molecules, row: int, sign: int) -> None:
    """Put a molecule into the totals (+1), or take it out (-1)."""
    clone, abundance = molecules.clone[row], sign * ABUNDANCES[molecules.level[row]]
    totals.members[model.lineage[clone]] += sign
    is_changed = molecules.size[row] > 0
    for piece in range(model.digests.offsets[clone], model.digests.offsets[clone + 1]):
        peptide = model.digests.peptide[piece]
        if is_changed:
            peptide = _peptide_at(model, molecules, row, piece)
        if peptide >= 0:
            totals.amount[peptide] += abundance
            explain(model.observed, totals.explained, peptide, abundance)


@inlined
def explain(observed: Observed, explained: np.ndarray, peptide: int, amount: float) -> None:
    """Rounding must not take a sum below its f."""
    if peptide < len(observed.offsets) - 1:
        for candidate in range(observed.offsets[peptide], observed.offsets[peptide + 1]):
            which = observed.identification[candidate]
            total = explained[which] + observed.weight[candidate] * amount
            explained[which] = max(total, observed.null[which])


@inlined
def prior_odds(
    model: Model, priors: Priors, totals: Totals, molecules: Molecules, row: int
) -> float:
    """The prior of the sample with this molecule, over that without it.

    A set of n molecules of one lineage has the density P(n) n! times the product of their own.
    """
    clone, size = molecules.clone[row], molecules.size[row]
    lineage, kind = model.lineage[clone], model.kind[clone]
    others = totals.members[lineage]
    odds = (others + 1) * priors.further[lineage] if others else priors.first[lineage]
    odds *= priors.share[clone] * priors.level[kind, molecules.level[row]] * priors.size[kind, size]
    for number in range(size):
        position, edit = molecules.position[row, number], molecules.edit[row, number]
        odds *= change_prior(model, clone, position, edit)
    return odds


@inlined
def change_shares(model: Model, clone: int) -> tuple[float, float]:
    """Of a clone's changes, the reversions and the new CDR3s.

    A clone with one difference has no reversion, which would give a listed sequence.
    """
    differences = model.differences.offsets[clone + 1] - model.differences.offsets[clone]
    return _REVERSIONS * (differences > 1), _NEW_CDR3S * (model.sequences.cdr3[clone, 1] > 0)


@inlined
def change_prior(model: Model, clone: int, position: int, edit: int) -> float:
    """The chance that a change to the clone is this one."""
    reversion, new_cdr3 = change_shares(model, clone)
    start, stop = model.sequences.offsets[clone], model.sequences.offsets[clone + 1]
    if edit == NEW_CDR3:
        return new_cdr3
    if start + position + model.removed[edit] > stop:
        return 0.0
    old = model.sequences.residues[start + position]
    rate = model.substitution[old, edit] if edit < NEW_CDR3 else model.rate[edit]
    chance = (1 - reversion - new_cdr3) * rate / (stop - start)
    offsets, positions, residues = model.differences
    for number in range(offsets[clone], offsets[clone + 1]):
        if positions[number] == position and residues[number] == edit:
            chance += reversion / (offsets[clone + 1] - offsets[clone])
    return chance


@inlined
def _peptide_at(model: Model, molecules: Molecules, row: int, piece: int) -> int:
    """What a changed molecule has in place of one of its clone's peptides.

    A peptide of a new CDR3 is _REPLACED by one that is not searched for. One with a change is
    _UNIDENTIFIED, unless that makes it an identification's candidate.
    """
    listed, start = model.digests.peptide[piece], model.digests.start[piece]
    stop, cdr3 = start + model.length[listed], model.sequences.cdr3[molecules.clone[row]]
    changes, offset, own = 0, 0, 0
    for number in range(molecules.size[row]):
        position, edit = molecules.position[row, number], molecules.edit[row, number]
        if edit == NEW_CDR3:
            if start < cdr3[1] and cdr3[0] < stop:
                return _REPLACED
        elif start < position + model.removed[edit] and position < stop:
            changes += not changes or position - start != offset or edit != own
            offset, own = position - start, edit
    if not changes:
        return listed
    found = shown_at(model.shown, listed, offset, own) if changes == 1 else -1
    return model.shown.peptide[found] if found >= 0 else _UNIDENTIFIED


@inlined
def shown_at(shown: Shown, peptide: int, offset: int, edit: int) -> int:
    """Its position in `shown`, or -1."""
    for number in range(shown.offsets[peptide], shown.offsets[peptide + 1]):
        if shown.offset[number] == offset and shown.edit[number] == edit:
            return number
    return -1
