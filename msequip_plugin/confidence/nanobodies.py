"""Groups of proteins that the evidence cannot separate, and the probability that each is present."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msequip_plugin.confidence.clone_scores import cover, relative_ratio, sighted
from msequip_plugin.confidence.clones import Clones, Vacancy
from msequip_plugin.confidence.regions import Regions
from msequip_plugin.inputs.fasta import Proteins

_MIN_PROBABILITY = 0.02  # Of a rival group worth a row of its own.
_SEPARATES = 0.02  # A peptide less likely than this separates no proteins.
_NEGLIGIBLE = 1e-3  # A member this much less likely than the group's best is no member.
_STRAY = 0.002  # The chance that a true peptide comes from no listed protein.
_SHARES = np.linspace(0.001, 0.9, 900)
_SHARE_PRIOR = 9.0  # Beta(1, 9): a tenth of the expressed clones unlisted, give or take as much.


@dataclass(frozen=True)
class Group:
    proteins: np.ndarray  #: Likeliest first.
    probability: float  #: That at least one of them is present.
    unlisted_probability: float  #: That a relative missing from the FASTA gave their evidence.
    peptides: np.ndarray  #: The first one's sighted peptides, as positions in the digest.
    starts: np.ndarray  #: Of those, in its sequence.
    distinctive: np.ndarray  #: Whether each is explained by no other chosen clone.


class _Part(NamedTuple):
    """The contenders for a vacancy that would explain the same peptides."""

    rows: np.ndarray  #: In the vacancy.
    peptides: np.ndarray
    starts: np.ndarray
    distinctive: np.ndarray
    seen: np.ndarray  #: The chance that each distinctive peptide is truly there.


def protein_groups(
    clones: Clones,
    proteins: Proteins,
    regions: Regions,
    unseen: dict[int, float],
    with_relatives: bool,
) -> tuple[list[Group], float | None]:
    """The groups, likeliest first, and the estimated share of expressed clones that are unlisted.

    Only a repertoire is taken to have unlisted relatives: with one residue changed, an ordinary
    protein is still itself. `unseen` is each peptide's chance of being an isobaric variant.
    """
    is_repertoire = regions.is_repertoire
    with_relatives &= is_repertoire
    lengths = np.diff(proteins.offsets)[clones.protein]
    ratios, splits = np.zeros(len(clones.vacancies)), []
    for number, vacancy in enumerate(clones.vacancies):
        first = vacancy.clones[0]
        cover(clones.repertoire, first, -vacancy.filled)
        if with_relatives and (cdrs := regions.cdrs(int(clones.protein[first]))):
            ratios[number] = relative_ratio(clones.repertoire, first, lengths[first], cdrs[2])
        splits.append(_split(clones, vacancy))
        cover(clones.repertoire, first, int(vacancy.filled))
    listed = np.array([np.logaddexp.reduce(vacancy.log_odds) for vacancy in clones.vacancies])
    share, cautious = _unlisted_share(ratios[(listed > 3) & (ratios > 0)])

    found = []
    for vacancy, parts, total, ratio in zip(clones.vacancies, splits, listed, ratios, strict=True):
        odds = ratio * cautious / (1 - cautious)
        normaliser = np.logaddexp(0, total + np.log1p(odds))
        chance = np.exp(vacancy.log_odds - normaliser)
        for part in parts:
            own = chance[part.rows].sum()
            unlisted = odds * np.exp(total - normaliser)
            if not regions.cdrs(int(clones.protein[vacancy.clones[0]])):
                present = 1 - _absence(clones, part, parts, chance)
            else:
                distinctive = part.peptides[part.distinctive].tolist()
                variant = max(unseen.get(origin, 0.0) for origin in distinctive)
                present, unlisted = own * (1 - variant), unlisted + own * variant
            members = clones.protein[vacancy.clones[part.rows]]
            found.append((present, members, chance[part.rows] / own, unlisted, part))

    groups, placed = [], np.zeros(len(proteins), bool)
    for present, members, shares, unlisted, part in sorted(found, key=lambda group: -group[0]):
        if not placed[members[0]]:
            new = ~placed[members]
            probability = float(np.clip(present * shares[new].sum(), 0, 1))
            groups.append(Group(members[new], probability, float(unlisted), *part[1:4]))
            placed[members] = True
    return sorted(groups, key=lambda group: -group.probability), share if with_relatives else None


def _absence(clones: Clones, part: _Part, parts: list[_Part], chance: np.ndarray) -> float:
    """The chance that no member is present, where every true peptide has a listed protein.

    Whoever else fills the vacancy, the sightings left to the background must then be false, or
    come from other holders.
    """
    r = clones.repertoire
    peptides, first = np.unique(part.peptides[part.distinctive], return_index=True)
    entry = r.entry[peptides]
    inside = np.minimum(len(part.rows) / clones.holders[peptides], 1 - _STRAY)
    otherwise = 1 - part.seen[first] * inside
    absent, rest = 0.0, 1 - chance[part.rows].sum()
    for rival in parts:
        if rival is not part:
            left = ~np.isin(r.entry_sighting[entry], r.entry_sighting[r.entry[rival.peptides]])
            absent += chance[rival.rows].sum() * otherwise[left].prod()
            rest -= chance[rival.rows].sum()
    return absent + max(rest, 0.0) * otherwise.prod()


def _split(clones: Clones, vacancy: Vacancy) -> list[_Part]:
    """A vacancy's contenders, grouped by the peptides that nobody else explains."""
    r = clones.repertoire
    share = np.exp(vacancy.log_odds - np.logaddexp.reduce(vacancy.log_odds))
    groups: dict[bytes, list[int]] = {}
    details: dict[bytes, tuple[np.ndarray, ...]] = {}
    for row in np.flatnonzero(share >= _NEGLIGIBLE * share[0]).tolist():
        pieces = slice(r.offsets[vacancy.clones[row]], r.offsets[vacancy.clones[row] + 1])
        peptides, entry = r.peptide[pieces], r.entry[r.peptide[pieces]]
        shown = (entry >= 0) & (r.entry_probability[entry] >= _SEPARATES)
        distinctive = r.covered[peptides[shown]] == 0
        key = np.unique(peptides[shown][distinctive]).tobytes()
        groups.setdefault(key, []).append(row)
        if key not in details:
            seen = sighted(r, peptides[shown][distinctive])
            details[key] = (peptides[shown], r.start[pieces][shown], distinctive, seen)
    return [
        _Part(np.array(rows), *details[key])
        for key, rows in groups.items()
        if key and (rows[0] == 0 or share[rows].sum() >= _MIN_PROBABILITY)
    ]


def _unlisted_share(ratios: np.ndarray) -> tuple[float, float]:
    """The mixing weight of unlisted relatives: its posterior mean, and its upper quartile.

    A relative that differs only where other clones cover it leaves no trace, so the weight is
    weakly known. Probabilities use the quartile.
    """
    logs = np.log1p(np.outer(_SHARES, ratios - 1)).sum(axis=1)
    logs += (_SHARE_PRIOR - 1) * np.log1p(-_SHARES)
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    return float(weights @ _SHARES), float(_SHARES[np.searchsorted(np.cumsum(weights), 0.75)])
