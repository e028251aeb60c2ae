"""Groups of proteins that the evidence cannot separate, and the probability that each is present."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from msequip_plugin.confidence.clone_scores import cover, relative_ratio
from msequip_plugin.confidence.clones import Clones, Vacancy
from msequip_plugin.inputs.fasta import Proteins

MAX_VHH_LENGTH = 400

_MIN_PROBABILITY = 0.02  # Of a rival group worth a row of its own.
_SEPARATES = 0.02  # A peptide less likely than this separates no proteins.
_NEGLIGIBLE = 1e-3  # A member this much less likely than the group's best is no member.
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


def protein_groups(
    clones: Clones, proteins: Proteins, is_repertoire: bool, unseen: dict[int, float]
) -> tuple[list[Group], float | None]:
    """The groups, likeliest first, and the estimated share of expressed clones that are unlisted.

    Only a repertoire is taken to have unlisted relatives: with one residue changed, an ordinary
    protein is still itself. `unseen` is each peptide's chance of being an isobaric variant.
    """
    lengths = np.diff(proteins.offsets)[clones.protein]
    ratios, parts = np.zeros(len(clones.vacancies)), []
    for number, vacancy in enumerate(clones.vacancies):
        first = vacancy.clones[0]
        cover(clones.repertoire, first, -vacancy.filled)
        if is_repertoire and lengths[first] <= MAX_VHH_LENGTH:
            ratios[number] = relative_ratio(clones.repertoire, first, lengths[first])
        parts.append(_split(clones, vacancy))
        cover(clones.repertoire, first, int(vacancy.filled))
    listed = np.array([logsumexp(vacancy.log_odds) for vacancy in clones.vacancies])
    share = _unlisted_share(ratios[(listed > 3) & (ratios > 0)]) if is_repertoire else 0.0

    found = []
    for vacancy, own, total, ratio in zip(clones.vacancies, parts, listed, ratios, strict=True):
        odds = ratio * share / (1 - share)
        normaliser = np.logaddexp(0, total + np.log1p(odds))
        chance = np.exp(vacancy.log_odds - normaliser)
        unlisted = float(odds * np.exp(total - normaliser))
        for rows, (peptides, starts, distinctive) in own:
            variant = max(
                (unseen.get(origin, 0.0) for origin in peptides[distinctive]), default=0.0
            )
            kept = 1 - variant * is_repertoire
            members = clones.protein[vacancy.clones[rows]]
            either = unlisted + (1 - kept) * chance[rows].sum()
            found.append((members, kept * chance[rows], either, peptides, starts, distinctive))

    groups, placed = [], np.zeros(len(proteins), bool)
    for members, chance, *rest in sorted(found, key=lambda group: -group[1].sum()):
        if not placed[members[0]]:
            new = ~placed[members]
            groups.append(Group(members[new], min(float(chance[new].sum()), 1.0), *rest))
            placed[members] = True
    return sorted(groups, key=lambda group: -group.probability), share if is_repertoire else None


def _split(clones: Clones, vacancy: Vacancy) -> list[tuple[np.ndarray, tuple[np.ndarray, ...]]]:
    """A vacancy's contenders, grouped by the peptides that nobody else explains."""
    r = clones.repertoire
    share = np.exp(vacancy.log_odds - logsumexp(vacancy.log_odds))
    groups: dict[bytes, list[int]] = {}
    details = {}
    for row in np.flatnonzero(share >= _NEGLIGIBLE * share[0]).tolist():
        pieces = slice(r.offsets[vacancy.clones[row]], r.offsets[vacancy.clones[row] + 1])
        peptides, entry = r.peptide[pieces], r.entry[r.peptide[pieces]]
        sighted = (entry >= 0) & (r.entry_probability[entry] >= _SEPARATES)
        distinctive = r.covered[peptides[sighted]] == 0
        key = np.unique(peptides[sighted][distinctive]).tobytes()
        groups.setdefault(key, []).append(row)
        details.setdefault(key, (peptides[sighted], r.start[pieces][sighted], distinctive))
    return [
        (np.array(rows), details[key])
        for key, rows in groups.items()
        if key and (rows[0] == 0 or share[rows].sum() >= _MIN_PROBABILITY)
    ]


def _unlisted_share(ratios: np.ndarray) -> float:
    """The posterior mean of the mixing weight between listed clones and their unlisted relatives."""
    logs = np.log1p(np.outer(_SHARES, ratios - 1)).sum(axis=1) + (_SHARE_PRIOR - 1) * np.log1p(
        -_SHARES
    )
    return float(np.exp(logs - logsumexp(logs)) @ _SHARES)
