"""From identifications and clones to the arrays of the model (docs/method.md, "The likelihood")."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.chemistry.peptides import LETTER, Peptides
from msequip_plugin.repertoire.changes import Edits, find_edits, substitution_chances
from msequip_plugin.repertoire.clones import ANTIBODY, CLONAL, KINDS, ORDINARY, Clones
from msequip_plugin.repertoire.detection import Detection
from msequip_plugin.repertoire.likelihood import FINDABLE, Model, Observed, Shown
from msequip_plugin.repertoire.lineages import Digests
from msequip_plugin.repertoire.proteases import LENGTH_CLASSES
from msequip_plugin.runtime import ragged

_GERMLINE = 3  # Residues at either end of CDR3 that come from the V and J genes.
#: ε, assumed: for every peptide that shows, so many look-alikes do that are no clone's. They come
#: from paralogues, polymorphisms and mistranslation.
_LOOK_ALIKES = 0.005
_DETECTABILITIES = np.exp(np.arange(-4.0, 0.0))  # The bounds of classes, a factor e apart.
CLASSES = (len(LENGTH_CLASSES) + 1) * (len(_DETECTABILITIES) + 1) + 1
#: Residues, as in a typical protein. A longer one's abundance is by mass, or the least would still
#: promise dozens of its peptides.
_LONG = 500
_LEAST_DOUBT = 1e-6  # Of an identification, and the least detectability. They keep the sums finite.


@dataclass(frozen=True)
class Setup:
    """The model numbers its peptides anew: the candidates, and then the clones' other peptides."""

    model: Model
    number: np.ndarray  #: The model's, for each peptide of the digest; or -1.
    candidates: pd.DataFrame  #: As in `Identifications`, with each one's `peptide` in the model.
    edits: Edits  #: Its peptides are the model's, and its bases the digest's.
    is_recovered: np.ndarray  #: Of each peptide: no considered clone holds it.
    #: (peptides, 2): g. The share of the lineages that hold it, less one; and one, in a framework.
    commonness: np.ndarray
    peptide_class: np.ndarray  #: Of CLASSES, by its length and by its d.

    def holds(self) -> csr_array:
        """(clones, peptides)."""
        offsets, peptide, _ = self.model.digests
        shape = len(offsets) - 1, len(self.model.rarity)
        return csr_array((np.ones(len(peptide), np.float32), peptide, offsets), shape)

    def by_base(self, column: str) -> csr_array:
        """(identifications, peptides): a column of the candidates, summed for each base."""
        table = self.candidates[self.number[self.candidates["base"]] >= 0]
        cells = table["identification"], self.number[table["base"]]
        return csr_array(
            (table[column], cells), (len(self.model.observed.null), len(self.model.rarity))
        )


def set_up(
    index: PeptideIndex,
    clones: Clones,
    candidates: pd.DataFrame,
    peptides: Peptides,
    detection: Detection,
) -> Setup:
    """`peptides` are those of the posterior's rows."""
    size, digests = len(index.digest.key), clones.digests
    kind_of_piece = np.repeat(clones.kind, np.diff(digests.offsets))
    kind = np.full(size, -1, np.int8)  # Of each peptide's holders: the last of KINDS.
    for one in KINDS:
        kind[digests.peptide[kind_of_piece == one]] = one
    is_held, can_change = kind >= 0, kind > ORDINARY
    candidates = candidates[~candidates["is_relative"] | can_change[candidates["base"]]]

    base, is_relative = candidates["base"].to_numpy(), candidates["is_relative"].to_numpy()
    own = peptides.take(candidates["row"].to_numpy())
    key = np.where(is_relative, own.keys(LETTER), index.digest.key[base])
    distinct, peptide = np.unique(key, return_inverse=True)
    candidates = candidates.assign(
        peptide=peptide, look_alikes=_LOOK_ALIKES * (kind[base] == CLONAL)
    )
    likeliest = ragged.best_in_group(peptide, candidates["probability"].to_numpy(), len(distinct))
    listed = index.find(distinct)
    number = np.full(size, -1, np.int32)
    number[listed[listed >= 0]] = np.flatnonzero(listed >= 0)
    others = np.flatnonzero(is_held & (number < 0))
    number[others] = len(distinct) + np.arange(len(others))
    origin = np.append(np.where(listed >= 0, listed, base[likeliest]), others)

    identified = candidates.iloc[likeliest[can_change[base[likeliest]]]]
    edits = find_edits(index.digest, identified, peptides)
    digests = _renumbered(digests, number)
    dilution = np.ones(len(origin))
    for clone in np.flatnonzero(np.diff(clones.sequences.offsets) > _LONG).tolist():
        dilution[number[clones.peptides(clone)]] = len(clones.residues(clone)) / _LONG
    detectability = np.maximum(detection.relative(origin) / dilution, _LEAST_DOUBT)
    holders = np.bincount(digests.peptide, minlength=len(origin))
    promise = candidates["probability"].to_numpy()[likeliest] / (1 + holders[: len(distinct)])
    model = Model(
        sequences=clones.sequences,
        digests=digests,
        differences=clones.differences,
        lineage=clones.lineage,
        kind=clones.kind,
        length=index.digest.length[origin],
        rarity=1 / detectability,
        observed=_observed(candidates, detection, detectability),
        shown=_shown(edits.shown[is_held[edits.shown["base"]]], number, promise, len(origin)),
        removed=edits.removed,
        rate=edits.rate,
        substitution=substitution_chances(),
    )
    return Setup(
        model, number, candidates, edits, holders == 0, _commonness(model), _classes(model)
    )


def _renumbered(digests: Digests, number: np.ndarray) -> Digests:
    """Each peptide of a clone once. Candidates come first, which the processor predicts better."""
    shape = len(digests.offsets) - 1, number.max(initial=0) + 1
    pieces = csr_array((digests.start.copy(), number[digests.peptide], digests.offsets), shape)
    pieces.sort_indices()
    clone = ragged.owners(digests.offsets)
    once = (np.diff(pieces.indices, prepend=-1) != 0) | (np.diff(clone, prepend=-1) != 0)
    offsets = ragged.offsets_by(clone[once], shape[0])
    return Digests(offsets, pieces.indices[once].astype(np.int32), pieces.data[once])


def _observed(
    candidates: pd.DataFrame, detection: Detection, detectability: np.ndarray
) -> Observed:
    """ℓ is a candidate's evidence; a relative's is φ times that, without the prior of its edit.

    The decoys gave the candidates the chance Q while each base peptide had its usual chance U of
    showing. So f = (1 - Q) / Q * Σ evidence * U + ε * Σ over relatives of K * U * ℓ / φ.
    """
    which, peptide = candidates["identification"].to_numpy(), candidates["peptide"].to_numpy()
    evidence, usual = candidates["evidence"].to_numpy(), detection.chance(candidates["base"])
    chance = np.bincount(which, candidates["probability"]) + _LEAST_DOUBT**2
    null = np.maximum(1 - chance, _LEAST_DOUBT) / chance * np.bincount(which, evidence * usual)
    weight = evidence / candidates["odds"].to_numpy()
    look_alikes = candidates["look_alikes"] * candidates["rate"] * usual * weight
    null += np.bincount(which, look_alikes) + _LEAST_DOUBT**4
    weight[candidates["is_relative"]] *= FINDABLE
    shape = peptide.max(initial=-1) + 1, len(chance)
    summed = csr_array((weight * detectability[peptide], (peptide, which)), shape)
    return Observed(
        summed.indptr.astype(np.int64), summed.indices.astype(np.int32), summed.data, null
    )


def _shown(shown: pd.DataFrame, number: np.ndarray, promise: np.ndarray, peptides: int) -> Shown:
    shown = shown.assign(base=number[shown["base"]]).drop_duplicates(["base", "offset", "edit"])
    shown = shown.sort_values("base", kind="stable")
    base, offset, edit, peptide = (
        np.array(shown[name], np.int32) for name in ("base", "offset", "edit", "peptide")
    )
    below = np.append(0.0, np.cumsum(promise[peptide]))
    return Shown(ragged.offsets_by(base, peptides), offset, edit, peptide, below)


def _classes(model: Model) -> np.ndarray:
    """A clone's last peptides have the last class: its molecule may go on into a hinge."""
    by_length = np.searchsorted(LENGTH_CLASSES, model.length, "right")
    by_rate = np.searchsorted(_DETECTABILITIES, 1 / model.rarity)
    classes = by_length * (len(_DETECTABILITIES) + 1) + by_rate
    offsets, peptide, start = model.digests
    size = np.repeat(np.diff(model.sequences.offsets), np.diff(offsets))
    classes[peptide[start + model.length[peptide] == size]] = CLASSES - 1
    return classes


def _commonness(model: Model) -> np.ndarray:
    offsets, peptide, start = model.digests
    clone = ragged.owners(offsets)
    own = model.kind[clone] == ANTIBODY
    clone, peptide, start = clone[own], peptide[own], start[own]
    shape = len(model.rarity), len(model.lineage)
    lineages = csr_array((np.ones(len(clone), bool), (peptide, model.lineage[clone])), shape)
    first, last = model.sequences.cdr3.T
    stop = start + model.length[peptide]
    in_cdr3 = np.minimum(stop, last[clone]) - np.maximum(start, first[clone])
    commonness = np.zeros((len(model.rarity), 2))
    commonness[:, 0] = np.maximum(np.diff(lineages.indptr) - 1, 0)
    commonness[peptide[in_cdr3 <= _GERMLINE], 1] = 1.0
    return commonness / max(len(np.unique(model.lineage[model.kind == ANTIBODY])), 1)
