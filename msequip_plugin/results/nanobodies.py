"""The table of nanobodies, or of protein groups for any other database."""

from typing import Any

import numpy as np
import pandas as pd

from msequip_plugin.repertoire.changes import Change, applied
from msequip_plugin.repertoire.clones import ORDINARY
from msequip_plugin.repertoire.groups import Group
from msequip_plugin.results.support import Support, as_ranges, covered, supported_qvalues

AMENDED_COLUMNS = ("amended_sequence", "amendments", "amended_covered", "amended_probability")

_COLUMNS = (
    "group", "proteins", "n_proteins", "probability", "qvalue", "unlisted_relative_probability",
    "cdr1", "cdr2", "cdr3", "n_proteins_with_cdr3",
    "coverage", "cdr1_coverage", "cdr2_coverage", "cdr3_coverage",
    "n_peptides", "n_psms", "peptides", "distinctive_peptides", "sequence",
    "lineage", "sequence_probability", "sequence_qvalue", "covered", *AMENDED_COLUMNS, "amended_qvalue",
    "chain",
)  # fmt: skip


def nanobody_table(support: Support, lineage_of: np.ndarray) -> pd.DataFrame:
    """`lineage_of` is each clone's row number in the table of lineages, or 0."""
    groups = support.answers.groups
    rows = [_describe(support, group) for group in groups]
    table, can_prove = pd.DataFrame(rows, columns=_COLUMNS), [row["can_prove"] for row in rows]
    lineage = pd.Series([lineage_of[group.clones[0]] for group in groups], dtype="Int64")
    amended = table["amended_probability"].astype(float)
    return table.assign(
        group=np.arange(1, len(table) + 1),
        qvalue=supported_qvalues(table["probability"], can_prove),
        n_proteins_with_cdr3=table["n_proteins_with_cdr3"].astype("Int64"),
        lineage=lineage.mask(lineage == 0),
        sequence_qvalue=supported_qvalues(table["sequence_probability"], can_prove),
        amended_probability=amended,
        amended_qvalue=supported_qvalues(amended, table["amended_covered"].notna()),
    )


def amended_cells(support: Support, clone: int) -> dict[str, Any]:
    """None for a clone that no recovered peptide changes."""
    if not (amendment := support.amendment(clone)):
        return {}
    listed = support.sequence(clone)
    sequence = applied(listed, amendment.changes)
    changes = [text for change in amendment.changes for text in _spelled(listed, change)]
    peptides = support.listed([clone]) + support.recovered([clone])
    cells = (
        sequence,
        ";".join(changes),
        as_ranges(covered(sequence, peptides)),
        amendment.probability,
    )
    return dict(zip(AMENDED_COLUMNS, cells, strict=True))


def _spelled(listed: str, change: Change) -> list[str]:
    """Residue by residue, if the length stays."""
    old, first = listed[change.position : change.position + change.removed], change.position + 1
    if len(old) != len(change.inserted):
        return [f"{old}{first}{change.inserted}"]
    pairs = enumerate(zip(old, change.inserted, strict=True), first)
    return [f"{before}{at}{after}" for at, (before, after) in pairs if before != after]


def _describe(support: Support, group: Group) -> dict[str, Any]:
    """Sequences and coverage are those of the group's likeliest member."""
    answers, clones = support.answers, group.clones.tolist()
    sequence, peptides = support.sequence(clones[0]), support.listed(clones[:1])
    marks, entries = covered(sequence, peptides), answers.clones.entries[group.clones]
    distinctive = [p for p in peptides if support.holders.get(p.origin, []) in ([], clones[:1])]
    row = {
        "proteins": support.names(group.clones),
        "n_proteins": entries.sum(),
        "probability": group.probability,
        "coverage": marks.mean(),
        "n_peptides": len(peptides),
        "can_prove": support.can_prove(peptides),
        "n_psms": sum(int(peptide.psms.sum()) for peptide in peptides),
        "peptides": ";".join(peptide.sequence for peptide in peptides),
        "distinctive_peptides": ";".join(peptide.sequence for peptide in distinctive),
        "sequence": sequence,
        "sequence_probability": answers.present[clones[0]],
        "chain": answers.clones.chain[clones[0]],
        "covered": as_ranges(marks),
        **amended_cells(support, clones[0]),
    }
    if answers.clones.kind[clones[0]] != ORDINARY:
        row["unlisted_relative_probability"] = group.unlisted_probability
    for name, (start, stop) in zip(("cdr1", "cdr2", "cdr3"), answers.cdrs(clones[0]), strict=False):
        if stop > start:
            row[name], row[f"{name}_coverage"] = sequence[start:stop], marks[start:stop].mean()
    if cdr3 := row.get("cdr3"):
        row["n_proteins_with_cdr3"] = entries @ [
            cdr3 in support.sequence(clone) for clone in clones
        ]
    return row
