"""The prior among a spectrum's rivals, from the rest of the sample (docs/method.md, "The listed peptide")."""

import numpy as np
from scipy.sparse import csr_array

from msequip_plugin.confidence.posterior import Posterior
from msequip_plugin.repertoire.likelihood import ABUNDANCES
from msequip_plugin.repertoire.sample import Sample
from msequip_plugin.runtime import ragged

_DRAWS = 200  # Evenly spaced, which gives a share within a few hundredths.


def support(sample: Sample, posterior: Posterior) -> np.ndarray:
    """For each row, how readily the sample would show its base peptide p, judged by other peptides.

        Λ_p = E[λ_p / S] / E[1 / S],    S = f + Σ_q evidence_q λ_q,

    where S is the likelihood of the spectrum's identification: dividing by it takes that peptide's
    spectra out of the posterior. A relative counts here as its clone, since the posterior over
    generators has its own odds of each edit. The support is Λ / (1 + Λ), over the greatest of
    its spectrum.
    """
    setup, null = sample.setup, sample.setup.model.observed.null
    peptide = ragged.at(setup.number, posterior.origin, -1)
    rows = np.flatnonzero(peptide >= 0)
    which = sample.identifications.of_spectrum[posterior.spectrum[rows]]
    which = np.where((which < 0) | (which >= len(null)), len(null), which)
    pairs, pair = np.unique(which << 32 | peptide[rows], return_inverse=True)
    which = pairs >> 32
    asked, own = np.unique(pairs & 0xFFFFFFFF, return_inverse=True)
    candidates = setup.candidates[setup.number[setup.candidates["base"]] >= 0]
    cells = candidates["identification"], setup.number[candidates["base"]]
    shape = len(null), len(setup.model.rarity)
    evidence = csr_array((candidates["evidence"], cells), shape)[:, asked]

    amounts, background = _amounts(sample, asked), sample.sampled.background[asked]
    rarity = sample.sampled.rarity[asked]
    weighted, weights = np.zeros(len(pairs)), np.zeros(len(null) + 1)
    for draw in range(amounts.shape[0]):
        intensity = (amounts[[draw]].toarray()[0] + background) / rarity
        weight = np.append(1 / (null + evidence @ intensity), 1.0)
        weighted += intensity[own] * weight[which]
        weights += weight
    mean = (weighted / weights[which])[pair]
    chance = np.zeros(len(peptide))
    chance[rows] = mean / (1 + mean)
    greatest = ragged.max_in_group(posterior.spectrum, chance, posterior.spectra)
    return chance / np.maximum(greatest[posterior.spectrum], np.finfo(float).tiny)


def _amounts(sample: Sample, peptides: np.ndarray) -> csr_array:
    """(some draws, peptides): the abundance of the molecules whose clone holds each."""
    model, draws = sample.setup.model, sample.sampled.draws
    offsets, peptide, _ = model.digests
    holds = csr_array(
        (np.ones(len(peptide)), peptide, offsets), (len(offsets) - 1, len(model.rarity))
    )
    some = ragged.evenly_spaced(len(draws.molecules), _DRAWS)
    offsets, clone, level = ragged.take(
        ragged.offsets_of(draws.molecules), some, draws.clone, draws.level
    )
    return (
        csr_array((ABUNDANCES[level], clone, offsets), (len(some), holds.shape[0]))
        @ holds[:, peptides]
    )
