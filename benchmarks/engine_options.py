"""The ordinary options of X!Tandem and Comet, and small samples to search, for engines.py."""

import gzip
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.enzymes import find_enzyme
from msequip_plugin.inputs.database.fasta import read_fasta
from msequip_plugin.inputs.spectra import read_spectra
from msequip_plugin.results.comparison import residues
from msequip_plugin.validation.experiment import as_peptides, foreign_peptides
from msequip_plugin.validation.repertoire import digested
from msequip_plugin.validation.spectra import Simulator, as_mgf

PROTEINS, IDENTIFIED, OTHERS = 60, 250, 150
OTHER_ENZYMES = ("chymotrypsin", "lys-c", "lys-n", "arg-c", "asp-n", "glu-c-de")

#: For each choice, its alternatives: a label, and the engine's parameters.
Options = dict[str, dict[str, dict[str, object]]]

SHARED: Options = {
    "sample": {name: {} for name in ("real MGF", "real MGF, again", "real mzML", "simulated")},
    "enzyme": {name: {} for name in ("trypsin", "trypsin, again", "trypsin/p", "no-enzyme")},
    "titles": {name: {} for name in ("native ids", "numbers", "no scans", "sorted by mass")},
    "names": {name: {} for name in ("plain names", "commas in names")},
    "run": {name: {} for name in ("run", "my run", "run.2")},
}

_PARENT = "spectrum, parent monoisotopic mass "
_FIXED, _VARIABLE = "residue, modification mass", "residue, potential modification mass"
_REFINE = {"refine": "yes", "refine, maximum valid expectation value": 0.1}


def _window(minus: float, plus: float, units: str) -> dict[str, object]:
    sides = {"minus": minus, "plus": plus, "units": units}
    return {f"{_PARENT}error {name}": value for name, value in sides.items()}


TANDEM: Options = {
    "window": {
        "10 ppm": {},
        "30 ppm": _window(30, 30, "ppm"),
        "0.05 Da": _window(0.05, 0.05, "Daltons"),
        "-2 to 4 Da": _window(2, 4, "Daltons"),
    },
    "isotopes": {"": {}, "isotope errors": {f"{_PARENT}isotope error": "yes"}},
    "ends": {"": {}, "full": {}, "semi": {"protein, cleavage semi": "yes"}},
    "quick": {
        "": {},
        "quick options": {"protein, quick acetyl": "yes", "protein, quick pyrolidone": "yes"},
    },
    "modifications": {
        "": {},
        "deamidation": {_VARIABLE: "15.994915@M,0.984016@N,0.984016@Q"},
        "phospho": {_VARIABLE: "15.994915@M,79.966331@S,79.966331@T"},
        "N-terminal acetyl": {_VARIABLE: "15.995@M,42.011@["},
        "variable C": {_FIXED: "", _VARIABLE: "15.994915@M,57.021464@C"},
        "two fixed sets": {f"{_FIXED} 1": "71.037114@C"},
        "motif": {"residue, potential modification motif": "0.984016@N!{P}[ST]"},
    },
    "refinement": {
        "": {},
        "point mutations": _REFINE | {"refine, point mutations": "yes"},
        "unanticipated cleavage": _REFINE | {"refine, unanticipated cleavage": "yes"},
        "refined modifications": _REFINE
        | {
            "refine, potential modification mass": "31.98983@M,15.994915@W,0.984016@N",
            "refine, potential N-terminus modifications": "+42.010565@[",
            "refine, cleavage semi": "yes",
        },
    },
    "decoys": {
        "FASTA decoys": {},
        "own decoys": {"scoring, include reverse": "yes"},
        "no decoys": {},
    },
    "output": {
        "all results": {},
        "valid results": {
            "output, results": "valid",
            "output, maximum valid expectation value": 0.1,
        },
        "no spectra": {"output, spectra": "no", "output, sort results by": "protein"},
        "no parameters": {"output, parameters": "no", "output, sequences": "yes"},
    },
}

COMET: Options = {
    "window": {
        "10 ppm": {},
        "30 ppm": {"peptide_mass_tolerance": 30},
        "20 mmu": {"peptide_mass_tolerance": 20, "peptide_mass_units": 1},
        "3 Da": {
            "peptide_mass_tolerance": 3,
            "peptide_mass_units": 0,
            "precursor_tolerance_type": 0,
        },
    },
    "isotopes": {"": {}, **{f"isotope_error {n}": {"isotope_error": n} for n in (1, 3, 4)}},
    "ends": {"": {}, "full": {}, **{f"termini {n}": {"num_enzyme_termini": n} for n in (1, 8)}},
    "methionine": {"": {}, "clipped M": {"clip_nterm_methionine": 1}},
    "modifications": {
        "": {},
        "deamidation": {"variable_mod02": "0.984016 NQ 0 2 -1 0 0 0.0"},
        "phospho": {"variable_mod02": "79.966331 STY 0 2 -1 0 0 97.976896"},
        "protein acetyl": {"variable_mod02": "42.010565 n 0 1 0 0 0 0.0"},
        "pyro-Glu": {
            "variable_mod02": "-17.026549 QC 0 1 0 2 0 0.0",
            "variable_mod03": "-18.010565 E 0 1 0 2 0 0.0",
        },
        "amidation": {"variable_mod02": "-0.984016 c 0 1 -1 0 0 0.0"},
        "variable C": {"add_C_cysteine": 0, "variable_mod02": "57.021464 C 0 3 -1 0 0 0.0"},
    },
    "decoys": {
        "own decoys": {},
        "separate decoys": {"decoy_search": 2, "decoy_prefix": "rev_"},
        "FASTA decoys": {"decoy_search": 0},
        "no decoys": {"decoy_search": 0},
    },
    "ranks": {"top 5": {}, "top 1": {"num_output_lines": 1}},
    "output": {"txt": {}, "pep.xml": {}, "pin": {}},
    "naming": {"": {}, "-N": {}},
    "parameters": {"": {}, "no comet.params": {}},
}

#: The variable modifications that an option adds, by the names that we must give them.
ADDED = {
    "deamidation": {"Deamidated"},
    "phospho": {"Phospho"},
    "N-terminal acetyl": {"Acetyl"},
    "protein acetyl": {"Acetyl"},
    "amidation": {"Amidated"},
    "variable C": {"Carbamidomethyl"},
    "two fixed sets": {"Carbamidomethyl", "Propionamide"},
    "pyro-Glu": {"Gln->pyro-Glu", "Glu->pyro-Glu", "Ammonia-loss"},
    "quick options": {"Gln->pyro-Glu", "Glu->pyro-Glu", "Acetyl"},
}


def draw(options: Options, seed: int, number: int) -> dict[str, str]:
    """Setting `number`. Each choice goes through its alternatives in shuffled rounds."""
    chosen = {}
    for place, (choice, alternatives) in enumerate((SHARED | options).items()):
        turn, step = divmod(number, len(alternatives))
        order = np.random.default_rng([seed, len(options), place, turn]).permutation(
            list(alternatives)
        )
        chosen[choice] = str(order[step])
    chosen = {choice: label.removesuffix(", again") for choice, label in chosen.items()}
    if chosen["sample"] == "simulated":
        chosen["enzyme"] = OTHER_ENZYMES[number // len(SHARED["sample"]) % len(OTHER_ENZYMES)]
    if chosen["enzyme"] == "no-enzyme":  # Or the engine alone takes many minutes.
        chosen |= {"window": "10 ppm", "refinement": ""}
    return chosen


def _indexed(mzml: bytes) -> bytes:
    """Comet reads no mzML without the offsets of its spectra."""
    head = b'<?xml version="1.0" encoding="utf-8"?>\n<indexedmzML>\n'
    body = head + mzml[mzml.index(b"<mzML") :] + b"\n"
    offsets = b"".join(
        b'<offset idRef="%b">%d</offset>\n' % (found[1], found.start())
        for found in re.finditer(rb'<spectrum [^>]*?\bid="([^"]*)"', body)
    )
    index = b'<indexList count="1">\n<index name="spectrum">\n%b</index>\n</indexList>\n' % offsets
    return body + index + b"<indexListOffset>%d</indexListOffset>\n</indexedmzML>\n" % len(body)


class Sample(NamedTuple):
    spectra: Path
    proteins: dict[str, str]
    #: The sequence of each MS2 spectrum, or "": simulated, or from a search of the whole proteome.
    reference: np.ndarray


class Samples:
    """Small runs, each with the proteins that most of its identified spectra come from."""

    def __init__(self, data: Path) -> None:
        self._data, self._run = data, read_spectra(data / "proteome/proteome.mgf.gz")
        fasta = read_fasta(data / "proteome/proteome.fasta.gz")
        self._sequences = {name: fasta.sequence(i) for i, name in enumerate(fasta.names)}
        path = data / "proteome/percolator.target.psms.txt.gz"
        psms = pd.read_csv(path, sep="\t", usecols=range(7), index_col=False)
        psms = psms[psms["q-value"] <= 0.01]
        self._psms = pd.DataFrame(
            {
                "scan": psms["PSMId"].str.split("_").str[2].astype(int),
                "sequence": residues(psms["peptide"].str[2:-2]),
                "protein": psms["proteinIds"],
            }
        )

    def write(self, folder: Path, chosen: dict[str, str], rng: np.random.Generator) -> Sample:
        if chosen["sample"] == "real mzML":
            return self._mzml(folder / f"{chosen['run']}.mzML", rng)
        proteins = self._commonest(self._psms["protein"])
        if chosen["sample"] == "simulated":
            cut = find_enzyme(chosen["enzyme"])
            pool = [
                one for protein in proteins.values() for one, n in digested(protein, cut) if n < 2
            ]
            peptides = [*rng.choice(pool, IDENTIFIED).tolist(), *foreign_peptides(OTHERS, rng, cut)]
            run, order = Simulator.default().run("run", as_peptides(peptides, rng), rng)
            reference = np.array(peptides, dtype=object)[order]
        else:
            scans = self._psms["scan"][self._psms["protein"].isin(proteins)]
            rows = rng.choice(np.flatnonzero(np.isin(self._run.scan, scans)), IDENTIFIED, False)
            run = self._run.take(np.union1d(rows, rng.choice(len(self._run), OTHERS)))
            known = dict(zip(self._psms["scan"], self._psms["sequence"], strict=True))
            reference = np.array([known.get(scan, "") for scan in run.scan], dtype=object)
        if chosen["titles"] == "sorted by mass":
            order = np.argsort(run.precursor_mass)
            run, reference = run.take(order), reference[order]
        if chosen["titles"] != "native ids":
            form = "{}" if chosen["titles"] == "numbers" else "Cmpd {}"
            run.spectrum_id[:] = [form.format(position + 1) for position in range(len(run))]
        text = as_mgf(run)
        if chosen["titles"] in ("no scans", "sorted by mass"):
            text = re.sub(r"SCANS=\d+\n", "", text)
        (folder / f"{chosen['run']}.mgf").write_text(text)
        return Sample(folder / f"{chosen['run']}.mgf", proteins, reference)

    def _mzml(self, path: Path, rng: np.random.Generator) -> Sample:
        name, folder = f"hek293_{rng.integers(1, 5)}.mzML", self._data / "four_runs"
        path.write_bytes(_indexed(gzip.decompress((folder / f"{name}.gz").read_bytes())))
        hits = pd.read_csv(folder / "tide-search.target.txt.gz", sep="\t")
        best = hits[hits["file"] == name].sort_values("xcorr score", ascending=False)
        proteins = self._commonest(best["protein id"].str.partition("(")[0][: 2 * PROTEINS])
        return Sample(path, proteins, np.full(len(read_spectra(path)), "", dtype=object))

    def _commonest(self, names: pd.Series) -> dict[str, str]:
        return {name: self._sequences[name] for name, _ in Counter(names).most_common(PROTEINS)}
