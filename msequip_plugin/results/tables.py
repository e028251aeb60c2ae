"""The tables of spectra, candidates and peptides. docs/outputs.md describes every column."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from msequip_plugin.candidates.edits import EDITS
from msequip_plugin.chemistry.peptides import Peptides
from msequip_plugin.confidence.qvalues import qvalues
from msequip_plugin.model.scoring import FACTORS
from msequip_plugin.pipeline.study import Analysis
from msequip_plugin.repertoire.groups import NAMED
from msequip_plugin.results.comparison import residues
from msequip_plugin.runtime import ragged

MAX_NAMES = NAMED  #: Proteins named in one cell. The count beside it is always whole.
CREDIBLE = 0.99
VARIANT_COLUMNS = (
    "run", "spectrum_id", "scan", "peptidoform", "parent", "edit", "proteins", "n_proteins",
    "probability", "qvalue", "log_bf",
)  # fmt: skip


def joined_names(names: Sequence[str], proteins: np.ndarray) -> str:
    return ";".join(names[protein] for protein in proteins[:MAX_NAMES].tolist())


class Tables:
    def __init__(self, analysis: Analysis) -> None:
        self.search, self.analysis = analysis.search, analysis
        self.posterior = analysis.likely.posterior
        self.best = self.posterior.best()
        self.matched = np.flatnonzero(self.best >= 0)
        self._names_of: dict[int, str | None] = {-1: None}  # By position in the digest.

    def psms(self, conventional: pd.DataFrame) -> pd.DataFrame:
        """`conventional` holds the engine's and mokapot's columns."""
        posterior, matched, rows = self.posterior, self.matched, self.best[self.matched]
        di_fdr = self.analysis.di_fdr[matched]
        errors = self.analysis.errors
        rivals, unseen, beyond_il = (
            errors.rivals[matched],
            errors.unseen[matched],
            errors.beyond_il[matched],
        )
        psm_fdr = _either(di_fdr, np.minimum(rivals + unseen, 1.0))
        il_fdr = _either(di_fdr, beyond_il)
        holders = self._holders(rows)
        in_cdr3 = self._in_cdr3(rows)
        scored = pd.DataFrame(
            {
                "peptidoform": self._spelled(rows),
                "proteins": holders["proteins"],
                **self._factors(rows),
                "score_ordering_error": rivals / (rivals + posterior.probability[rows]),
                "unseen_variant_probability": unseen,
                "di_fdr": di_fdr,
                "di_qvalue": qvalues(di_fdr),
                "psm_fdr": psm_fdr,
                "psm_qvalue": qvalues(psm_fdr),
                "runner_up": self._spelled(posterior.runner_up()[matched]),
            },
            index=matched,
        )
        further = pd.DataFrame(
            {
                "n_proteins": holders["n_proteins"],
                "unseen_variant": self._spelled(posterior.best(listed=False)[matched]),
                "residue_probabilities": self._residues(rows, di_fdr),
                "il_psm_fdr": il_fdr,
                "il_psm_qvalue": qvalues(il_fdr),
                "overlaps_cdr3": in_cdr3,
                "cdr3_qvalue": qvalues(np.where(in_cdr3.fillna(False), psm_fdr, np.nan)),
            },
            index=matched,
        )
        status, window_size = self.search.status.copy(), self.search.window_size
        searched = pd.Series(window_size).where(status == "")
        status[status == ""] = "no candidate"
        status[matched] = "scored"
        charge = self.search.linked.runs.charge
        table = self._spectra(np.arange(len(status)))
        table["charge"] = pd.Series(charge).where(charge > 0).astype("Int64")
        table = table.join(scored).join(conventional).assign(status=status).join(further)
        table["precursor_mz"] = self.search.linked.runs.precursor_mz
        table["retention_time"] = self.search.linked.runs.retention_time
        table["spectrum_index"] = pd.array(self.search.linked.runs.file_index, dtype="Int64")
        table["n_peaks"] = pd.array(np.diff(self.search.linked.runs.offsets), dtype="Int64")
        table.insert(table.columns.get_loc("log_bf"), "n_candidates", searched.astype("Int64"))
        return table

    def candidates(self) -> pd.DataFrame:
        """The smallest set that holds 99% of each spectrum's posterior, and always its best target."""
        posterior = self.posterior
        order = np.lexsort((-posterior.probability, posterior.spectrum))
        spectrum, probability = posterior.spectrum[order], posterior.probability[order]
        ahead = pd.Series(probability).groupby(spectrum).cumsum().to_numpy() - probability
        rank = np.arange(len(order)) - np.searchsorted(spectrum, spectrum) + 1
        kept = ((ahead < CREDIBLE) & (self.best[spectrum] >= 0)) | (order == self.best[spectrum])
        rows = order[kept]
        return self._spectra(spectrum[kept]).assign(
            rank=rank[kept],
            peptidoform=self._spelled(rows),
            in_database=posterior.listed[rows],
            edit=np.array([*EDITS, None], dtype=object)[posterior.edit[rows]],
            **self._holders(rows),
            posterior=probability[kept],
            **self._factors(rows),
        )

    def peptides(self) -> pd.DataFrame:
        peptides = self.analysis.peptides
        rows, of_match = peptides.row, peptides.of_spectrum[self.matched]
        forms: list[dict[str, None]] = [{} for _ in rows]
        for peptide, form in zip(of_match, self._spelled(self.best[self.matched]), strict=True):
            forms[peptide][form] = None
        table = pd.DataFrame(
            {
                "peptide": self.posterior.peptides.take(rows).sequences(),
                "peptidoforms": [";".join(sorted(own)) for own in forms],
                **self._holders(rows),
                "n_psms": np.bincount(of_match, minlength=len(rows)),
                **self._spectra(self.posterior.spectrum[rows]),
                "log_bf": self.posterior.evidence.log_bf[rows],
                "di_fdr": peptides.di_fdr,
                "error_probability": peptides.error,
                "qvalue": qvalues(peptides.error),
                "overlaps_cdr3": self._in_cdr3(rows),
            }
        )
        return table.sort_values(["error_probability", "peptide"], ignore_index=True)

    def variants(self) -> pd.DataFrame:
        """The spectra that an unlisted relative explains best. `proteins` are those of its parent."""
        found, relatives = self.analysis.likely.recovered, self.analysis.likely.relatives
        if not (found and relatives):
            return pd.DataFrame(columns=VARIANT_COLUMNS)
        rows = relatives.row[found.relative]
        parents = relatives.parent_peptides.take(found.relative)
        table = self._spectra(found.spectrum).assign(
            peptidoform=self._spelled(rows),
            parent=parents.sequences(),
            edit=np.array(EDITS, dtype=object)[relatives.edit[found.relative]],
            **self._named(relatives.parent[found.relative], parents, np.ones(len(rows), bool)),
            probability=found.probability,
            qvalue=qvalues(1 - found.probability),
            log_bf=self.posterior.evidence.log_bf[rows],
        )
        order = np.lexsort((found.spectrum, -found.probability))
        return table.iloc[order].reset_index(drop=True)

    def _spectra(self, spectrum: np.ndarray) -> pd.DataFrame:
        runs = self.search.linked.runs
        run = np.array(runs.names, dtype=object)[runs.run[spectrum]]
        return pd.DataFrame(
            {"run": run, "spectrum_id": runs.spectrum_id[spectrum], "scan": runs.scan[spectrum]}
        )

    def _spelled(self, rows: np.ndarray) -> np.ndarray:
        """ProForma; None for -1."""
        text = np.full(len(rows), None, dtype=object)
        text[rows >= 0] = self.posterior.peptides.take(rows[rows >= 0]).proforma()
        return text

    def _factors(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        factors = self.posterior.evidence.factors[rows]
        named = {f"log_bf_{name}": column for name, column in zip(FACTORS, factors.T, strict=True)}
        return {"log_bf": factors.sum(axis=1), **named}

    def _holders(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        posterior = self.posterior
        return self._named(
            posterior.origin[rows], posterior.peptides.take(rows), posterior.listed[rows]
        )

    def _named(
        self, origin: np.ndarray, peptides: Peptides, listed: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The proteins of listed peptides: from our digest, or else as the engine gave them."""
        index, names = self.search.index, self.search.proteins.names
        origin = np.where(listed, origin, -1)
        distinct, which = np.unique(origin, return_inverse=True)
        for one in set(distinct.tolist()) - self._names_of.keys():
            self._names_of[one] = joined_names(names, index.holders(one))
        texts = [self._names_of[one] for one in distinct.tolist()]
        text = np.array(texts, dtype=object)[which]
        count = np.where(origin >= 0, index.clone_counts(origin), 0).astype(np.int64)
        beyond = np.flatnonzero(listed & (origin < 0))
        for at, sequence in zip(beyond, peptides.take(beyond).sequences(), strict=True):
            given = self._engine_proteins[sequence]
            text[at], count[at] = ";".join(given[:MAX_NAMES]), len(given)
        return {"proteins": text, "n_proteins": pd.array(count, dtype="Int64")}

    @cached_property
    def _engine_proteins(self) -> dict[str, tuple[str, ...]]:
        """By sequence, as we may put an artefact on the engine's hit or move its modification."""
        table = self.search.hits.table
        targets = table[~table["is_decoy"] & ~table["is_mutant"]].drop_duplicates("peptidoform")
        return dict(zip(residues(targets["peptidoform"]), targets["proteins"], strict=True))

    def _in_cdr3(self, rows: np.ndarray) -> pd.arrays.BooleanArray:
        regions, posterior = self.analysis.answers.regions, self.posterior
        if not self.analysis.answers.is_repertoire:
            return pd.array([None] * len(rows), dtype="boolean")
        _, first, which = np.unique(
            posterior.peptides.keys()[rows], return_index=True, return_inverse=True
        )
        distinct, marks = rows[first], []
        for row, peptide in zip(distinct, posterior.peptides.take(distinct).decode(), strict=True):
            if posterior.origin[row] >= 0:
                holders = self.search.index.holders(posterior.origin[row])[:3].tolist()
            else:
                named = self._engine_proteins[peptide.sequence][:3]
                holders = [self._numbers[name] for name in named if name in self._numbers]
            marks.append(regions.overlaps_cdr3(peptide.sequence, holders))
        return pd.array(marks, dtype="boolean")[which]

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.search.proteins.names)}

    def _residues(self, rows: np.ndarray, di_fdr: np.ndarray) -> list[str]:
        at, offsets = ragged.select(self.posterior.peptides.offsets, rows)
        chance = self.analysis.residues[at] * np.repeat(1 - di_fdr, np.diff(offsets))
        spelled = np.array([f"{step / 1000:g}" for step in range(1001)], dtype=object)
        cells = spelled[np.rint(np.clip(chance, 0, 1) * 1000).astype(int)].tolist()
        return [" ".join(cells[start:stop]) for start, stop in pairwise(offsets)]


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The chance of at least one of two independent errors."""
    return first + second - first * second
