"""Which clones are present, and how their other peptides inform each spectrum.

A present clone has one of a few abundances, and shows each of its peptides with a chance that
depends on that, on length and on missed cleavages. Any peptide can also turn up at a background
rate that grows with the clones that hold it. A small set of clones that explains the run is found
greedily. Each is then taken out in turn, and its siblings, or nobody, compete for the vacancy.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from msequip_plugin import ragged
from msequip_plugin.candidates.digestion import peptides_of, summed_over_holders
from msequip_plugin.candidates.index import TARGET, PeptideIndex
from msequip_plugin.confidence.clone_scores import (
    ABUNDANCES,
    Repertoire,
    choose_greedily,
    clone_scores,
    cover,
    sighted,
    without_peptides,
)
from msequip_plugin.confidence.peptides import PeptideErrors
from msequip_plugin.confidence.posterior import Posterior
from msequip_plugin.inputs.fasta import Proteins

MAX_CLONES = 100_000  #: Holders of the rarest observed peptides come first.

_LENGTH_CLASSES = (7, 10, 14, 19, 25, 32)
_MAX_DETECTION, _MAX_BACKGROUND = 0.92, 0.5
_PLAUSIBLE = 1e-4
_CONTENDERS = 400
_SURE_WHEN_HELD_BY = 4


class Vacancy(NamedTuple):
    """One clone's place in the explanation, and who might fill it."""

    clones: np.ndarray  #: Rows of the repertoire, likeliest first.
    log_odds: np.ndarray  #: Of each, against leaving the place empty.
    filled: bool  #: Whether its first clone is part of the explanation.


@dataclass(frozen=True)
class Clones:
    repertoire: Repertoire
    protein: np.ndarray  #: Of each row of the repertoire.
    holders: np.ndarray  #: How many proteins hold each peptide of the digest.
    vacancies: list[Vacancy]
    #: For each row of the posterior: the chance that a present clone holds its origin.
    support: np.ndarray


def infer_clones(
    index: PeptideIndex,
    proteins: Proteins,
    posterior: Posterior,
    peptides: PeptideErrors,
    clone_weight: np.ndarray,
) -> Clones:
    """`clone_weight` is each protein's prior chance of being present, up to a constant."""
    family = np.bincount(posterior.anchor, posterior.probability, len(posterior.anchor))
    # A relative of another mass is no sighting of its parent.
    sighted_as = family * posterior.listed
    repertoire, protein = _repertoire(
        index, proteins, posterior, sighted_as, peptides, clone_weight
    )
    row_of = np.full(len(proteins), -1)
    row_of[protein] = np.arange(len(protein))
    scene = _Scene(repertoire, index, row_of)
    chosen = choose_greedily(repertoire).tolist()
    for _ in range(2):
        chosen = [clone for old in chosen for clone in scene.refill(old)]

    doubtful = _doubtful_sets(posterior, family)
    touching = defaultdict(list)
    for members in doubtful:
        for origin in members:
            touching[origin].append(members)
    held = {members: np.zeros(len(members)) for members in doubtful}
    vacancies = []
    for clone in chosen:
        cover(repertoire, clone, -1)
        vacancy = scene.vacancy(clone, filled=True)
        near = {
            members for origin in scene.own(clone).tolist() for members in touching.get(origin, ())
        }
        for members in near:
            if repertoire.covered[list(members)].max() < _SURE_WHEN_HELD_BY:
                held[members] += without_peptides(repertoire, vacancy.clones, np.array(members))
        vacancies.append(vacancy)
        cover(repertoire, clone, 1)

    support = np.zeros(len(family))
    for members, rows in doubtful.items():
        sure = repertoire.covered[list(members)] >= _SURE_WHEN_HELD_BY
        chance = np.where(sure, 1.0, np.minimum(held[members], 1.0))
        support[rows] = chance[np.searchsorted(members, posterior.origin[rows])]
    holders = np.diff(index.digest.protein_offsets)
    return Clones(repertoire, protein, holders, vacancies + scene.leftovers(), support)


class _Scene:
    """Questions about one place in the explanation, with the other places held as they are."""

    def __init__(self, repertoire: Repertoire, index: PeptideIndex, row_of: np.ndarray) -> None:
        self.repertoire, self.index, self.row_of = repertoire, index, row_of

    def own(self, clone: int) -> np.ndarray:
        """The clone's peptides that some spectrum may show."""
        r = self.repertoire
        peptides = r.peptide[r.offsets[clone] : r.offsets[clone + 1]]
        return peptides[r.entry[peptides] >= 0]

    def vacancy(self, clone: int, filled: bool) -> Vacancy:
        """Holders of what the clone alone would explain, or of its rivals in those spectra."""
        r = self.repertoire
        own = self.own(clone)
        sightings = np.unique(r.entry_sighting[r.entry[own[r.covered[own] == 0]]])
        wanted = r.entry_peptide[ragged.select(r.sighting_offsets, sightings)[0]]
        digest = self.index.digest
        holders = digest.protein[
            ragged.select(digest.protein_offsets, wanted[r.covered[wanted] == 0])[0]
        ]
        clones = np.unique(np.append(self.row_of[holders], clone))
        clones = clones[clones >= 0]
        log_odds = clone_scores(r, clones)
        order = np.argsort(-log_odds, kind="stable")
        order = order[: max(_CONTENDERS, np.count_nonzero(log_odds > log_odds.max() - 7))]
        return Vacancy(clones[order], log_odds[order], filled)

    def refill(self, clone: int) -> list[int]:
        """Give the clone's place to the best contender, if any is better than nobody."""
        cover(self.repertoire, clone, -1)
        vacancy = self.vacancy(clone, filled=True)
        if vacancy.log_odds[0] <= 0:
            return []
        cover(self.repertoire, vacancy.clones[0], 1)
        return [int(vacancy.clones[0])]

    def leftovers(self) -> list[Vacancy]:
        """Places for likely peptides whose clones are too weakly supported to be chosen."""
        r = self.repertoire
        done, vacancies = r.covered > 0, []
        for entry in np.argsort(-r.entry_probability, kind="stable"):
            origin = r.entry_peptide[entry]
            if r.entry_probability[entry] < 0.5:
                break
            if done[origin] or sighted(r, np.array([origin]))[0] < 0.5:
                continue
            clones = self.row_of[self.index.holders(origin)]
            if len(clones := clones[clones >= 0]):
                best = int(clones[np.argmax(clone_scores(r, clones))])
                vacancies.append(self.vacancy(best, filled=False))
                done[self.own(best)] = True
        return vacancies


def _doubtful_sets(posterior: Posterior, family: np.ndarray) -> dict[tuple[int, ...], list[int]]:
    """Sets of sequences that one spectrum cannot tell apart, with the rows that they concern.

    An artefact casts doubt and is no member: other spectra of its peptide are evidence like any.
    """
    rows = np.flatnonzero((family > _PLAUSIBLE) & (posterior.origin >= 0))
    rows = rows[np.argsort(posterior.spectrum[rows], kind="stable")]
    rows = rows[np.bincount(posterior.spectrum[rows])[posterior.spectrum[rows]] > 1]
    sets: dict[tuple[int, ...], list[int]] = defaultdict(list)
    origins, plain = posterior.origin.tolist(), (~posterior.is_artefact).tolist()
    for own in np.split(rows, np.flatnonzero(np.diff(posterior.spectrum[rows])) + 1):
        concerned = [row for row in own.tolist() if plain[row]]
        if concerned and len({origins[row] for row in own.tolist()}) > 1:
            sets[tuple(sorted({origins[row] for row in concerned}))] += concerned
    return sets


def _repertoire(
    index: PeptideIndex,
    proteins: Proteins,
    posterior: Posterior,
    family: np.ndarray,
    peptides: PeptideErrors,
    clone_weight: np.ndarray,
) -> tuple[Repertoire, np.ndarray]:
    """Each distinct peptide is sighted once, in its strongest spectrum."""
    digest = index.digest
    sighting_of = np.full(posterior.spectra, -1)
    sighting_of[posterior.spectrum[peptides.row]] = np.arange(len(peptides.row))
    trust = ragged.at(1 - peptides.di_fdr, sighting_of, 0.0)[posterior.spectrum]
    rows = np.flatnonzero((family * trust > _PLAUSIBLE) & (posterior.origin >= 0) & (trust > 0.2))
    rows = rows[np.argsort(sighting_of[posterior.spectrum[rows]], kind="stable")]
    sighting, origin = sighting_of[posterior.spectrum[rows]], posterior.origin[rows]
    probability = family[rows] * trust[rows]

    clone_weight = clone_weight / clone_weight.mean()
    clones = np.diff(digest.protein_offsets).astype(float)
    if np.ptp(clone_weight) > 0:
        clones = summed_over_holders(digest, clone_weight, np.arange(len(clones)))
    lengths = np.searchsorted(_LENGTH_CLASSES, np.arange(256), side="right").astype(np.uint8)
    kind = lengths[digest.length] * 3 + np.minimum(digest.missed, 2)
    rate, high = _background_rates(kind, clones, index.role & TARGET > 0, origin, probability)
    background = np.minimum(-np.expm1(-rate[kind[origin]] * clones[origin]), _MAX_BACKGROUND)
    # From the spectra's prior to this model's, keeping each sighting's total.
    moved = probability * background / posterior.prior[rows]
    probability = (
        moved
        * (np.bincount(sighting, probability) / np.maximum(np.bincount(sighting, moved), 1e-300))[
            sighting
        ]
    )

    distinct, which = np.unique(origin, return_inverse=True)
    entry = np.full(len(kind), -1, np.int32)
    entry[distinct] = ragged.best_in_group(which, probability, len(distinct))
    seeds = distinct[probability[entry[distinct]] > 0.01]
    protein = _holders(index, seeds[np.argsort(clones[seeds], kind="stable")], len(proteins))
    offsets, peptide, start = peptides_of(proteins, protein, index.space, digest)
    present = float(np.clip(1.5 * high, 1e-7, 0.5))
    return Repertoire(
        offsets=offsets,
        peptide=peptide,
        start=start,
        log_prior=np.log(np.minimum(present / (1 - present) * clone_weight[protein], 1.0)),
        kind=kind,
        length=digest.length,
        entry=entry,
        covered=np.zeros(len(kind), np.int32),
        detection=_MAX_DETECTION * -np.expm1(-np.outer(rate / high, ABUNDANCES)),
        sighting_offsets=ragged.offsets_by(sighting, len(peptides.row)),
        entry_sighting=sighting,
        entry_peptide=origin,
        entry_probability=probability,
        entry_background=background,
    ), protein


def _background_rates(
    kind: np.ndarray, clones: np.ndarray, target: np.ndarray, origin: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, float]:
    """For each kind of peptide, the rate per clone that gives as many sightings as the run has.

    Also the rate of a well detectable kind: one that 85% of the sightings do not exceed.
    """
    kinds, steps = 3 * (len(_LENGTH_CLASSES) + 1), 128
    step = np.clip(4 * np.log2(clones.astype(np.float32)) + 32.5, 0, steps - 1).astype(np.int32)
    counts = np.bincount(kind * np.int32(steps) + step, target, kinds * steps).reshape(kinds, steps)
    sizes = 2.0 ** ((np.arange(steps) - 32) / 4)

    def solve(histogram: np.ndarray, wanted: float) -> float:
        wanted = min(wanted, 0.95 * histogram.sum())
        return float(
            np.exp(brentq(lambda r: histogram @ -np.expm1(-np.exp(r) * sizes) - wanted, -60, 20))
        )

    overall = solve(counts.sum(axis=0), seen.sum() + 1)
    expected = counts @ -np.expm1(-overall * sizes)
    # A rare kind, of which one sighting more or less would double the rate, stays near the rest.
    shrunk = expected * (np.bincount(kind[origin], seen, kinds) + 5) / (expected + 5)
    rates = np.full(kinds, overall)
    for k in np.flatnonzero(counts.any(axis=1)):
        rates[k] = solve(counts[k], shrunk[k])
    order = np.argsort(rates)
    return rates, rates[order[np.searchsorted(np.cumsum(shrunk[order]), 0.85 * shrunk.sum())]]


def _holders(index: PeptideIndex, origins: np.ndarray, proteins: int) -> np.ndarray:
    held, count = np.zeros(proteins, bool), 0
    for origin in origins:
        new = index.holders(origin)
        new = new[~held[new]][: MAX_CLONES - count]
        held[new], count = True, count + len(new)
        if count == MAX_CLONES:
            break
    return np.flatnonzero(held)
