"""How readily the runs show each peptide of the digest (docs/method.md, "Proteases")."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from msequip_plugin.candidates.digestion import NOT_MADE
from msequip_plugin.candidates.index import TARGET, PeptideIndex
from msequip_plugin.repertoire.proteases import LENGTH_CLASSES, Protease, proteases

STEP = 0.25  #: Log rates are rounded to this.
LEAST_LOG_RATE = -30.0

_YIELD_CLASSES = 16  # Each one nat wide.
_SHAPE = (len(LENGTH_CLASSES) + 1, 3, _YIELD_CLASSES)  # Length, missed cleavages, yield.
_SIZES = 2.0 ** (np.arange(-32, 96) / 4)  # Summed weights of a peptide's holders, in classes.
# Of the normal priors. A run departs from the antibody digests by a factor e in each class, and a
# protease that they lack leaves the yield's power near 0, two deviations away.
_CLASS_DEVIATION, _POWER_DEVIATION, _LEVEL_DEVIATION = 1.0, 0.5, 30.0
_WELL_DETECTABLE = 0.85  # The share of the identified peptides whose rate is no higher.


class Detection(NamedTuple):
    """A peptide whose holders have the summed weight n shows with the chance 1 - exp(-rate * n)."""

    kind: np.ndarray  #: Of each peptide of the digest.
    rate: np.ndarray  #: Of each kind.
    high: float  #: The rate of a well detectable peptide.
    proteases: tuple[str, ...]  #: The real one that each digestion is most like.
    holders: np.ndarray  #: n, of each peptide.

    def relative(self, peptide: np.ndarray) -> np.ndarray:
        """d: each one's rate over that of a well detectable peptide."""
        return self.rate[self.kind[peptide]] / self.high

    def chance(self, peptide: np.ndarray) -> np.ndarray:
        """That each shows, if nothing is known of which clones are present."""
        return -np.expm1(-self.rate[self.kind[peptide]] * self.holders[peptide])

    @classmethod
    def fit(
        cls,
        index: PeptideIndex,
        bounds: np.ndarray,
        holders: np.ndarray,
        origin: np.ndarray,
        seen: np.ndarray,
    ) -> "Detection":
        """`seen` is (digestions, candidates): the chance that its runs show the peptide `origin`.

        `bounds` are the proteins' offsets. A peptide's rates in all digestions add up.
        """
        digest, rate = index.digest, np.zeros(len(holders), np.float32)
        size = np.clip(4 * np.log2(holders.astype(np.float32)) + 32.5, 0, len(_SIZES) - 1)
        lengths = np.searchsorted(LENGTH_CLASSES, np.arange(256), "right").astype(np.int32)
        names = []
        for missed, role, own in zip(digest.missed.T, index.roles, seen, strict=True):
            made = missed != NOT_MADE
            own = own * made[origin]
            names.append(_likeliest_protease(index, bounds, origin, own))
            protease = proteases()[names[-1]]
            log_yield = protease.log_yields(digest.residues, bounds, digest.start, digest.length)
            kind = lengths[digest.length] * _SHAPE[1] + np.minimum(missed, _SHAPE[1] - 1)
            kind = kind * _YIELD_CLASSES + np.minimum(-log_yield, _YIELD_CLASSES - 1).astype("i4")
            cells = (kind * len(_SIZES) + size.astype(np.int32))[role & TARGET > 0]
            counts = np.bincount(cells, minlength=np.prod(_SHAPE) * len(_SIZES))
            identified = np.bincount(kind[origin], own, np.prod(_SHAPE))
            rates = _rates(protease, counts.reshape(-1, len(_SIZES)), identified)
            rate += rates.astype(np.float32)[kind] * made
        steps = (np.log(rate + np.float32(1e-30)) - LEAST_LOG_RATE) / STEP
        kind = np.clip(steps + 0.5, 0, 255).astype(np.uint8)
        rates = np.exp(LEAST_LOG_RATE + STEP * np.arange(256))
        below = np.cumsum(np.bincount(kind[origin], seen.max(axis=0), 256))
        high = np.searchsorted(below, _WELL_DETECTABLE * below[-1]) if below[-1] else kind.max()
        return cls(kind, rates, float(rates[high]), tuple(names), holders)


def _likeliest_protease(
    index: PeptideIndex, bounds: np.ndarray, origin: np.ndarray, seen: np.ndarray
) -> str:
    digest = index.digest
    places = (digest.residues, bounds, digest.start[origin], digest.length[origin])
    return max(proteases(), key=lambda name: float(seen @ proteases()[name].log_yields(*places)))


def _rates(protease: Protease, counts: np.ndarray, identified: np.ndarray) -> np.ndarray:
    """The posterior mode of each kind's rate. `counts` is (kinds, sizes), of target peptides.

    log rate = level + log by_length + power * log yield + a[length] + b[missed] + c[yield]
    identified peptides of a kind ~ Poisson(sum over its peptides of 1 - exp(-rate * size))
    """
    length, missed, depth = np.indices(_SHAPE).reshape(3, -1)
    log_yield = -(depth + 0.5)
    classes = [np.eye(size)[own] for size, own in zip(_SHAPE, (length, missed, depth), strict=True)]
    design = np.column_stack([np.ones(len(depth)), log_yield, *classes])
    deviations = np.full(design.shape[1], _CLASS_DEVIATION)
    deviations[:2] = _LEVEL_DEVIATION, _POWER_DEVIATION
    offset = protease.log_by_length[np.array([0, *LENGTH_CLASSES])][length] + log_yield
    offset += np.log((identified.sum() + 1) / (np.exp(offset) @ counts @ _SIZES + 1))
    used = np.flatnonzero(counts.any(axis=1))
    # One more peptide keeps the level finite in a run with none.
    seen = identified[used] + counts[used].sum(axis=1) / max(counts.sum(), 1)

    def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
        shown = np.outer(np.exp(np.clip(offset + design @ vector, -60, 20)[used]), _SIZES)
        expected = (counts[used] * -np.expm1(-shown)).sum(axis=1)
        slope = (counts[used] * shown * np.exp(-shown)).sum(axis=1)
        away = vector / deviations
        value = expected.sum() - seen @ np.log(expected) + away @ away / 2
        return float(value), (slope * (1 - seen / expected)) @ design[used] + away / deviations

    best = minimize(cost, np.zeros(len(deviations)), jac=True, method="L-BFGS-B").x
    return np.exp(np.clip(offset + design @ best, -60, 20))
