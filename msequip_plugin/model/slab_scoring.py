"""Scoring a job slab by slab. Of each, only the candidates that can move a result are kept."""

from dataclasses import dataclass, replace

import numpy as np

from msequip_plugin import ragged
from msequip_plugin.arrayfile import Arrays
from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.peptides import Peptides
from msequip_plugin.candidates.search import Candidates, spelled
from msequip_plugin.candidates.shortlist import Shortlist
from msequip_plugin.candidates.stored_index import IndexHandle
from msequip_plugin.candidates.variants import Variants, find_variants
from msequip_plugin.model.scoring import Evidence, Scorer
from msequip_plugin.spectra.processing import Spectra
from msequip_plugin.spectra.slabs import slabs_of
from msequip_plugin.tasks import Task, distribute


@dataclass(frozen=True)
class _Model:
    """What all slabs share."""

    index: IndexHandle
    scorer: Scorer  #: Without spectra.

    @classmethod
    def of(cls, index: PeptideIndex, scorer: Scorer) -> "_Model":
        no_spectra = scorer.spectra.take(np.zeros(0, np.int64))
        return cls(IndexHandle.of(index), replace(scorer, spectra=no_spectra))


def score_candidates(
    index: PeptideIndex,
    scorer: Scorer,
    shortlist: Shortlist,
    extra: Candidates,
    margin: float,
    label: str,
) -> tuple[Candidates, Evidence]:
    """Score the shortlist and `extra`, and keep what is within `margin` of its spectrum's best."""
    spectra, slabs = scorer.spectra, slabs_of(scorer.spectra)
    bounds = [ragged.offsets_by(part.spectrum, len(spectra)) for part in (shortlist, extra)]
    tasks = []
    for run, rows in slabs:
        (listed, local), (beyond, others) = (_within(offsets, rows) for offsets in bounds)
        own = replace(shortlist.take(listed), spectrum=local.astype(np.int32))
        argument = (spectra.take(rows), own, replace(extra.take(beyond), spectrum=others), margin)
        tasks.append(Task(run, argument))
    parts = distribute(label, _score_slab, _Model.of(index, scorer), tasks)
    del tasks
    for (_, rows), part in zip(slabs, parts, strict=True):
        part["spectrum"] = rows[part["spectrum"]]
    columns = ragged.joined(parts)
    order = np.argsort(columns["spectrum"], kind="stable")
    peptides, evidence = _unpacked(columns, index, order)
    return Candidates(peptides=peptides, **columns), evidence


def score_variants(
    index: PeptideIndex, scorer: Scorer, targets: Candidates, is_anchor: np.ndarray
) -> tuple[Variants, Evidence]:
    """Find and score the unlisted edits of the anchors among `targets`."""
    spectra = scorer.spectra
    offsets = ragged.offsets_by(targets.spectrum, len(spectra))
    tasks, positions = [], []
    for run, rows in slabs_of(spectra):
        at, local = _within(offsets, rows)
        own = replace(targets.take(at), spectrum=local)
        tasks.append(Task(run, (spectra.take(rows), own, np.flatnonzero(is_anchor[at]))))
        positions.append(at)
    parts = distribute("Unseen variants", _variants_of_slab, _Model.of(index, scorer), tasks)
    del tasks
    exposure = np.empty((len(targets), parts[0]["exposure"].shape[1]))
    for at, part in zip(positions, parts, strict=True):
        exposure[at], part["anchor"] = part.pop("exposure"), at[part["anchor"]]
    columns = ragged.joined(parts)
    peptides, evidence = _unpacked(columns, index, np.argsort(columns["anchor"], kind="stable"))
    return Variants(peptides=peptides, exposure=exposure, **columns), evidence


def _within(offsets: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of these spectra, and each row's position among them."""
    rows, bounds = ragged.select(offsets, spectra)
    return rows, ragged.owners(bounds)


def _score_slab(model: _Model, slab: tuple[Spectra, Shortlist, Candidates, float]) -> Arrays:
    (spectra, shortlist, extra, margin), index = slab, model.index.open()
    candidates = Candidates.merge([spelled(index, shortlist), extra])
    evidence = replace(model.scorer, spectra=spectra).score(
        candidates.spectrum, candidates.peptides
    )
    kept = np.flatnonzero(_matters(index, candidates, evidence.log_bf, len(spectra), margin))
    return _packed(candidates.take(kept), evidence.take(kept))


def _matters(
    index: PeptideIndex, candidates: Candidates, log_bf: np.ndarray, spectra: int, margin: float
) -> np.ndarray:
    """The best two of each label compete; a target beyond those matters only to the posterior."""
    spectrum = candidates.spectrum
    of_targets = np.where(candidates.is_decoy, -np.inf, log_bf)
    best = ragged.at(log_bf, ragged.best_in_group(spectrum, of_targets, spectra), np.inf)
    # Tempering about halves a lead, so a nat of the prior is worth two of the Bayes factor.
    grace = 2 * np.log(index.clone_counts(candidates.origin))
    competes = ragged.rank_in_group(2 * spectrum + candidates.is_decoy, log_bf) < 2
    return competes | (log_bf + grace >= best[spectrum] - margin)


def _variants_of_slab(model: _Model, slab: tuple[Spectra, Candidates, np.ndarray]) -> Arrays:
    spectra, targets, anchors = slab
    scorer = replace(model.scorer, spectra=spectra)
    variants = find_variants(model.index.open(), spectra, targets, anchors, scorer.tolerance_ppm)
    return _packed(variants, scorer.score(targets.spectrum[variants.anchor], variants.peptides))


def _packed(rows: Candidates | Variants, evidence: Evidence) -> Arrays:
    columns = {name: column for name, column in vars(rows).items() if name != "peptides"}
    return (
        columns
        | vars(evidence)
        | {"tokens": rows.peptides.tokens, "lengths": rows.peptides.lengths}
    )


def _unpacked(columns: Arrays, index: PeptideIndex, order: np.ndarray) -> tuple[Peptides, Evidence]:
    """Put the rows in `order`, and take the peptides and the evidence out of `columns`."""
    offsets = ragged.offsets_of(columns.pop("lengths"))
    peptides = Peptides(index.alphabet, columns.pop("tokens"), offsets).take(order)
    for name in columns:
        columns[name] = columns[name][order]
    return peptides, Evidence(*(columns.pop(name) for name in Evidence.__dataclass_fields__))
