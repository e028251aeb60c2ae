"""The accepted PSMs, as both of their formats need them."""

import re

import pandas as pd

from msequip_plugin.results.export.accepted import accepted, require
from msequip_plugin.results.results import Results

_MEASURED = ["retention_time", "precursor_mz"]  # Format 1 has neither.
_FILLED = [
    "run", "spectrum_id", "scan", "peptidoform", "charge", "log_bf", "psm_fdr", "n_proteins",
]  # fmt: skip


def accepted_psms(results: Results, level: float) -> pd.DataFrame:
    table = accepted(results.psms, "psm_qvalue", level, "PSM")
    require(table, "psms.tsv", ["proteins"], filled=_FILLED)
    table = table.assign(**table.reindex(columns=_MEASURED).astype(float))
    # FlashLFQ and psm_utils read no PSM that has no protein.
    return table.fillna({"proteins": "unknown"})


def protein_names(cell: str) -> list[str]:
    """In format 1 a name can still end in its read count, as in `VHH1;size=15;`."""
    names = re.sub(r";size=\d+", "", cell).split(";")
    return list(dict.fromkeys(filter(None, names)))


def file_name(run: str) -> str:
    """FlashLFQ and psm_utils drop what follows the last dot, so give them something to drop."""
    return f"{run}.mzML" if "." in run else run
