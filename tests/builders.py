"""Small inputs for the tests."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from msequip_plugin import job
from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.chemistry.modifications import parse_proforma
from msequip_plugin.inputs.database.fasta import Proteins
from msequip_plugin.inputs.spectra.processing import Spectra, process
from msequip_plugin.job import working
from msequip_plugin.pipeline.main import analyse, search
from msequip_plugin.prediction.ions import Ions
from msequip_plugin.prediction.matching import ABSENT, Matches
from msequip_plugin.runtime import ragged
from msequip_plugin.settings import load_settings
from msequip_plugin.validation.experiment import (
    SPACE,
    Experiment,
    foreign_peptides,
    write_experiment,
)
from msequip_plugin.validation.repertoire import draw_sample, simulate_repertoire
from msequip_plugin.validation.spectra import Peaks, as_run

SHARED = Path(__file__).resolve().parents[2] / "shared/data"

#: Variable domains, each with a place for its CDR3.
VHH = (
    "QVQLVESGGGLVQAGGSLRLSCAASGRTFSSYAMGWFRQAPGKEREFVAAISWSGGSTYYADSVKGRFTISRDNAKNTVYLQMNSLKPEDTAVYYC"
    "{}WGQGTQVTVSS"
)
KAPPA = (
    "DIQMTQSPSSLSASVGDRVTITCRASQSISSYLNWYQQKPGKAPKLLIYAASSLQSGVPSRFSGSGSGTDFTLTISSLQPEDFATYYC"
    "{}FGQGTKVEIK"
)
LAMBDA = (
    "QSALTQPASVSGSPGQSITISCTGTSSDVGGYNYVSWYQQHPGKAPKLMIYEVSNRPSGVSNRFSGSKSGNTASLTISGLQAEDEADYYC"
    "{}FGGGTKLTVL"
)


class Simulated(NamedTuple):
    files: Experiment
    database: dict
    expressed: set


def simulate(folder, seed, clones, expressed, spectra, removed=0):
    rng = np.random.default_rng(seed)
    sequences = simulate_repertoire(clones, rng)
    sample = draw_sample(sequences, expressed, spectra, SPACE.enzyme, rng)
    missing = set(rng.permutation(sample.expressed)[:removed])
    database = {f"VHH{i}": sequence for i, sequence in enumerate(sequences) if i not in missing}
    generators = sample.generators + foreign_peptides(spectra // 3, rng)
    files = write_experiment(folder, database, generators, rng)
    return Simulated(files, database, {f"VHH{i}" for i in sample.expressed})


def analysed(psms, spectra, fasta, **values):
    settings = load_settings({"fasta": fasta, **values})
    with working(settings):
        return analyse(search(*job.read_inputs(psms, spectra, settings), settings))


def scored(files, **values):
    """Results without mokapot's columns or the report, which take longer than all the rest."""
    analysis = analysed(files.psms, files.spectra, files.fasta, **values)
    return job.tabulate(analysis)


def proteins_of(sequences, decoys=()):
    every = [*sequences, *decoys]
    return Proteins(
        names=[f"P{i}" for i in range(len(every))],
        residues=np.frombuffer("".join(every).encode(), np.uint8).copy(),
        offsets=ragged.offsets_of(np.array([len(sequence) for sequence in every])),
        is_decoy=np.arange(len(every)) >= len(sequences),
        reads=np.full(len(every), np.nan),
        path=Path("test.fasta"),
    )


def peptides_of(texts, alphabet=SPACE.alphabet):
    return alphabet.encode([parse_proforma(text) for text in texts])


def run_of(spectra, mass, charge=2):
    """A run from (m/z, intensity) pairs of arrays."""
    sizes = [len(mz) for mz, _ in spectra]
    mz, intensity = (np.concatenate(column).astype(float) for column in zip(*spectra, strict=True))
    peaks = Peaks(np.repeat(np.arange(len(sizes)), sizes), mz, np.log(intensity) - 12)
    charges = np.full(len(sizes), charge)
    return as_run(
        "run", peaks, np.asarray(mass) / charges + PROTON, charges, np.arange(len(sizes)) * 1.0
    )


def noise_spectra(masses, rng):
    """Processed spectra of nothing but noise, with these precursors."""
    peaks = [(np.sort(rng.uniform(100, 1500, 60)), rng.lognormal(9, 1, 60)) for _ in masses]
    return process(run_of(peaks, masses), 20.0, 0.0)


def matches_of(rows):
    """Matches with no matching to do. A row is (noise, predicted, appearance, signal).

    `signal` is each ion's relative log intensity, NaN if it is absent.
    """
    observed = [np.append(signal[~np.isnan(signal)], noise) for noise, _, _, signal in rows]
    offsets = ragged.offsets_of(np.array([len(peaks) for peaks in observed]))
    peak = np.concatenate(
        [
            np.where(np.isnan(signal), ABSENT, start + np.cumsum(~np.isnan(signal)) - 1)
            for start, (*_, signal) in zip(offsets, rows, strict=False)
        ]
    )
    size, total = len(rows), offsets[-1]
    spectra = Spectra(
        run=np.zeros(size, np.int32),
        charge=np.full(size, 2),
        precursor_mass=np.full(size, 1500.0),
        retention_time=np.zeros(size),
        scan_range=np.tile([100.0, 2000.0], (size, 1)),
        reference=np.full(size, 11.0),
        total_intensity=np.ones(size),
        status=np.full(size, "", dtype=object),
        offsets=offsets,
        mz=np.full(total, 500.0),
        log_intensity=np.concatenate(observed) + 11.0,
        peak_charge=np.zeros(total, np.int8),
    )
    predicted, appearance = (np.concatenate([row[i] for row in rows]).astype("f4") for i in (1, 2))
    kinds = np.zeros(len(peak), np.int8)
    ion_offsets = ragged.offsets_of(np.array([len(row[1]) for row in rows]))
    ions = Ions(ion_offsets, np.full(len(peak), 500.0), kinds, kinds, appearance, predicted)
    return Matches(spectra, np.arange(size), ions, peak)
