"""The sampler against exact enumeration, written from docs/method.md on strings."""

from collections import Counter
from itertools import combinations_with_replacement, product
from math import factorial
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import log_expit, log_softmax

from msequip_plugin.chemistry.masses import ONE_BASE_AWAY, RESIDUES
from msequip_plugin.repertoire import chains, parameters
from msequip_plugin.repertoire.changes import NEW_CDR3, substitution_chances
from msequip_plugin.repertoire.clones import Differences
from msequip_plugin.repertoire.draws import Draws
from msequip_plugin.repertoire.likelihood import (
    ABUNDANCES,
    FINDABLE,
    MAX_CHANGES,
    Model,
    Observed,
    Priors,
    Shown,
)
from msequip_plugin.repertoire.lineages import Digests, Sequences
from msequip_plugin.repertoire.proposals import Proposals
from msequip_plugin.repertoire.sampler import Chain
from msequip_plugin.runtime import ragged

# Of different lengths, as a clone holds each peptide once.
WINDOWS, CDR3, LENGTH = ((0, 2), (1, 4), (0, 4)), (3, 4), 4
MUTATES = {"A": "G", "G": "S", "S": "A"}  # Each residue has one substitution.
SLOTS = 3  # The sampler then draws from the posterior given at most so many molecules.
# The least effort of a job this small.
CHAINS, DRAWS = chains._CHAINS, chains._LEAST_STRETCHES * chains._ROUNDS[1] * chains._MOST_SWEEPS


class Toy(NamedTuple):
    clones: list
    lineage: np.ndarray
    nearest: list
    detectability: dict  #: By peptide. The candidates come first.
    candidates: list
    evidence: np.ndarray  #: (identifications, candidates).
    null: np.ndarray
    priors: Priors


def toy(seed, size, levels, sizes):
    rng = np.random.default_rng(seed)
    clones = ["".join(one) for one in rng.permutation(list(product("AGS", repeat=LENGTH)))[:size]]
    lineage = np.arange(size) % 3
    nearest = [(one + 3) % size if one % 2 else one for one in range(size)]
    listed = list(dict.fromkeys(clone[a:b] for clone in clones for a, b in WINDOWS))
    recovered = [clones[0][:3] + MUTATES[clones[0][3]], MUTATES[clones[1][0]] + clones[1][1:]]
    candidates = list(dict.fromkeys([*recovered, *rng.permutation(listed)[:6].tolist()]))
    detectability = {one: rng.uniform(0.2, 1.5) for one in candidates + listed}
    evidence = rng.uniform(0.1, 1, (4, len(candidates))) * (rng.random((4, len(candidates))) < 0.4)
    weight = rng.uniform(0.3, 1, size)
    priors = Priors(
        first=rng.uniform(0.1, 0.6, 3),
        further=rng.uniform(0.1, 0.4, 3),
        share=weight / np.bincount(lineage, weight)[lineage],
        level=np.array([np.bincount(levels, minlength=len(ABUNDANCES)) / len(levels)]),
        size=np.array([np.pad(sizes, (0, MAX_CHANGES + 1 - len(sizes)))]),
        background=rng.choice([0.0, 0.05], len(detectability)),
    )
    null = rng.choice([0.002, 0.05], 4)
    return Toy(clones, lineage, nearest, detectability, candidates, evidence, null, priors)


def differences(toy, clone):
    pairs = enumerate(zip(toy.clones[clone], toy.clones[toy.nearest[clone]], strict=True))
    return [(at, theirs) for at, (own, theirs) in pairs if own != theirs]


def changes_of(toy, clone):
    """Each change, with its prior."""
    apart = differences(toy, clone)
    reverting = 0.2 * (len(apart) > 1)
    chances = Counter({"new CDR3": 0.1})
    for at, residue in enumerate(toy.clones[clone]):
        chances[at, MUTATES[residue]] += (0.9 - reverting) / LENGTH
    for change in apart * (len(apart) > 1):
        chances[change] += reverting / len(apart)
    return chances


def molecules_of(toy):
    """Each possible molecule's clone, changes, prior, amount of every peptide, and own factor."""
    for clone, sequence in enumerate(toy.clones):
        chances = changes_of(toy, clone)
        for size, level in product(*map(np.flatnonzero, (toy.priors.size[0], toy.priors.level[0]))):
            for changes in combinations_with_replacement(chances, size):
                orders = factorial(size) / np.prod(list(map(factorial, Counter(changes).values())))
                prior = (
                    orders * np.prod([chances[one] for one in changes]) * toy.priors.share[clone]
                )
                prior *= toy.priors.size[0, size] * toy.priors.level[0, level]
                amounts, factor = dict.fromkeys(toy.detectability, 0.0), 1.0
                for start, stop in WINDOWS:
                    if "new CDR3" in changes and stop > CDR3[0]:
                        continue
                    inside = {
                        one for one in changes if one != "new CDR3" and start <= one[0] < stop
                    }
                    letters = [dict(inside).get(at, sequence[at]) for at in range(start, stop)]
                    if not inside or (len(inside) == 1 and "".join(letters) in toy.candidates):
                        amounts["".join(letters)] += ABUNDANCES[level]
                    else:
                        intensity = toy.detectability[sequence[start:stop]] * ABUNDANCES[level]
                        factor *= 1 - FINDABLE + FINDABLE / (1 + intensity)
                yield clone, changes, prior * factor, list(amounts.values())


def enumerated(toy):
    """The probabilities of each sequence, of each clone with any changes, and of each lineage."""
    clone, changes, weight, amounts = zip(*molecules_of(toy), strict=True)
    clone, is_exact = np.array(clone), np.array([not own for own in changes])
    weight, amounts, priors = np.array(weight), np.array(amounts), toy.priors
    answers, total = np.zeros(2 * len(toy.clones) + 3), 0.0
    for count in range(SLOTS + 1):
        sets = np.array(list(combinations_with_replacement(range(len(clone)), count)), int)
        intensity = (amounts[sets].sum(axis=1) + priors.background) * list(
            toy.detectability.values()
        )
        explained = toy.null + intensity[:, : len(toy.candidates)] @ toy.evidence.T
        joint = explained.prod(axis=1) / (1 + intensity).prod(axis=1) * weight[sets].prod(axis=1)
        for later in range(1, count):  # Equal molecules have fewer orders.
            joint /= 1 + (sets[:, :later] == sets[:, [later]]).sum(axis=1)
        members = (toy.lineage[clone[sets]][:, :, None] == np.arange(3)).sum(axis=1)
        by_lineage = (
            priors.first * priors.further ** (members - 1.0) * np.array([1, 1, 2, 6])[members]
        )
        joint *= np.where(members > 0, by_lineage, 1.0).prod(axis=1)
        holds = clone[sets][:, :, None] == np.arange(len(toy.clones))
        exactly = holds & is_exact[sets][:, :, None]
        answers += joint @ np.hstack([exactly.any(axis=1), holds.any(axis=1), members > 0])
        total += joint.sum()
    return answers / total


def model_of(toy):
    number, size = {one: at for at, one in enumerate(toy.detectability)}, len(toy.clones)
    detectability = np.array(list(toy.detectability.values()))
    pieces = [[(number[clone[a:b]], a) for a, b in WINDOWS] for clone in toy.clones]
    apart = [[(at, RESIDUES.index(new)) for at, new in differences(toy, c)] for c in range(size)]
    shown = [
        [
            (at, RESIDUES.index(new), number[edited])
            for at, new in product(range(len(base)), "AGS")
            if (edited := base[:at] + new + base[at + 1 :]) != base and edited in toy.candidates
        ]
        for base in number
    ]

    def flat(rows, *types):
        columns = np.array([one for row in rows for one in row]).T
        offsets = ragged.offsets_of(np.array(list(map(len, rows))))
        return offsets, *(own.astype(kind) for own, kind in zip(columns, types, strict=True))

    weights = csr_array(toy.evidence.T * detectability[: len(toy.candidates), None])
    substitution = np.zeros((NEW_CDR3, NEW_CDR3))
    for old, new in MUTATES.items():
        substitution[RESIDUES.index(old), RESIDUES.index(new)] = 1.0
    residues = np.array([RESIDUES.index(one) for one in "".join(toy.clones)], np.uint8)
    return Model(
        sequences=Sequences(residues, LENGTH * np.arange(size + 1), np.tile(CDR3, (size, 1))),
        digests=Digests(*flat(pieces, np.int32, np.int32)),
        differences=Differences(*flat(apart, np.int32, np.uint8)),
        lineage=toy.lineage,
        kind=np.zeros(size, np.int64),
        length=np.array(list(map(len, number)), np.uint8),
        rarity=1 / detectability,
        observed=Observed(weights.indptr.astype(np.int64), weights.indices, weights.data, toy.null),
        shown=Shown(*flat(shown, *[np.int32] * 3), np.arange(sum(map(len, shown)) + 1.0) ** 2),
        removed=np.array([1] * NEW_CDR3 + [0]),
        rate=np.zeros(NEW_CDR3 + 1),
        substitution=substitution,
    )


def sampled(toy, seed):
    model, size = model_of(toy), len(toy.clones)
    explains = csr_array(np.random.default_rng(seed).random((2, size)))
    proposals = Proposals.of(model, explains, toy.priors.share)
    seeds = np.random.SeedSequence(seed).spawn(CHAINS)
    parts = [Chain(one, SLOTS).run(model, toy.priors, proposals, DRAWS)[0] for one in seeds]
    draws = Draws.joined(parts)
    exactly = draws.frequency(np.where(draws.size == 0, draws.clone, -1), size)
    lineages = draws.frequency(toy.lineage[draws.clone], 3)
    return np.concatenate([exactly, draws.frequency(draws.clone, size), lineages])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("size", "levels", "sizes"),
    [(12, [2, 3, 3, 4, 5], [1.0]), (12, [3], [0.6, 0.4]), (4, [4], [0.4, 0.3, 0.3])],
    ids=["listed", "one change", "two changes"],
)
def test_every_probability_is_that_of_exact_enumeration(seed, size, levels, sizes):
    own = toy(seed, size, levels, sizes)
    exact = enumerated(own)
    assert np.ptp(exact) > 0.3
    assert sampled(own, seed) == pytest.approx(exact, abs=0.02)


def test_substitutions_follow_the_genetic_code():
    chances = substitution_chances()[RESIDUES.index("D")]
    near = [RESIDUES.index(one) for one in set(ONE_BASE_AWAY["D"])]
    assert (chances.sum(), chances[RESIDUES.index("D")]) == pytest.approx((1, 0))
    assert chances[near].sum() == pytest.approx(0.9 + 0.1 * len(near) / 19)


def converged(step, prior):
    value = prior[0]
    for _ in range(50):
        value = step(value)
    return value


def mode(log_likelihood, prior):
    def cost(value):
        return (((value - prior[0]) / prior[1]) ** 2).sum() / 2 - log_likelihood(value)

    return minimize(cost, prior[0], method="Nelder-Mead", tol=1e-9).x


def test_the_steps_of_em_reach_the_posteriors_mode(rng):
    design, prior = np.column_stack([np.ones(300), rng.normal(1, 1, 300)]), parameters._PRESENCE
    hits = rng.binomial(5, 1 / (1 + np.exp(2 - design[:, 1])))
    fitted = converged(
        lambda x: parameters._logistic(x, design, hits, np.full(300, 5), prior), prior
    )
    best = mode(lambda x: hits @ log_expit(design @ x) + (5 - hits) @ log_expit(-design @ x), prior)
    assert fitted == pytest.approx(best, abs=1e-4)

    logs, prior = np.log(ABUNDANCES), parameters._LEVEL
    counts = rng.poisson(100 * np.exp(-((logs - 1) ** 2) / 4))
    fitted = converged(lambda x: parameters._fit_level(x, counts), prior)
    best = mode(lambda x: counts @ log_softmax(x[0] * logs + x[1] * logs**2), prior)
    assert fitted == pytest.approx(best, abs=1e-4)


def test_disagreement_is_the_standard_error_between_chains():
    model, none = model_of(toy(0, 12, [3], [1.0])), np.zeros(0, np.int32)

    def chain(share):
        molecules = (np.arange(100) < 100 * share).astype(np.int64)
        zeros = np.zeros(molecules.sum(), np.int32)
        return Draws(molecules, zeros, zeros, zeros, none, none)

    shares = [0.5, 0.7, 0.8, 1.0]
    found = chains.disagreement(model, list(map(chain, shares)))
    assert found == pytest.approx(np.std(shares, ddof=1) / 2)
