"""The table of nanobodies, or of protein groups for any other database."""

from typing import Any

import numpy as np
import pandas as pd

from msequip_plugin.confidence.nanobodies import Group
from msequip_plugin.confidence.qvalues import qvalues
from msequip_plugin.output.tables import joined_names
from msequip_plugin.pipeline import Analysis

_COLUMNS = (
    "group", "proteins", "n_proteins", "probability", "qvalue", "unlisted_relative_probability",
    "cdr1", "cdr2", "cdr3", "n_proteins_with_cdr3",
    "coverage", "cdr1_coverage", "cdr2_coverage", "cdr3_coverage",
    "n_peptides", "n_psms", "peptides", "distinctive_peptides", "sequence",
)  # fmt: skip
_SUPPORTS = 0.5  # A peptide supports a group if it is more likely right than wrong.


def nanobody_table(analysis: Analysis) -> pd.DataFrame:
    assessment = analysis.assessment
    peptides = assessment.peptides
    psms = np.bincount(peptides.of_spectrum[peptides.of_spectrum >= 0], minlength=len(peptides.row))
    likely = peptides.error < _SUPPORTS
    origin = assessment.posterior.origin[peptides.row]
    psms_of = dict(zip(origin[likely].tolist(), psms[likely].tolist(), strict=True))
    rows = [_describe(analysis, group, psms_of) for group in assessment.groups]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    return table.assign(
        group=np.arange(1, len(table) + 1),
        qvalue=qvalues(1 - table["probability"].to_numpy(float)),
        n_proteins_with_cdr3=table["n_proteins_with_cdr3"].astype("Int64"),
    )


def _describe(analysis: Analysis, group: Group, psms_of: dict[int, int]) -> dict[str, Any]:
    """Sequences and coverage are those of the group's likeliest member."""
    proteins, lengths = analysis.search.proteins, analysis.search.index.digest.length
    sequence = proteins.sequence(group.proteins[0])
    covered = np.zeros(len(sequence), bool)
    support: dict[str, tuple[int, bool]] = {}
    for origin, start, distinctive in zip(
        group.peptides.tolist(), group.starts.tolist(), group.distinctive, strict=True
    ):
        if origin in psms_of:
            stop = start + int(lengths[origin])
            covered[start:stop] = True
            support[sequence[start:stop]] = psms_of[origin], distinctive
    row = {
        "proteins": joined_names(proteins.names, group.proteins),
        "n_proteins": len(group.proteins),
        "probability": group.probability,
        "coverage": covered.mean(),
        "n_peptides": len(support),
        "n_psms": sum(psms for psms, _ in support.values()),
        "peptides": ";".join(support),
        "distinctive_peptides": ";".join(text for text, (_, own) in support.items() if own),
    }
    if spans := analysis.assessment.regions.cdrs(int(group.proteins[0])):
        for name, (start, stop) in zip(("cdr1", "cdr2", "cdr3"), spans, strict=True):
            if stop > start:
                row[name], row[f"{name}_coverage"] = (
                    sequence[start:stop],
                    covered[start:stop].mean(),
                )
        if cdr3 := row.get("cdr3"):
            row["n_proteins_with_cdr3"] = sum(cdr3 in proteins.sequence(p) for p in group.proteins)
        row["unlisted_relative_probability"], row["sequence"] = group.unlisted_probability, sequence
    return row
