"""Where each match lies: its spectrum in its file, and its peptide in its proteins.

mzIdentML needs both, and an export has only the results to go by.
"""

from contextlib import suppress
from functools import cache
from pathlib import Path

import pandas as pd

from msequip_plugin.chemistry.modifications import parse_proforma
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.fasta import Proteins
from msequip_plugin.inputs.spectra import mgf, ms2, mzml
from msequip_plugin.inputs.spectra.linking import Linked
from msequip_plugin.inputs.text import read_head

_READERS = {"mzml": mzml, "mgf": mgf, "ms2": ms2}


def spectrum_files(linked: Linked) -> dict[str, dict[str, str]]:
    """The `name` and `format` of each run's file. A simulated run has none."""
    files = {}
    for run, path in zip(linked.runs.names, linked.paths, strict=False):
        with suppress(InputError, StopIteration):  # It has gone or changed since it was read.
            files[run] = {"name": path.name, "format": _format(path)}
    return files


def protein_starts(psms: pd.DataFrame, proteins: Proteins) -> pd.Series:
    """For each name in a row's `proteins`, where the peptide first starts in it, counting from 1."""
    matched = psms[["peptidoform", "proteins"]].dropna()
    named = {name for cell in matched["proteins"].unique() for name in cell.split(";")}
    sequences = {
        name: proteins.sequence(number)
        for number, name in enumerate(proteins.names)
        if name in named
    }

    @cache
    def starts(peptidoform: str, names: str) -> str:
        peptide = parse_proforma(peptidoform).sequence
        return ";".join(_start(peptide, sequences.get(name, "")) for name in names.split(";"))

    cells = list(map(starts, matched["peptidoform"], matched["proteins"]))
    return pd.Series(cells, matched.index, dtype=object).replace({"": None})


def _start(peptide: str, protein: str) -> str:
    """Empty if it is not there. Some engines name a protein that has I for L, or L for I."""
    at = protein.find(peptide)
    if at < 0:
        at = protein.replace("I", "L").find(peptide.replace("I", "L"))
    return str(at + 1) if at >= 0 else ""


def _format(path: Path) -> str:
    head = read_head(path)
    return next(name for name, reader in _READERS.items() if reader.recognises(head))
