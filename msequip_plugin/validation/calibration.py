"""Reported error rates against counted ones, with intervals."""

import numpy as np
import pandas as pd
from scipy.special import betaincinv

LEVELS = (0.01, 0.05, 0.1)
BINS = (0.001, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 1.0)


def calibration(
    local: np.ndarray, qvalue: np.ndarray, wrong: np.ndarray, peptide: np.ndarray
) -> pd.DataFrame:
    """The share of `wrong` PSMs up to each q-value ("global") and in each bin of `local` error."""
    chosen = [("global", level, qvalue <= level, level) for level in LEVELS]
    for low, high in zip((-1.0, *BINS), BINS, strict=False):
        if (own := (local > low) & (local <= high)).any():
            chosen.append(("local", high, own, local[own].mean()))
    rows = [
        (scale, up_to, own.sum(), reported, wrong[own].sum(), *_share(wrong[own], peptide[own]))
        for scale, up_to, own, reported in chosen
    ]
    columns = ["scale", "up_to", "psms", "reported", "wrong", "share", "low", "high"]
    return pd.DataFrame(rows, columns=columns)


def _share(wrong: np.ndarray, peptide: np.ndarray) -> tuple[float, float, float]:
    """With a 95% Clopper-Pearson interval, widened because repeats of a peptide err together."""
    if not len(wrong):
        return np.nan, np.nan, np.nan
    repeats = np.unique(peptide[wrong], return_counts=True)[1]
    effect = (repeats**2).sum() / repeats.sum() if len(repeats) else 1.0
    errors, others = wrong.sum() / effect, (~wrong).sum() / effect
    low = betaincinv(errors, others + 1, 0.025) if errors else 0.0
    high = betaincinv(errors + 1, others, 0.975) if others else 1.0
    return float(wrong.mean()), float(low), float(high)


def as_text(table: pd.DataFrame, rates: list[str]) -> str:
    """A table for the terminal, with the columns `rates` as percentages."""
    return table.to_string(index=False, na_rep="", formatters=dict.fromkeys(rates, "{:.2%}".format))
