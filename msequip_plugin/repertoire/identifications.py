"""What the spectra say before any clone is inferred (docs/method.md, "The likelihood").

Each distinct peptide counts once, by its strongest spectrum, as one *identification*.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.peptides import LETTER
from msequip_plugin.confidence.likely import Likely
from msequip_plugin.confidence.peptides import PeptideErrors
from msequip_plugin.runtime import ragged

LIKELY = 0.5  #: More likely right than wrong.
#: Bounds on the work. A candidate below the first is left out, and so is an identification whose
#: candidates together are below the second: most of a run's spectra are random matches.
PLAUSIBLE, _TRUSTED = 1e-4, 0.2


class Matches(NamedTuple):
    likely: Likely
    peptides: PeptideErrors
    run: np.ndarray  #: Of each spectrum.
    random: np.ndarray  #: Each spectrum's chance that all its matches, edits included, are random.
    clone_prior: np.ndarray  #: What the counts of clones have added to each likely row's weight.


class Identifications(NamedTuple):
    of_spectrum: np.ndarray  #: Or -1.
    #: A row for each candidate: its `identification`, its `row` in the posterior, the `base` peptide
    #: in the digest that it is or comes from, and its `probability`. `evidence` is that without the
    #: counts of clones, and `odds` is the prior's against the base. `is_relative` marks a changed one.
    candidates: pd.DataFrame
    size: int


def identify(matches: Matches) -> Identifications:
    posterior, relatives = matches.likely.posterior, matches.likely.relatives
    of_spectrum, spectra, trust = _strongest_spectra(matches)
    table = pd.DataFrame(
        {
            "row": np.arange(len(posterior.spectrum)),
            "base": posterior.origin,
            "probability": posterior.probability.copy(),
            "is_relative": False,
            "odds": 1.0,
            "rate": 0.0,
        }
    )
    if relatives:
        as_relative = table.iloc[relatives.row].assign(
            base=relatives.parent,
            probability=relatives.probability(posterior),
            is_relative=True,
            odds=relatives.odds,
            rate=relatives.rate,
        )
        table.loc[relatives.row, "probability"] *= 1 - relatives.share
        table = pd.concat([table, as_relative])
    spectrum = posterior.spectrum[table["row"]]
    table["identification"] = of_spectrum[spectrum]
    table = table[ragged.at(spectra, of_spectrum[spectrum], -1) == spectrum]
    table = table.assign(probability=table["probability"] * trust[table["identification"]])
    table = table[(table["probability"] > PLAUSIBLE) & (table["base"] >= 0)]
    table = table.assign(evidence=table["probability"] / matches.clone_prior[table["row"]])
    return Identifications(of_spectrum, table.reset_index(drop=True), len(spectra))


def _strongest_spectra(matches: Matches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each spectrum's identification; each one's spectrum; and the chance that it is not random."""
    posterior, peptides = matches.likely.posterior, matches.peptides
    row, random = posterior.best(), matches.random.copy()
    random[posterior.spectrum[peptides.row]] = peptides.di_fdr
    key = ragged.at(posterior.peptides.keys(LETTER), row, 0)
    if (relatives := matches.likely.relatives) and (found := matches.likely.recovered):
        row[found.spectrum], key[found.spectrum] = relatives.row[found.relative], found.key
        random[found.spectrum] = matches.random[found.spectrum]
    matched = np.flatnonzero((row >= 0) & (1 - random > _TRUSTED))
    distinct, which = np.unique(key[matched], return_inverse=True)
    strength = posterior.evidence.log_bf[row[matched]]
    spectra = matched[ragged.best_in_group(which, strength, len(distinct))]
    of_spectrum = np.full(posterior.spectra, -1)
    of_spectrum[matched] = which
    return of_spectrum, spectra, 1 - random[spectra]
