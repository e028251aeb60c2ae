"""Fitting the parameters, and drawing until the chains agree (docs/method.md, "Sampling")."""

from operator import methodcaller
from typing import NamedTuple

import numpy as np

from msequip_plugin.repertoire.clones import Clones
from msequip_plugin.repertoire.draws import Draws
from msequip_plugin.repertoire.likelihood import Model
from msequip_plugin.repertoire.parameters import Covariates, Parameters
from msequip_plugin.repertoire.proposals import Proposals, explainers
from msequip_plugin.repertoire.sampler import Chain
from msequip_plugin.repertoire.setup import Setup
from msequip_plugin.runtime.log_replay import recorded_logger
from msequip_plugin.runtime.parallel import thread_map

logger = recorded_logger(__name__)

#: The chains agree if a probability's standard error between them is at most this, as a root mean
#: square over the sequences and lineages that are likelier present than not.
AGREED = 0.06

# The effort, which decides only how much a seed moves the answers. docs/validation.md measures that.
_CHAINS = 4
# A round is some sweeps of each chain and a step of EM. A small sample has more sweeps in each, as
# far as it visits no more peptides than _CHEAP.
_LEAST_SWEEPS, _MOST_SWEEPS, _CHEAP = 5, 500, 40_000
_FIRST_ROUNDS = 4  # In which the listed clones are found.
# The further rounds that are discarded, and those of a stretch. Changes that show nowhere settle slowly.
_ROUNDS, _ROUNDS_WITHOUT_RELATIVES = (15, 20), (2, 10)
_LEAST_STRETCHES, _MOST_STRETCHES = 2, 8
_SLOTS_PER_MOLECULE, _SPARE_SLOTS = 2, 24


class Sampled(NamedTuple):
    draws: Draws
    unlisted: np.ndarray  #: The mean of u, for each kind.
    rarity: np.ndarray  #: Of each peptide, as last fitted. So is the next.
    background: np.ndarray
    disagreement: float  #: As for AGREED.


def sample(setup: Setup, clones: Clones, with_relatives: bool, seed: int) -> Sampled:
    chains = _Chains(setup, Covariates(clones, with_relatives), seed)
    can_change = chains.covariates.can_change
    discarded, stretch = _ROUNDS if can_change[clones.kind].any() else _ROUNDS_WITHOUT_RELATIVES
    for _ in range(_FIRST_ROUNDS):
        chains.round()
    chance = setup.candidates["probability"]
    recovered = chance @ setup.candidates["is_relative"] / (chance.sum() + 1)
    chains.parameters = chains.parameters.with_relatives(recovered)
    chains.renew_proposals()
    for _ in range(discarded):
        chains.round()
    kept, unlisted = [], []
    for stretches in [_LEAST_STRETCHES] + [1] * (_MOST_STRETCHES - _LEAST_STRETCHES):
        for _ in range(stretches * stretch):
            kept.append(chains.round())
            unlisted.append(chains.parameters.unlisted * can_change)
        by_chain = [Draws.joined(own) for own in zip(*kept, strict=True)]
        if (apart := disagreement(setup.model, by_chain)) <= AGREED:
            break
    else:
        logger.warning(
            "The probabilities of lineages and sequences are uncertain by about %.2f, as the "
            "sampler's chains still disagree. Trust those that another seed gives too.",
            apart,
        )
    background = setup.commonness @ chains.parameters.background
    rarity = chains.parameters.model(setup).rarity
    return Sampled(Draws.joined(by_chain), np.mean(unlisted, axis=0), rarity, background, apart)


class _Chains:
    """They share the parameters and nothing else."""

    def __init__(self, setup: Setup, covariates: Covariates, seed: int) -> None:
        self.setup, self.covariates, self.parameters = setup, covariates, Parameters.start()
        seeds, slots = np.random.SeedSequence(seed).spawn(_CHAINS), len(setup.model.observed.null)
        self._chains = [Chain(own, slots + _SPARE_SLOTS) for own in seeds]
        self._sweeps = _LEAST_SWEEPS
        self._explains = explainers(setup)
        self.renew_proposals()

    def renew_proposals(self) -> None:
        weight = np.exp(self.covariates.of_clone @ self.parameters.weight)
        self._proposals = Proposals.of(self.setup.model, self._explains, weight)

    def round(self) -> list[Draws]:
        """Some draws of each chain, and a step of EM on them all."""
        model = self.parameters.model(self.setup)
        priors = self.parameters.priors(self.covariates, self.setup.commonness)
        run = methodcaller("run", model, priors, self._proposals, self._sweeps)
        ran = list(thread_map(run, self._chains))
        parts, totals = [draws for draws, _ in ran], [totals for _, totals in ran]
        draws = Draws.joined(parts)
        self.parameters = self.parameters.refitted(
            self.setup, self.covariates, model, priors, draws, totals
        )
        slots = _SLOTS_PER_MOLECULE * int(draws.molecules.max()) + _SPARE_SLOTS
        for chain in self._chains:
            chain.make_room(slots)
        visited = slots + np.diff(model.digests.offsets)[draws.clone].sum() / len(draws.molecules)
        self._sweeps = int(np.clip(_CHEAP / visited, _LEAST_SWEEPS, _MOST_SWEEPS))
        return parts


def disagreement(model: Model, chains: list[Draws]) -> float:
    """sqrt(mean of variance between chains / chains), over what is likelier present than not."""
    frequencies = np.array(
        [
            np.append(
                own.frequency(own.unchanged(), len(model.lineage)),
                own.frequency(model.lineage[own.clone], len(model.lineage)),
            )
            for own in chains
        ]
    )
    likely = frequencies[:, frequencies.mean(axis=0) >= 0.5]
    return float(np.sqrt(likely.var(axis=0, ddof=1).sum() / max(likely.size, 1)))
