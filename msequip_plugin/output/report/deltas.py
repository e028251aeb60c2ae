"""Delta scores of ambiguous and resolved PSMs (McKennan et al., Figure 5)."""

from typing import Any

import numpy as np
import pandas as pd

from msequip_plugin import ragged
from msequip_plugin.candidates.peptides import LETTER
from msequip_plugin.output.report.disputes import accepted, differs
from msequip_plugin.output.report.embedding import numbers
from msequip_plugin.pipeline import Analysis

_BINS = 25
_DECISIVE = 50.0  # A greater lead says no more, and would squeeze the close calls into one bin.


def delta_scores(analysis: Analysis, psms: pd.DataFrame) -> list[dict[str, Any]]:
    """Histograms of the lead of the best sequence over the next, by the engine and by us.

    They count the spectra that decoys alone accept, so another tool's results do not change them.
    """
    engine, posterior = analysis.search.engine, analysis.assessment.posterior
    targets, listed = np.flatnonzero(~engine.is_decoy), np.flatnonzero(posterior.listed)
    leads = {
        "engine": _lead(
            engine.spectrum[targets],
            engine.peptides.keys(LETTER)[targets],
            engine.score[targets],
            len(psms),
        ),
        "ours": _lead(
            posterior.spectrum[listed],
            posterior.peptides.take(listed).keys(LETTER),
            posterior.evidence.log_bf[listed],
            len(psms),
        ),
    }
    ours, other = accepted(psms, "psm"), differs(psms, "engine")
    groups = {"confirmed": ours & ~other, "corrected": ours & other, "ambiguous": ~ours}
    histograms = []
    for source, lead in leads.items():
        counted = accepted(psms, "di") & np.isfinite(lead)
        if not counted.any():
            continue
        edges = np.linspace(0, min(np.quantile(lead[counted], 0.8), _DECISIVE) or 1.0, _BINS + 1)
        capped = np.minimum(lead, edges[-1])
        counts = {
            name: np.histogram(capped[own & counted], edges)[0].tolist()
            for name, own in groups.items()
        }
        tied = counted & (lead == 0)
        histograms.append(
            {
                "source": source,
                "edges": numbers(edges),
                "counts": counts,
                "ties": int(tied.sum()),
                "ties_resolved": int((tied & ours).sum()),
            }
        )
    return histograms


def _lead(spectrum: np.ndarray, sequence: np.ndarray, score: np.ndarray, size: int) -> np.ndarray:
    """NaN for a spectrum with fewer than two sequences."""
    score = np.where(np.isfinite(score), score, -np.inf)
    best = ragged.best_in_group(spectrum, score, size)
    others = np.where(sequence == sequence[best[spectrum]], -np.inf, score)
    second = ragged.best_in_group(spectrum, others, size)
    return ragged.at(score, best, np.nan) - ragged.at(score, second, np.nan)
