"""A whole simulated experiment on disk: a repertoire, a run, a search of it, and the answers."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from msequip_plugin.candidates.enzymes import find_enzyme
from msequip_plugin.candidates.peptides import Peptides
from msequip_plugin.candidates.space import SIDE_CHAIN, Rule, SearchSpace
from msequip_plugin.chemistry import RESIDUES
from msequip_plugin.inputs.fasta import read_fasta
from msequip_plugin.modifications import modified_peptide, resolve
from msequip_plugin.output.comparison import residues
from msequip_plugin.output.files import prepare_folder, table_writer, text_writer, write_together
from msequip_plugin.validation.engine import simple_search
from msequip_plugin.validation.repertoire import digested
from msequip_plugin.validation.spectra import Simulator, as_mgf

#: The paper's search.
SPACE = SearchSpace(
    find_enzyme("chymotrypsin"),
    fixed=(Rule(resolve("Carbamidomethyl"), SIDE_CHAIN, "C"),),
    variable=(Rule(resolve("Oxidation"), SIDE_CHAIN, "M"),),
)
_OXIDISED = 0.15


@dataclass(frozen=True)
class Experiment:
    fasta: Path
    spectra: Path
    psms: Path
    truth: pd.DataFrame  #: `scan` and `peptide`.


def write_experiment(
    folder: Path,
    database: dict[str, str],
    generators: list[str],
    rng: np.random.Generator,
    simulator: Simulator | None = None,
    missed_cleavages: int = SPACE.missed_cleavages,
) -> Experiment:
    """Simulate one spectrum of each of `generators`, and search them against `database`."""
    fasta, mgf = folder / "repertoire.fasta", folder / "simulated.mgf"
    psms, answers = folder / "simulated.search.tsv", folder / "truth.tsv"
    prepare_folder(fasta)
    run, order = (simulator or Simulator.default()).run(mgf.stem, as_peptides(generators, rng), rng)
    truth = pd.DataFrame({"scan": run.scan, "peptide": np.array(generators)[order]})
    records = "".join(f">{name}\n{sequence}\n" for name, sequence in database.items())
    write_together(
        {fasta: text_writer(records), mgf: text_writer(as_mgf(run)), answers: table_writer(truth)}
    )
    hits = simple_search(
        run, read_fasta(fasta), replace(SPACE, missed_cleavages=missed_cleavages), rng
    )
    write_together({psms: table_writer(hits)})
    return Experiment(fasta, mgf, psms, truth)


def as_peptides(sequences: list[str], rng: np.random.Generator) -> Peptides:
    """With alkylated C, and now and then one oxidised M."""
    peptides = []
    for sequence in sequences:
        labels = [(at, "Carbamidomethyl") for at, letter in enumerate(sequence, 1) if letter == "C"]
        if "M" in sequence and rng.random() < _OXIDISED:
            labels.append((sequence.index("M") + 1, "Oxidation"))
        peptides.append(modified_peptide(sequence, labels))
    return SPACE.alphabet.encode(peptides)


def foreign_peptides(count: int, rng: np.random.Generator) -> list[str]:
    """Chymotryptic peptides of random proteins: contaminants that no database lists."""
    protein = "".join(rng.choice(list(RESIDUES + "AGSTVDEKRL"), 12 * count + 200))
    pool = [peptide for peptide, _ in digested(protein, SPACE.enzyme) if len(peptide) <= 22]
    return rng.choice(pool, count).tolist()


def true_error(
    psms: pd.DataFrame,
    truth: pd.DataFrame,
    level: float,
    peptide: str = "peptidoform",
    qvalue: str = "psm_qvalue",
) -> tuple[int, int]:
    """How many PSMs are accepted at `level`, and how many of those have the wrong sequence."""
    accepted = psms[psms[qvalue] <= level]
    answers = truth.set_index("scan")["peptide"].reindex(accepted["scan"]).to_numpy()
    return len(accepted), int((residues(accepted[peptide]).to_numpy() != answers).sum())
