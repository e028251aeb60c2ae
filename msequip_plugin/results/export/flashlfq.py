"""The accepted PSMs as FlashLFQ's generic input."""

from io import BytesIO

import pandas as pd

from msequip_plugin.chemistry.modifications import parse_proforma
from msequip_plugin.inputs.psms.psm_lists import parsable
from msequip_plugin.results.export.accepted import Export, having
from msequip_plugin.results.export.psms import accepted_psms, file_name, protein_names
from msequip_plugin.results.files import guarded, table_writer
from msequip_plugin.results.results import Results
from msequip_plugin.results.words import counted


def as_flashlfq(results: Results, level: float) -> Export:
    fix = "Score the run again, from spectra that have their times."
    psms = having(accepted_psms(results, level), "retention_time", "PSM", fix)
    peptides = list(map(parse_proforma, psms["peptidoform"]))
    table = pd.DataFrame(
        {
            "File Name": psms["run"].map(_spectrum_file),
            "Base Sequence": [peptide.sequence for peptide in peptides],
            "Full Sequence": psms["peptidoform"].map(parsable),
            "Peptide Monoisotopic Mass": [f"{peptide.mass:.6f}" for peptide in peptides],
            # In minutes, and as objects so that no digit is lost.
            "Scan Retention Time": (psms["retention_time"] / 60).round(4).astype(object),
            "Precursor Charge": psms["charge"],
            "Protein Accession": [";".join(protein_names(cell)) for cell in psms["proteins"]],
        }
    )
    content = BytesIO()
    table_writer(table)(content)
    return Export(content.getvalue(), counted(len(table), "PSM"))


def _spectrum_file(run: str) -> str:
    """An apostrophe would hide the file from FlashLFQ. A folder guards as well, and is dropped."""
    name = file_name(run)
    return name if guarded(name) == name else f"./{name}"
