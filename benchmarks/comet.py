"""Running Comet (Debian's comet-ms) with its own decoys, at its settings for high resolution."""

import re
import subprocess
from pathlib import Path

ENZYME_NUMBERS = {"no-enzyme": 0, "trypsin": 1, "trypsin/p": 2, "lys-c": 3, "lys-n": 4, "arg-c": 5}
ENZYME_NUMBERS |= {"asp-n": 6, "glu-c-de": 8, "chymotrypsin": 10}


def prepare_comet(
    folder: Path,
    spectra: Path,
    fasta: Path,
    enzyme: str,
    missed: int,
    threads: int,
    more: dict | None = None,
) -> list[str]:
    """Write its parameters into `folder`, and return the command. It writes `folder`/comet.txt."""
    subprocess.run(["comet-ms", "-p"], cwd=folder, capture_output=True, check=False)
    text = (folder / "comet.params.new").read_text()
    settings = {
        "database_name": fasta,
        "decoy_search": 1,
        "num_threads": threads,
        "peptide_mass_tolerance": 10,
        "isotope_error": 0,
        "search_enzyme_number": ENZYME_NUMBERS[enzyme],
        "sample_enzyme_number": ENZYME_NUMBERS[enzyme],
        "allowed_missed_cleavage": missed,
        "peptide_length_range": "7 40",
        "max_variable_mods_in_peptide": 2,
        "fragment_bin_tol": 0.02,
        "fragment_bin_offset": 0.0,
        "theoretical_fragment_ions": 0,
        "output_txtfile": 1,
        "output_pepxmlfile": 0,
    }
    for name, value in (settings | (more or {})).items():
        (line,) = re.findall(rf"^{name} =.*$", text, re.MULTILINE)
        text = text.replace(f"\n{line}", f"\n{name} = {value}")
    (folder / "comet.params").write_text(text)
    return ["comet-ms", f"-P{folder / 'comet.params'}", f"-N{folder / 'comet'}", str(spectra)]
