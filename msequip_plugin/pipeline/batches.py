"""Cutting a study into batches (docs/clusters.md, "Batches").

A batch is scored by one task, which holds all its spectra and candidates. It must be small enough
for that, and large enough to measure its own rates of artefacts and missing generators.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from msequip_plugin.inputs.spectra.runs import Headers
from msequip_plugin.runtime import ragged

Columns = TypeVar("Columns")

MIN_SPECTRA = 8000  #: About the size of the real runs that the error rates are checked on.
MAX_SPECTRA = 30_000  #: About 1 GB.


@dataclass(frozen=True)
class Batch:
    runs: tuple[int, ...]
    names: tuple[str, ...]  #: Of those runs.
    spectra: np.ndarray  #: Rising positions in the study.


def in_order(batches: Sequence[Batch], parts: Sequence[Columns]) -> Columns:
    """An array, or a dataclass of arrays, with a row for each spectrum; from those of the batches."""
    joined: Any = ragged.concatenated(parts)
    order = np.argsort(np.concatenate([batch.spectra for batch in batches]), kind="stable")
    if is_dataclass(joined):
        return replace(
            cast(Any, joined),
            **{one.name: getattr(joined, one.name)[order] for one in fields(joined)},
        )
    return joined[order]


def batches_of(runs: Headers, join_small_runs: bool) -> list[Batch]:
    """A run with over MAX_SPECTRA is cut by precursor mass, which keeps a peptide's spectra together.

    The spectra of a run that is set aside count for nothing, and are spread over the batches.
    """
    is_aside = runs.is_set_aside[runs.run]
    kept, mass = np.flatnonzero(~is_aside), runs.precursor_mass
    least = MIN_SPECTRA if join_small_runs else 0
    ends = [0]
    for end in np.unique(ragged.offsets_by(runs.run[kept], len(runs.names)))[1:].tolist():
        if end == len(kept) or min(end - ends[-1], len(kept) - end) >= least:
            ends.append(end)
    parts = []
    for whole in np.split(kept, ends[1:-1]):
        by_mass = whole[np.argsort(mass[whole], kind="stable")]
        parts += np.array_split(by_mass, -(-len(whole) // MAX_SPECTRA))
    batches = []
    for scored, aside in zip(
        parts, np.array_split(np.flatnonzero(is_aside), len(parts)), strict=True
    ):
        spectra = np.union1d(scored, aside)
        own = tuple(np.unique(runs.run[spectra]).tolist())
        batches.append(Batch(own, tuple(runs.names[run] for run in own), spectra))
    return batches
