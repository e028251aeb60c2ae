"""The peptides that a spectral library lacks, as input for Prosit."""

import logging

from msequip_plugin.pipeline import Analysis

logger = logging.getLogger(__name__)


def library_input(analysis: Analysis) -> str | None:
    """A CSV of the contenders, decoys included, to predict and add. None if there are none."""
    settings = analysis.search.settings
    if not analysis.refined or "library" not in (settings.predictor, settings.retention_predictor):
        return None
    table = analysis.refined.unpredicted
    # Prosit takes every C as alkylated, and knows no other modification but oxidised M.
    sequence = table["peptidoform"].astype(str).str.replace("C[Carbamidomethyl]", "C", regex=False)
    sequence = sequence.str.replace("M[Oxidation]", "M(ox)", regex=False)
    wanted = ~sequence.str.contains("[", regex=False)
    if not wanted.any():
        return None
    logger.warning(
        "The library lacks %s contenders. They are listed in the file that ends in "
        ".msequip.library_input.csv: predict them, add them to the library, and run again.",
        f"{wanted.sum():,}",
    )
    rows = zip(sequence[wanted], table["charge"][wanted], strict=True)
    lines = (f"{text},{settings.collision_energy:g},{charge}\n" for text, charge in rows)
    return "modified_sequence,collision_energy,precursor_charge\n" + "".join(lines)
