"""The prior among a spectrum's rivals, from the rest of the sample (docs/method.md, "The listed peptide")."""

import numpy as np

from msequip_plugin.confidence.posterior import Posterior
from msequip_plugin.repertoire.likelihood import ABUNDANCES
from msequip_plugin.repertoire.sample import Sample
from msequip_plugin.runtime import ragged

_DRAWS = 200  # Evenly spaced, which gives a share within a few hundredths.
_FAINT = ABUNDANCES[0]  # A spectrum's greatest Λ counts as no less than the faintest molecule's.


def support(sample: Sample, posterior: Posterior) -> np.ndarray:
    """For each row, how readily the sample would show its base peptide p, judged by other peptides.

        Λ_p = E[λ_p / S] / E[1 / S],    S = f + Σ_q evidence_q λ_q,

    where S is the likelihood of the spectrum's identification: dividing by it takes that peptide's
    spectra out of the posterior. No draw lacks a molecule that is a sure peptide's only source. So in
    λ_p a molecule counts only as far as it explains more than one identification.

    A relative counts as its clone, since the posterior over generators has its own odds of each
    edit. The support is Λ over the greatest of its spectrum.
    """
    setup, sampled, null = sample.setup, sample.sampled, sample.setup.model.observed.null
    peptide = ragged.at(setup.number, posterior.origin, -1)
    rows = np.flatnonzero(peptide >= 0)
    asked, own = np.unique(peptide[rows], return_inverse=True)
    which = sample.identifications.of_spectrum[posterior.spectrum[rows]]
    which[which >= len(null)] = -1
    pairs, pair = np.unique(which << 32 | own, return_inverse=True)
    which, own = pairs >> 32, pairs & 0xFFFFFFFF
    evidence, holds = setup.by_base("evidence")[:, asked], setup.holds()[:, asked]
    detectability, background = 1 / sampled.rarity[asked], sampled.background[asked]

    bounds = ragged.offsets_of(sampled.draws.molecules)
    weighted, weights = np.zeros(len(pairs)), np.zeros(len(null) + 1)
    for draw in ragged.evenly_spaced(len(bounds) - 1, _DRAWS):
        molecules = slice(bounds[draw], bounds[draw + 1])
        held = holds[sampled.draws.clone[molecules]]
        abundance = ABUNDANCES[sampled.draws.level[molecules]]
        weight = 1 / (null + evidence @ (detectability * (abundance @ held + background)))
        explains = abundance * (held @ (detectability * (weight @ evidence)))
        intensity = detectability * (abundance * np.clip(explains - 1, 0, 1) @ held + background)
        weight = np.append(weight, 1.0)
        weighted += intensity[own] * weight[which]
        weights += weight
    mean = np.zeros(len(peptide))
    mean[rows] = (weighted / weights[which])[pair]
    greatest = ragged.max_in_group(posterior.spectrum, mean, posterior.spectra)
    return mean / np.maximum(greatest[posterior.spectrum], _FAINT)
