"""`msequip entrap`: a second repertoire as a trap (McKennan et al., sections 6.4 and S7.2).

No peptide that only the second repertoire holds should be in the sample, so a match to one is an
error. Their share of the accepted PSMs is the paper's lower bound on the true error. Errors also
fall on the first repertoire: if the trap has r times its peptides, the bound times 1 + 1/r
estimates them all.
"""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from msequip_plugin import job
from msequip_plugin.candidates.index import TARGET
from msequip_plugin.candidates.lookup import locate
from msequip_plugin.confidence.conventional import start_mokapot
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.fasta import Proteins, read_fasta
from msequip_plugin.job import working
from msequip_plugin.pipeline.main import analyse, search
from msequip_plugin.pipeline.study import Analysis
from msequip_plugin.results.comparison import residues
from msequip_plugin.results.files import (
    prepare_folder,
    result_path,
    table_writer,
    text_writer,
    write_together,
)
from msequip_plugin.settings import Settings
from msequip_plugin.validation.calibration import as_text, calibration

logger = logging.getLogger(__name__)

TAG = "ENTRAPMENT_"

_CDR3_SAMPLE = 3000


def write_joint_fasta(prefix: str, fasta: Path, trap: Path, decoy_tag: str | None = None) -> Path:
    """The targets of both files, the trap's last and tagged. Decoys are left to the search."""
    path, records = result_path(prefix, "joint.fasta"), []
    prepare_folder(path)
    for tag, proteins in (("", read_fasta(fasta, decoy_tag)), (TAG, read_fasta(trap, decoy_tag))):
        if any(name.startswith(TAG) for name in proteins.names):
            raise InputError(
                f"{proteins.path} is already a joint FASTA. Give the two repertoires apart."
            )
        # Read counts stay behind, as two sequencing runs do not share a scale.
        records += [
            f">{tag}{proteins.names[i]}\n{proteins.sequence(i)}\n"
            for i in np.flatnonzero(~proteins.is_decoy).tolist()
        ]
    write_together({path: text_writer("".join(records))})
    return path


def entrap(
    psms: job.Paths,
    spectra: Path,
    trap: Path,
    prefix: str,
    settings: Settings,
    tools: Mapping[str, Sequence[Path]],
) -> pd.DataFrame:
    """Score against both repertoires, and write the results and every tool's calibration."""
    with working(settings):
        hits, linked = job.read_inputs(psms, spectra, settings)
        joint = write_joint_fasta(
            prefix, settings.fasta, trap, settings.decoy_tag or hits.decoy_tag
        )
        settings = settings.model_copy(update={"fasta": joint, "decoys": "reverse"})
        analysis = analyse(search(hits, linked, settings))
        ratios = _size_ratios(analysis, trap)
        results = job.with_tools(
            job.tabulate(analysis, start_mokapot(hits, linked, settings.seed)), tools
        )
    table = results.psms
    columns = {"msequip": ("peptidoform", "psm_fdr", "psm_qvalue")}
    for tool in results.summary["comparisons"]:
        columns[tool] = (f"{tool}_peptidoform", f"{tool}_pep", f"{tool}_qvalue")
    if not _classify(analysis, residues(table["engine_peptidoform"]))["trapped"].any():
        logger.warning(
            "No hit in %s is to the entrapment repertoire, so only our own calibration is given. To "
            "check other tools, search %s and give those PSMs.",
            hits.source,
            joint,
        )
        columns = {"msequip": columns["msequip"]}

    parts = []
    for tool, (peptidoform, local, qvalue) in columns.items():
        peptides = residues(table[peptidoform])
        kinds = _classify(analysis, peptides)
        for subset, ratio in ratios.items():
            own = (kinds["cdr3"] if subset == "cdr3" else peptides != "").to_numpy()
            # We give CDR3 PSMs q-values of their own; other tools have only the one.
            level = "cdr3_qvalue" if (tool, subset) == ("msequip", "cdr3") else qvalue
            rates = (table[name].to_numpy(float)[own] for name in (local, level))
            counted = calibration(
                next(rates), next(rates), kinds["trapped"].to_numpy()[own], peptides.to_numpy()[own]
            )
            parts.append(_estimates(counted, tool, subset, ratio))
    calibrated = pd.concat(parts, ignore_index=True)
    results.write(prefix)
    write_together({result_path(prefix, "entrapment.tsv"): table_writer(calibrated)})
    return calibrated


def describe(table: pd.DataFrame) -> str:
    rates = ["reported", "lower_bound", "estimate", "estimate_low", "estimate_high"]
    shown = table[table["scale"] == "global"][["tool", "subset", "psms", "trapped", *rates]]
    return f"Reported against entrapment error, with 95% intervals:\n{as_text(shown, rates)}"


def _estimates(counted: pd.DataFrame, tool: str, subset: str, ratio: float) -> pd.DataFrame:
    table = counted[["scale", "up_to", "psms", "reported"]].assign(trapped=counted["wrong"])
    for name, factor in (("lower_bound", 1.0), ("estimate", 1 + 1 / ratio)):
        table[[name, f"{name}_low", f"{name}_high"]] = (
            counted[["share", "low", "high"]] * factor
        ).clip(upper=1)
    table.insert(0, "subset", subset)
    table.insert(0, "tool", tool)
    return table.assign(size_ratio=ratio)


def _first_trap(proteins: Proteins) -> int:
    return sum(not name.startswith(TAG) for name in proteins.names)


def _classify(analysis: Analysis, peptides: pd.Series) -> pd.DataFrame:
    """Whether only the trap holds each sequence, anywhere in a protein; and whether it is in CDR3."""
    proteins, distinct = analysis.search.proteins, sorted(set(peptides) - {""})
    offsets, positions = locate(proteins, distinct, limit=3)
    holders = np.split(
        np.searchsorted(proteins.offsets, positions, side="right") - 1, offsets[1:-1]
    )
    first_trap, regions = _first_trap(proteins), analysis.answers.regions
    kinds = {
        sequence: (
            len(held) > 0 and held[0] >= first_trap,
            bool(regions.overlaps_cdr3(sequence, held.tolist())),
        )
        for sequence, held in zip(distinct, holders, strict=False)
    }
    return pd.DataFrame(
        [kinds.get(one, (False, False)) for one in peptides],
        columns=["trapped", "cdr3"],
        dtype=bool,
    )


def _size_ratios(analysis: Analysis, trap: Path) -> dict[str, float]:
    """The trap's own peptides over the first repertoire's: all, and those in CDR3 by a sample."""
    index, regions = analysis.search.index, analysis.answers.regions
    digest, proteins = index.digest, analysis.search.proteins
    first = digest.protein[digest.protein_offsets[:-1]]
    targets, trapped = index.role & TARGET > 0, first >= _first_trap(proteins)
    sides = [np.flatnonzero(targets & (trapped == side)) for side in (True, False)]
    if not len(sides[0]) or not len(sides[1]):
        raise InputError(
            f"{trap} has no peptide of its own. Give the repertoire of another animal."
        )
    ratios = {"all": len(sides[0]) / len(sides[1])}

    def cdr3_share(origins: np.ndarray) -> float:
        marks = []
        for origin in origins[:: 1 + len(origins) // _CDR3_SAMPLE]:
            start = digest.start[origin]
            sequence = proteins.residues[start : start + digest.length[origin]].tobytes().decode()
            marks.append(bool(regions.overlaps_cdr3(sequence, [int(first[origin])])))
        return float(np.mean(marks))

    if analysis.answers.is_repertoire and all(shares := [cdr3_share(side) for side in sides]):
        ratios["cdr3"] = ratios["all"] * shares[0] / shares[1]
    return ratios
