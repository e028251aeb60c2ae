"""Refit the predictors and default hyperparameters that ship with the package.

Usage: python scripts/fit_bundled.py TRAINING_FOLDER

The folder holds qehfx_spectra.parquet and the .plabel files. Hyperparameters describe predictions
for peptides that the network has not seen, so they come from a second network that is trained
without a quarter of the peptides.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from training_data import TOLERANCE_PPM, joined, read_full_spectra, read_ion_tables

from msequip_plugin.candidates.peptides import LETTER, Peptides
from msequip_plugin.model import storage
from msequip_plugin.model.generation import Generation
from msequip_plugin.model.hyperparameters import ChargeGroup, Hyperparameters
from msequip_plugin.model.intensity import Intensity
from msequip_plugin.model.mass_accuracy import MassAccuracy
from msequip_plugin.model.noise_intensity import GRID, NoiseIntensity
from msequip_plugin.model.noise_rate import BINS, FINE_BINS, FineStructure, NoiseRate
from msequip_plugin.model.scoring import Scorer
from msequip_plugin.model.training import Identified, calibrate_masses, fit_hyperparameters
from msequip_plugin.parallel import thread_map, threads
from msequip_plugin.prediction.features import site_features
from msequip_plugin.prediction.fragments import BuiltinFragments, Examples
from msequip_plugin.prediction.ions import FAMILIES, KINDS
from msequip_plugin.prediction.network import Network
from msequip_plugin.prediction.predictors import FOLDS, Predictors
from msequip_plugin.spectra.processing import Spectra

OUTPUT = Path(__file__).resolve().parents[1] / "msequip_plugin/data/bundled.npz"


def fit_fragments(examples: Examples, rows: np.ndarray) -> Network:
    rng = np.random.default_rng(1)
    return Network.untrained((128, 96, 96, 2 * KINDS), rng).trained(
        examples.features,
        rows,
        examples.gradient,
        rng,
        steps=24_000,
        batch=32,
        rate=3e-3,
        decay=0.15,
    )


def fit_retention(peptides: Peptides, times: np.ndarray) -> Network:
    """The index is the standardised median time of each peptide, under Huber's loss."""
    by_peptide = pd.Series(times).groupby(peptides.keys())
    first, target = np.unique(peptides.keys(), return_index=True)[1], by_peptide.median().to_numpy()
    target = (target - target.mean()) / target.std()
    features = site_features(peptides.take(first), np.full(len(first), 2))

    def gradient(
        outputs: np.ndarray, _: np.ndarray, rows: np.ndarray, at: np.ndarray
    ) -> np.ndarray:
        residual = np.add.reduceat(outputs[:, 0], at[:-1]) - target[rows]
        return np.repeat(np.clip(10 * residual, -1, 1), np.diff(at))[:, None]

    rng = np.random.default_rng(2)
    return Network.untrained((48, 32, 1), rng).trained(
        features, np.arange(len(first)), gradient, rng, steps=10_000, batch=32, rate=2e-3, decay=0.5
    )


def fit_defaults(
    spectra: Spectra, known: Identified, predictor: BuiltinFragments
) -> Hyperparameters:
    vague = ChargeGroup(
        Generation(np.array([0.0, 1.0]), np.eye(2)),
        Intensity(np.array([-1.0, 1.0]), np.eye(2), 1.0, 0.1, 2.0, 10.0),
        NoiseIntensity(-(GRID**2) / 2),
        NoiseRate(1800.0, np.full((2, FAMILIES, BINS), np.log(2e-5))),
    )
    accuracy = MassAccuracy(np.ones(2), np.zeros(4), np.array([2.0, 7.0]), np.zeros(2))
    start = Hyperparameters((vague,) * 4, FineStructure(np.zeros(FINE_BINS)), accuracy)
    scorer = Scorer(spectra, Predictors((predictor,) * FOLDS, ()), start, (None,), TOLERANCE_PPM)
    scorer = calibrate_masses(scorer, known, paper=False)
    rng = np.random.default_rng(3)
    for _ in range(3):  # Each round is the next one's prior, until the vague start is forgotten.
        scorer = fit_hyperparameters(scorer, known, known.peptides, predictor.one_output, rng)
        # The data has only 2+ and 3+ precursors.
        _, two, three, _ = scorer.hyperparameters.groups
        fitted = replace(scorer.hyperparameters, groups=(two, two, three, three))
        scorer = replace(scorer, hyperparameters=fitted)
    return scorer.hyperparameters


def main(folder: Path) -> None:
    spectra, peptides = read_full_spectra(folder)
    known = Identified(np.arange(len(spectra)), peptides).take(np.flatnonzero(spectra.scorable))
    tables, table_peptides = read_ion_tables(folder)
    examples = joined(Examples.of(spectra, known.spectrum, known.peptides, TOLERANCE_PPM), tables)
    keys = np.concatenate([known.peptides.keys(LETTER), table_peptides.keys(LETTER)])
    # Some peptides were seen hundreds of times, and would be learnt by heart.
    rows = np.flatnonzero(pd.Series(keys).groupby(keys).cumcount() < 4)
    held_out = keys % np.uint64(4) == 0
    final, partial = thread_map(
        lambda chosen: fit_fragments(examples, chosen), [rows, rows[~held_out[rows]]]
    )
    unseen = known.take(np.flatnonzero(held_out[: len(known)]))
    bundle = storage.Bundled(
        fragments=final,
        retention=fit_retention(known.peptides, spectra.retention_time[known.spectrum]),
        two_outputs=fit_defaults(spectra, unseen, BuiltinFragments(partial)),
        one_output=fit_defaults(spectra, unseen, BuiltinFragments(partial, one_output=True)),
    )
    with open(OUTPUT, "wb") as file:
        storage.save(bundle, file)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with threads(None):
        main(Path(sys.argv[1]))
