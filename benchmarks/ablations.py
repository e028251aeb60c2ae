"""What each addition to the paper is worth on real spectra: the default, less one at a time."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
from common import LEVELS, arguments, correct_and_error, lookalike_truth, real_sets, score

from msequip_plugin import ragged
from msequip_plugin.candidates.peptides import LETTER, Peptides
from msequip_plugin.model import training
from msequip_plugin.prediction import fragments, retention
from msequip_plugin.prediction.ions import ION_KINDS
from msequip_plugin.spectra import processing


def without_ions(*parts: str) -> AbstractContextManager:
    """Leave out the kinds of ion whose names hold one of `parts`."""
    dropped = [kind.name in parts or kind.name[1:] in parts for kind in ION_KINDS]
    assemble = fragments.assemble

    def masked(peptides: Any, charge: Any, scan_range: Any, appearance: Any, *rest: Any) -> Any:
        return assemble(peptides, charge, scan_range, np.where(dropped, -np.inf, appearance), *rest)

    return patch.object(fragments, "assemble", masked)


def without_scan_range() -> AbstractContextManager:
    return patch.object(
        processing, "_scan_ranges", lambda runs: np.tile([0.0, 1e5], (len(runs), 1))
    )


def additive_retention() -> AbstractContextManager:
    """One coefficient for each residue, fitted to the run's confident peptides."""

    def counts(peptides: Peptides) -> np.ndarray:
        cells = ragged.owners(peptides.offsets) * 21 + (peptides.tokens & LETTER)
        table = np.bincount(cells, minlength=21 * len(peptides)).reshape(-1, 21)
        return table + np.eye(21)[20]

    def adapt(scorer: Any, known: Any, _: Any) -> Any:
        index = retention.BuiltinRetention(scorer.predictors.retention[0].network)(known.peptides)
        times = scorer.spectra.retention_time[known.spectrum]
        target = (times - times.mean()) / times.std() if np.ptp(times) > 600 else index
        weights = np.linalg.lstsq(counts(known.peptides), target, rcond=None)[0]
        additive = (lambda peptides: counts(peptides) @ weights,) * 3
        return replace(scorer, predictors=replace(scorer.predictors, retention=additive))

    return patch.object(training, "adapt_retention", adapt)


def without_adaptation() -> AbstractContextManager:
    return patch.object(training, "MIN_PEPTIDES_TO_ADAPT", 10**9)


INTERNAL = ("internal", "internal-CO", "immonium")
VARIANTS: dict[str, tuple[Callable[[], AbstractContextManager], dict[str, Any]]] = {
    "default": (nullcontext, {}),
    "no a ions": (lambda: without_ions("a"), {}),
    "no neutral losses": (lambda: without_ions("-H2O", "-NH3"), {}),
    "no immonium or internal ions": (lambda: without_ions(*INTERNAL), {}),
    "b and y ions alone": (lambda: without_ions("a", "-H2O", "-NH3", *INTERNAL), {}),
    "ions outside the scan range kept": (without_scan_range, {}),
    "additive retention": (additive_retention, {}),
    "no adaptation to the run": (without_adaptation, {}),
    "no repertoire prior": (nullcontext, {"repertoire_prior": False}),
    "no unseen variants": (nullcontext, {"unseen_variants": False}),
    "no artefacts": (nullcontext, {"artefacts": False}),
    "the paper's method": (nullcontext, {"method": "paper"}),
}


def main() -> None:
    data = arguments(__doc__).parse_args().data
    sets, truth = real_sets(data), lookalike_truth(data)
    print("| Variant | gaps, 1% | gaps, 5% | proteome | four_runs |\n|---|---|---|---|---|")
    for name, (change, settings) in VARIANTS.items():
        with change():
            psms = score(*sets["gaps"], **settings).psms
            cells = [correct_and_error(psms, truth, level) for level in LEVELS]
            for one in ("proteome", "four_runs"):
                accepted = score(*sets[one], **settings).summary["accepted"]
                cells.append(f"{accepted['psms_by_di_fdr']:,} / {accepted['psms']:,}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
