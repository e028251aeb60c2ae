"""The paper's DI-fdr (McKennan et al., Proposition 3.1 and S3.1): pooled p-values and local fdr.

pi0 and the local fdr follow Storey and Tibshirani (2003), with the defaults of R's qvalue.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import ndtri

#: A charge group with fewer spectra is pooled with its neighbour.
MIN_GROUP = 200

_THRESHOLDS = np.arange(1, 20) * 0.05


def pooled_pvalues(target: np.ndarray, decoy: np.ndarray) -> np.ndarray:
    """One plus the decoy scores at or above each target score, over one plus their number."""
    return (1 + len(decoy) - np.searchsorted(np.sort(decoy), target)) / (len(decoy) + 1)


def null_share(pvalues: np.ndarray) -> float:
    """pi0: the tail estimates, smoothed by a spline of three degrees of freedom, at the last."""
    estimates = (pvalues >= _THRESHOLDS[:, None]).mean(axis=1) / (1 - _THRESHOLDS)
    size = len(_THRESHOLDS)
    # A natural cubic smoothing spline on equal steps shrinks the eigenvectors of this penalty.
    second = np.diff(np.eye(size), 2, axis=0)
    band = (4 * np.eye(size - 2) + np.eye(size - 2, k=1) + np.eye(size - 2, k=-1)) / 6
    values, vectors = np.linalg.eigh(second.T @ np.linalg.solve(band, second))
    weight = brentq(lambda w: (1 / (1 + w * values)).sum() - 3, 1e-3, 1e7)
    smoothed = vectors @ (vectors.T @ estimates / (1 + weight * values))
    # The spline can dip to zero when few p-values are large; half of them is a stable fallback.
    fallback = (1 + (pvalues >= 0.5).sum()) / (0.5 * len(pvalues))
    return float(min(smoothed[-1] if smoothed[-1] > 0 else fallback, 1.0))


def local_fdr(pvalues: np.ndarray, pi0: float) -> np.ndarray:
    """pi0 over a kernel estimate of the p-values' density on the probit scale, made monotone."""
    x = ndtri(np.clip(pvalues, 1e-8, 1 - 1e-8))
    quartiles = np.diff(np.quantile(x, [0.25, 0.75]))[0] / 1.34
    deviation = x.std(ddof=1) if len(x) > 1 else 0.0
    spread = min(deviation, quartiles) or deviation or abs(x[0]) or 1.0
    bandwidth = 1.5 * 0.9 * spread * len(x) ** -0.2
    grid = np.linspace(x.min() - 3 * bandwidth, x.max() + 3 * bandwidth, 512)
    values, counts = np.unique(x, return_counts=True)
    density = [counts @ np.exp(-(((point - values) / bandwidth) ** 2) / 2) for point in grid]
    observed = np.maximum(CubicSpline(grid, density)(x), 1.0) / (len(x) * bandwidth)
    order = np.argsort(pvalues, kind="stable")
    rate = np.empty(len(x))
    rate[order] = np.maximum.accumulate(np.minimum(pi0 * np.exp(-(x**2) / 2) / observed, 1)[order])
    return rate


def pooled_di_fdr(target: np.ndarray, decoy: np.ndarray, charge: np.ndarray) -> np.ndarray:
    """From each spectrum's best target and decoy log Bayes factor, within its charge group."""
    group = np.clip(charge, 2, 4)
    for small, into in ((4, 3), (3, 2), (2, 3)):
        if np.count_nonzero(group == small) < MIN_GROUP:
            group[group == small] = into
    di_fdr = np.empty(len(target))
    for own in (group == value for value in np.unique(group)):
        pvalues = pooled_pvalues(target[own], decoy[own])
        di_fdr[own] = local_fdr(pvalues, null_share(pvalues))
    # Among a handful of p-values the kernel estimate can promise anything.
    return np.maximum(di_fdr, 1 / (len(target) + 1)) if len(target) < MIN_GROUP else di_fdr
