"""The tables of lineages and of CDR3s. docs/outputs.md describes every column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msequip_plugin.repertoire.advice import Adviser
from msequip_plugin.repertoire.answers import Answers, Cdr3, Lineage
from msequip_plugin.repertoire.changes import applied
from msequip_plugin.repertoire.clones import ORDINARY
from msequip_plugin.results.nanobodies import AMENDED_COLUMNS, amended_cells
from msequip_plugin.results.support import Peptide, Support, as_ranges, covered, supported_qvalues
from msequip_plugin.results.tables import MAX_NAMES

LINEAGE_COLUMNS = (
    "lineage", "probability", "qvalue", "n_proteins", "best_protein", "n_peptides", "n_psms",
    "n_recovered_peptides", "likely_proteins", "cdr3", "sequence", "sequence_probability",
    "coverage", "covered", *AMENDED_COLUMNS,
    "doubtful_positions", "next_protease", "next_protease_probability", "chain",
)  # fmt: skip
CDR3_COLUMNS = (
    "cdr3", "lineage", "probability", "qvalue", "coverage", "n_psms", "n_peptides", "best_protein",
    "in_database", "chain",
)  # fmt: skip


def lineage_numbers(answers: Answers) -> np.ndarray:
    """Each clone's row in the table of lineages, from 1; 0 if its lineage has none."""
    row = np.zeros(answers.clones.lineage.max(initial=-1) + 1, np.int64)
    row[[lineage.number for lineage in answers.lineages]] = np.arange(len(answers.lineages)) + 1
    return row[answers.clones.lineage]


def lineage_table(support: Support, runs: Sequence[str]) -> pd.DataFrame:
    answers, adviser = support.answers, Adviser(support.answers)
    sizes = np.bincount(answers.clones.lineage, answers.clones.entries).astype(int)
    rows, by_run = [], np.zeros((len(answers.lineages), len(runs)), np.int64)
    for lineage, counts in zip(answers.lineages, by_run, strict=True):
        members = lineage.clones[:MAX_NAMES].tolist()
        peptides = support.listed(members) + support.recovered(members)
        for peptide in peptides:
            if support.is_own(peptide, lineage.number):
                counts += peptide.psms
        row = _describe(support, lineage, peptides) | {"n_proteins": sizes[lineage.number]}
        is_ordinary = answers.clones.kind[members[0]] == ORDINARY
        rows.append(row if is_ordinary else row | _next_steps(adviser, lineage))
    table = pd.DataFrame(rows, columns=LINEAGE_COLUMNS)
    return table.assign(
        lineage=np.arange(1, len(table) + 1),
        qvalue=supported_qvalues(table["probability"], [row["can_prove"] for row in rows]),
    ).join(pd.DataFrame(by_run, columns=[f"n_own_psms:{run}" for run in runs]))


def cdr3_table(support: Support, lineage_of: np.ndarray) -> pd.DataFrame:
    cdr3s = support.answers.cdr3s
    rows = [{"cdr3": text, **_describe_cdr3(support, cdr3)} for text, cdr3 in cdr3s.items()]
    table = pd.DataFrame(rows, columns=CDR3_COLUMNS)
    lineage = pd.Series([lineage_of[cdr3.clone] for cdr3 in cdr3s.values()], dtype="Int64")
    return table.assign(
        lineage=lineage.mask(lineage == 0),
        qvalue=supported_qvalues(table["probability"], [row["can_prove"] for row in rows]),
    )


def _describe(support: Support, lineage: Lineage, peptides: list[Peptide]) -> dict[str, Any]:
    answers, best = support.answers, int(lineage.clones[0])
    sequence = support.sequence(best)
    marks = covered(sequence, support.listed([best]))
    start, stop = answers.clones.sequences.cdr3[best]
    return {
        "probability": lineage.probability,
        "best_protein": support.name(best),
        "n_peptides": len(peptides),
        "can_prove": support.can_prove(peptides),
        "n_psms": sum(int(peptide.psms.sum()) for peptide in peptides),
        "n_recovered_peptides": sum(peptide.is_recovered for peptide in peptides),
        "likely_proteins": support.names(lineage.clones),
        "cdr3": sequence[start:stop] or None,
        "chain": answers.clones.chain[best],
        "sequence": sequence,
        "sequence_probability": answers.present[best],
        "coverage": marks.mean(),
        "covered": as_ranges(marks),
        **amended_cells(support, best),
    }


def _next_steps(adviser: Adviser, lineage: Lineage) -> dict[str, Any]:
    advice = adviser.advise(lineage)
    doubts = [f"{own[0]}{at + 1}{'/'.join(own[1:])}" for at, own in advice.doubts.items()]
    return {
        "doubtful_positions": ";".join(doubts) or None,
        "next_protease": advice.protease,
        "next_protease_probability": advice.settles,
    }


def _describe_cdr3(support: Support, cdr3: Cdr3) -> dict[str, Any]:
    """`n_peptides` counts all that support its likeliest clone, and `n_psms` those within CDR3."""
    sequence, peptides = support.sequence(cdr3.clone), support.listed([cdr3.clone])
    start, stop = support.answers.clones.sequences.cdr3[cdr3.clone]
    if cdr3.changes:
        start, stop = (len(applied(sequence, cdr3.changes, 0, end)) for end in (start, stop))
        sequence, peptides = (
            applied(sequence, cdr3.changes),
            peptides + support.recovered([cdr3.clone]),
        )
    within = [peptide for peptide in peptides if covered(sequence, [peptide])[start:stop].any()]
    return {
        "probability": cdr3.probability,
        "coverage": covered(sequence, within)[start:stop].mean(),
        "n_psms": sum(int(peptide.psms.sum()) for peptide in within),
        "n_peptides": len(peptides),
        "can_prove": support.can_prove(peptides),
        "best_protein": support.name(cdr3.clone),
        "in_database": not cdr3.changes,
        "chain": support.answers.clones.chain[cdr3.clone],
    }
