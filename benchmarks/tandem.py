"""Running X!Tandem (Debian's tandem-mass) with reversed proteins as decoys."""

import subprocess
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from msequip_plugin.inputs.database.fasta import read_fasta

CLEAVAGE = {
    "no-enzyme": "[X]|[X]",
    "trypsin": "[RK]|{P}",
    "trypsin/p": "[RK]|[X]",
    "lys-c": "[K]|{P}",
    "lys-n": "[X]|[K]",
    "arg-c": "[R]|{P}",
    "asp-n": "[X]|[D]",
    "glu-c-de": "[DE]|{P}",
    "chymotrypsin": "[FWYL]|{P}",
}


def prepare_tandem(
    folder: Path,
    spectra: Path,
    fasta: Path,
    enzyme: str,
    missed: int,
    threads: int = 2,
    more: dict | None = None,
) -> list[str]:
    """Write its input into `folder`, and return the command. It writes `folder`/tandem.t.xml."""
    proteins, database = read_fasta(fasta), folder / "with_decoys.fasta"
    with open(database, "w") as file:
        for tag, step in (("", 1), ("DECOY_", -1)):
            file.writelines(
                f">{tag}{name}\n{proteins.sequence(i)[::step]}\n"
                for i, name in enumerate(proteins.names)
            )
    taxonomy = folder / "taxonomy.xml"
    taxonomy.write_text(
        f'<bioml><taxon label="db"><file format="peptide" URL={quoteattr(str(database))}/></taxon></bioml>'
    )
    settings = {
        "list path": {"taxonomy information": taxonomy},
        "protein": {
            "taxon": "db",
            "cleavage site": CLEAVAGE[enzyme],
            "quick acetyl": "no",
            "quick pyrolidone": "no",
        },
        "spectrum": {
            "path": spectra,
            "threads": threads,
            "fragment monoisotopic mass error": 20,
            "fragment monoisotopic mass error units": "ppm",
            "parent monoisotopic mass error plus": 10,
            "parent monoisotopic mass error minus": 10,
            "parent monoisotopic mass error units": "ppm",
            "parent monoisotopic mass isotope error": "no",
            "fragment mass type": "monoisotopic",
            "dynamic range": 100,
            "total peaks": 50,
            "maximum parent charge": 4,
            "minimum parent m+h": 500,
            "minimum fragment mz": 100,
            "minimum peaks": 15,
        },
        "residue": {
            "modification mass": "57.021464@C",
            "potential modification mass": "15.994915@M",
        },
        "scoring": {
            "maximum missed cleavage sites": missed,
            "minimum ion count": 4,
            "y ions": "yes",
            "b ions": "yes",
        },
        "output": {
            "path": folder / "tandem.t.xml",
            "path hashing": "no",
            "results": "all",
            "maximum valid expectation value": 1000,
            "proteins": "yes",
            "spectra": "yes",
            "sequences": "no",
            "histograms": "no",
            "parameters": "yes",
            "sort results by": "spectrum",
        },
    }
    flat = {f"{group}, {name}": own for group in settings for name, own in settings[group].items()}
    notes = [
        f'<note type="input" label="{label}">{escape(str(value))}</note>'
        for label, value in (flat | {"refine": "no"} | (more or {})).items()
    ]
    (folder / "input.xml").write_text("<bioml>\n" + "\n".join(notes) + "\n</bioml>\n")
    return ["tandem", str(folder / "input.xml")]


def run_tandem(folder: Path, spectra: Path, fasta: Path, enzyme: str, missed: int) -> Path:
    subprocess.run(
        prepare_tandem(folder, spectra, fasta, enzyme, missed), check=True, capture_output=True
    )
    return folder / "tandem.t.xml"
