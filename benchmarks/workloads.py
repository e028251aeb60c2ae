"""The inputs that are timed: real searches unpacked, and simulated ones of any size."""

import gzip
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import real_sets

from msequip_plugin.parallel import threads
from msequip_plugin.validation.experiment import SPACE, foreign_peptides, write_experiment
from msequip_plugin.validation.repertoire import draw_sample, simulate_repertoire

_SPECTRA_PER_CLONE = 35  # Of those expressed.
_FOREIGN_SHARE = 0.25


@dataclass(frozen=True)
class Workload:
    psms: Path
    spectra: Path
    fasta: Path
    enzyme: str
    missed_cleavages: int


def real(data: Path, name: str, folder: Path) -> Workload:
    """A set of `real_sets`, unpacked: the search engines read no gzip."""
    (psms,), spectra, fasta = real_sets(data)[name]
    folder.mkdir(parents=True, exist_ok=True)
    for path in (psms, spectra, fasta):
        with gzip.open(path) as source, open(folder / path.stem, "wb") as target:
            shutil.copyfileobj(source, target)
    return Workload(*(folder / path.stem for path in (psms, spectra, fasta)), "trypsin", 1)


def simulated(clones: int, spectra: int, folder: Path) -> Workload:
    """A clonal repertoire and a chymotryptic run of it. Files already in `folder` are kept."""
    files = (
        folder / name for name in ("simulated.search.tsv", "simulated.mgf", "repertoire.fasta")
    )
    workload = Workload(*files, "chymotrypsin", 2)
    if not workload.psms.is_file():
        rng = np.random.default_rng([clones, spectra])
        sequences = simulate_repertoire(clones, rng)
        foreign = round(_FOREIGN_SHARE * spectra)
        expressed = min(spectra // _SPECTRA_PER_CLONE, clones // 2)
        sample = draw_sample(sequences, expressed, spectra - foreign, SPACE.enzyme, rng)
        database = {f"vhh{number}": sequence for number, sequence in enumerate(sequences)}
        with threads(None):
            write_experiment(
                folder, database, sample.generators + foreign_peptides(foreign, rng), rng
            )
    return workload


def share_of_spectra(mgf: Path, every: int, out: Path) -> Path:
    """Write one spectrum in `every`."""
    blocks = mgf.read_text().split("BEGIN IONS")[1:]
    out.write_text("".join(f"BEGIN IONS{block}" for block in blocks[::every]))
    return out
