"""The bundled networks. Each is a small student of an ensemble.

The training sets are small, so single networks disagree by as much as siblings differ. An ensemble
averages that away, and a student that learns it on simulated peptides costs no more to run than
one network.
"""

import numpy as np
from scipy.special import expit

from msequip_plugin import ragged
from msequip_plugin.candidates.peptides import Peptides
from msequip_plugin.parallel import thread_map
from msequip_plugin.prediction.features import SiteFeatures, site_features
from msequip_plugin.prediction.fragments import Examples
from msequip_plugin.prediction.ions import KINDS
from msequip_plugin.prediction.network import Gradient, Network


def simulated_peptides(real: Peptides, count: int, rng: np.random.Generator) -> Peptides:
    """Real peptides with half their residues redrawn; a third also lose their tryptic end."""
    peptides = real.take(rng.integers(len(real), size=count))
    inner = np.delete(real.tokens, real.offsets[1:] - 1)
    redrawn = rng.random(len(peptides.tokens)) < 0.5
    redrawn[peptides.offsets[1:] - 1] = rng.random(count) < 1 / 3
    # Basic residues are rare inside tryptic peptides, and common inside others.
    non_tryptic = redrawn[peptides.offsets[1:] - 1][ragged.owners(peptides.offsets)]
    drawn = np.where(
        non_tryptic, *(rng.choice(pool, len(redrawn)) for pool in (real.tokens, inner))
    )
    return Peptides(real.alphabet, np.where(redrawn, drawn, peptides.tokens), peptides.offsets)


def train(
    widths: tuple[int, ...],
    features: SiteFeatures,
    rows: np.ndarray,
    gradient: Gradient,
    seed: int,
    steps: int,
    decay: float,
) -> Network:
    rng = np.random.default_rng(seed)
    return Network.untrained(widths, rng).trained(
        features, rows, gradient, rng, steps=steps, batch=32, rate=2.5e-3, decay=decay
    )


def fit_fragments(examples: Examples, rows: np.ndarray, simulated: Peptides) -> Network:
    charge = np.random.default_rng(0).choice([2, 3, 4, 5], len(simulated), p=[0.6, 0.3, 0.08, 0.02])
    features = site_features(simulated, charge)

    def teach(seed: int) -> np.ndarray:
        widths = (192, 128, 128, 2 * KINDS)
        return train(widths, examples.features, rows, examples.gradient, seed, 16_000, 0.2)(
            features
        )

    taught = sum(thread_map(teach, range(6))) / 6

    def gradient(outputs: np.ndarray, sites: np.ndarray, *_: np.ndarray) -> np.ndarray:
        appears = expit(taught[sites, :KINDS])
        residual = outputs[:, KINDS:] - taught[sites, KINDS:]
        return np.hstack([expit(outputs[:, :KINDS]) - appears, 3 * appears * residual])

    everything = np.arange(len(simulated))
    return train((160, 96, 96, 2 * KINDS), features, everything, gradient, 99, 50_000, 0.01)


def fit_retention(peptides: Peptides, times: np.ndarray, simulated: Peptides) -> Network:
    """The index is each peptide's standardised time, learnt under Huber's loss."""

    def toward(target: np.ndarray) -> Gradient:
        def gradient(
            out: np.ndarray, _: np.ndarray, rows: np.ndarray, at: np.ndarray
        ) -> np.ndarray:
            residual = np.add.reduceat(out[:, 0], at[:-1]) - target[rows]
            return np.repeat(np.clip(10 * residual, -1, 1), np.diff(at))[:, None]

        return gradient

    real, made = (site_features(one, np.full(len(one), 2)) for one in (peptides, simulated))
    index = toward((times - times.mean()) / times.std())

    def teach(seed: int) -> np.ndarray:
        network = train((48, 32, 1), real, np.arange(len(peptides)), index, seed, 10_000, 0.25)
        return np.add.reduceat(network(made)[:, 0], made.offsets[:-1])

    taught = toward(sum(thread_map(teach, range(12))) / 12)
    return train((48, 32, 1), made, np.arange(len(simulated)), taught, 99, 40_000, 0.02)
