"""The real X!Tandem and Comet over a seeded spread of their ordinary options, and each result scored.

What we read is checked against a plain reading of the engine's XML, and the search space against
the options. The engine's hits are then named as Percolator's converters would, and must join the
spectra that they came from. Needs Debian's tandem-mass and comet-ms. Exits with 1 on any fault.
"""

import logging
import re
import subprocess
import sys
import tempfile
import traceback
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from comet import prepare_comet
from common import arguments
from engine_options import ADDED, COMET, TANDEM, Options, Sample, Samples, draw
from pyteomics import mass, pepxml
from tandem import prepare_tandem

from msequip_plugin import job
from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.errors import MsequipError
from msequip_plugin.results.comparison import residues, with_tool
from msequip_plugin.results.results import Results
from msequip_plugin.runtime.log_replay import recording
from msequip_plugin.settings import load_settings

MASS_SLACK = 0.01  # Da.
LEAST_AGREEING = (
    0.9  # Of the engine's confident targets, the share that must be our best match too.
)
MOST_DIFFERING = 0.05  # Of the accepted PSMs. The real runs' reference is only another search.
DECOY = re.compile(r"^(DECOY_|rev_)|:reversed$")


class Search(NamedTuple):
    """An engine's output, and its hits as read without our code."""

    files: list[Path]
    fasta: Path
    #: number, charge, precursor and mass (both neutral), sequence, is_decoy, is_mutant, evalue.
    hits: pd.DataFrame


def parameters(options: Options, chosen: dict[str, str]) -> dict[str, object]:
    return {key: value for name in options for key, value in options[name][chosen[name]].items()}


def write_fasta(path: Path, sample: Sample, chosen: dict[str, str], with_decoys: bool) -> Path:
    suffix = "|V=IGHV1*01,IGHV1*02" if chosen["names"] == "commas in names" else ""
    with open(path, "w") as file:
        for tag, step in [("", 1), ("DECOY_", -1)][: 1 + with_decoys]:
            for name, sequence in sample.proteins.items():
                file.write(f">{tag}{name}{suffix} a protein\n{sequence[::step]}\n")
    return path


def search_tandem(folder: Path, sample: Sample, chosen: dict[str, str], missed: int) -> Search:
    fasta = write_fasta(folder / "db.fasta", sample, chosen, False)
    more = parameters(TANDEM, chosen)
    command = prepare_tandem(folder, sample.spectra, fasta, chosen["enzyme"], missed, 1, more)
    fasta = folder / "with_decoys.fasta"
    write_fasta(fasta, sample, chosen, chosen["decoys"] == "FASTA decoys")
    subprocess.run(command, check=True, capture_output=True)
    output = folder / "tandem.t.xml"
    table = pd.DataFrame(
        tandem_hit(group, protein, domain)
        for group in ElementTree.parse(output).iterfind("group[@type='model']")
        for protein in group.iter("protein")
        for domain in protein.iter("domain")
    )
    same = table.groupby(["number", "charge", "sequence"])
    table[["is_decoy", "is_mutant"]] = same[["is_decoy", "is_mutant"]].transform("all")
    return Search([output], fasta, table)


def tandem_hit(
    group: ElementTree.Element, protein: ElementTree.Element, domain: ElementTree.Element
) -> dict:
    letters = list(domain.get("seq"))
    for change in domain.iterfind("aa[@pm]"):
        letters[int(change.get("at")) - int(domain.get("start"))] = change.get("pm")
    return {
        "number": int(group.get("id")),
        "charge": int(group.get("z")),
        "precursor": float(group.get("mh")) - PROTON,
        "mass": float(domain.get("mh")) - PROTON,
        "sequence": "".join(letters),
        "is_decoy": bool(DECOY.search(protein.findtext("note"))),
        "is_mutant": "".join(letters) != domain.get("seq"),
        "evalue": float(domain.get("expect")),
    }


def search_comet(folder: Path, sample: Sample, chosen: dict[str, str], missed: int) -> Search:
    fasta = write_fasta(folder / "db.fasta", sample, chosen, chosen["decoys"] == "FASTA decoys")
    more = parameters(COMET, chosen) | {"output_pepxmlfile": 1, "output_percolatorfile": 1}
    command = prepare_comet(folder, sample.spectra, fasta, chosen["enzyme"], missed, 1, more)
    if not chosen["naming"]:
        command = [word for word in command if not word.startswith("-N")]
    subprocess.run(command, check=True, capture_output=True)
    if chosen["parameters"]:
        (folder / "comet.params").unlink()
    hits = []
    for path in folder.glob("*.pep.xml"):
        with pepxml.read(str(path), use_index=False) as queries:
            hits += [
                {
                    "number": query["start_scan"],
                    "charge": query["assumed_charge"],
                    "precursor": query["precursor_neutral_mass"],
                    "mass": hit["calc_neutral_pep_mass"],
                    "sequence": hit["peptide"],
                    "is_decoy": all(DECOY.search(one["protein"]) for one in hit["proteins"]),
                    "is_mutant": False,
                    "evalue": hit["search_score"]["expect"],
                }
                for query in queries
                for hit in query.get("search_hit", [])
            ]
    return Search(sorted(folder.glob(f"*.{chosen['output']}")), fasta, pd.DataFrame(hits))


def misread_hits(search: Search, spectra: Path) -> Iterator[str]:
    """Each hit must have the engine's sequence, label and mass, and a spectrum with its precursor."""
    hits, linked = job.read_inputs(search.files, spectra, load_settings({"fasta": search.fasta}))
    if unlinked := np.count_nonzero(linked.spectrum < 0):
        yield f"{unlinked} hits have no spectrum"
    ours = hits.table.assign(
        sequence=residues(hits.table["peptidoform"]),
        mass=hits.table["peptide_mass"],
        precursor=(linked.runs.precursor_mz[linked.spectrum] - PROTON) * hits.table["charge"],
    )
    keys = ["sequence", "charge", "is_decoy", "is_mutant"]
    for what, first, second in (("added", ours, search.hits), ("lost", search.hits, ours)):
        pairs = first.reset_index().merge(second, on=keys)
        gaps = [(pairs[f"{name}_x"] - pairs[f"{name}_y"]).abs() for name in ("mass", "precursor")]
        if unmatched := len(first) - pairs["index"][np.maximum(*gaps) <= MASS_SLACK].nunique():
            yield f"{unmatched} of {len(first)} hits {what}"
    if strangers := {name for names in ours["proteins"] for name in names if name.count("|") < 2}:
        yield f"{len(strangers)} protein names cut"


def misread_search(results: Results, chosen: dict[str, str]) -> Iterator[str]:
    settings = results.summary["settings"]
    if chosen["enzyme"] == "no-enzyme":
        is_right = settings["specificity"] == "none"
    else:
        is_right = settings["enzyme"].removesuffix("/p") == chosen["enzyme"].removesuffix("/p")
    if not is_right:
        yield f"enzyme {settings['enzyme']}, specificity {settings['specificity']}"
    if chosen["ends"] not in ("", "full") and settings["specificity"] == "full":
        yield "specificity full"
    modifications = settings["fixed_modifications"] | settings["variable_modifications"]
    if "C" not in modifications.get("Carbamidomethyl", []):
        yield "C is not alkylated"
    is_declared = chosen["output"] == "pep.xml" or not {"no parameters", "no comet.params"} & set(
        chosen.values()
    )
    wanted = {name for label in chosen.values() for name in ADDED.get(label, ())}
    if is_declared and (lacking := wanted - settings["variable_modifications"].keys()):
        yield f"no variable {', '.join(sorted(lacking))}"


def misjoined(
    results: Results, search: Search, folder: Path, rng: np.random.Generator
) -> Iterator[str]:
    """Each spectrum's best target as a row of Percolator's, with its precursor for a q-value."""
    best = search.hits[~search.hits["is_decoy"]].sort_values("evalue").drop_duplicates("number")
    with_mass = rng.random() < 0.5
    names = [
        f"out_{f'{hit.precursor + PROTON:g}_' * with_mass}{hit.number}_{hit.charge}_1"
        for hit in best.itertuples()
    ]
    shifts = best["mass"] - [mass.fast_mass(sequence) for sequence in best["sequence"]]
    shifts -= 57.0215 * best["sequence"].str.count("C")
    peptides = (
        "-." + best["sequence"].str.replace("C", "C[57.0215]") + shifts.map("[{:+.4f}].-".format)
    )
    table = {"PSMId": names, "q-value": best["precursor"], "peptide": peptides, "proteinIds": "P"}
    pd.DataFrame(table).to_csv(folder / "out.pout", sep="\t", index=False)
    joined = with_tool(results.psms, "percolator", [folder / "out.pout"])
    joined = joined.dropna(subset="percolator_qvalue")
    precursor = (joined["precursor_mz"] - PROTON) * joined["charge"]
    right = ((precursor - joined["percolator_qvalue"]).abs() <= MASS_SLACK).sum()
    if right < len(best):
        yield f"{len(best) - right} of {len(best)} results not joined, {len(joined) - right} wrongly"


def figures(results: Results, sample: Sample, search: Search) -> dict[str, float]:
    psms = results.psms
    ours = residues(psms["peptidoform"]).str.replace("I", "L")
    reference = pd.Series(sample.reference).str.replace("I", "L")
    accepted = psms["psm_qvalue"] <= 0.01
    hits = search.hits
    sure = hits[(hits["evalue"] <= 0.001) & ~hits["is_decoy"] & ~hits["is_mutant"]]
    return {
        "hits": len(hits),
        "accepted": accepted.sum(),
        "differing": (accepted & (reference != "") & (ours != reference)).sum(),
        "decoys": psms["proteins"][accepted].str.match(DECOY.pattern.replace("(", "(?:")).sum(),
        "agreeing": sure["sequence"].str.replace("I", "L").isin(ours).mean(),
    }


def trial(
    engine: str, chosen: dict[str, str], samples: Samples, folder: Path, rng: np.random.Generator
) -> dict:
    sample = samples.write(folder, chosen, rng)
    missed = (
        50 if chosen["enzyme"] == "no-enzyme" and engine == "X!Tandem" else int(rng.integers(1, 3))
    )
    search = (search_tandem if engine == "X!Tandem" else search_comet)(
        folder, sample, chosen, missed
    )
    # A PIN names only Comet's output, so under -N the spectrum file must be given.
    spectra = sample.spectra if chosen.get("naming") and chosen["output"] == "pin" else folder
    row: dict = {"faults": [], "warnings": []}
    try:
        with recording(silent=True) as log:
            results = job.score(search.files, spectra, search.fasta, folder / "out", processes=1)
        row["warnings"] = [text for level, text in log if level >= logging.WARNING]
        row |= figures(results, sample, search)
        row["faults"] += [*misread_hits(search, spectra), *misread_search(results, chosen)]
        row["faults"] += misjoined(results, search, folder, rng)
    except MsequipError as error:
        return row | {"faults": [*row["faults"], f"refused: {error}"]}
    except Exception:
        return row | {"faults": [traceback.format_exc()]}
    if row["decoys"] or row["differing"] > MOST_DIFFERING * row["accepted"]:
        row["faults"].append("wrong PSMs accepted")
    if row["agreeing"] < LEAST_AGREEING:
        row["faults"].append("the engine's confident hits are not ours")
    return row


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--settings", type=int, default=24, help="for each engine")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="*", help="such as Comet-3")
    parser.add_argument("--keep", type=Path, help="a folder to leave the searches in")
    args = parser.parse_args()
    logging.getLogger("msequip_plugin").setLevel(logging.WARNING)
    logging.getLogger().handlers.clear()
    logging.getLogger().addHandler(logging.NullHandler())
    samples, rows = Samples(args.data), []
    for engine, options in (("X!Tandem", TANDEM), ("Comet", COMET)):
        for number in range(args.settings):
            name, chosen = f"{engine}-{number}", draw(options, args.seed, number)
            if args.only and name not in args.only:
                continue
            with tempfile.TemporaryDirectory() as scratch:
                folder = (args.keep or Path(scratch)).absolute() / name.replace("!", "")
                folder.mkdir(parents=True)
                rng = np.random.default_rng([args.seed, len(options), number])
                rows.append(row := trial(engine, chosen, samples, folder, rng))
            print(f"{name}: {', '.join(filter(None, chosen.values()))}")
            print(
                f"  {row.get('accepted', 0)} PSMs at 1%, {row.get('differing', 0)} unlike the reference"
            )
            for fault in row["faults"]:
                print(f"  FAULT: {fault}", flush=True)

    table = pd.DataFrame(rows)
    faulty = table["faults"].map(bool).sum()
    print(f"\n{len(table)} settings, {faulty} with a fault.")
    print(table[["hits", "accepted", "differing", "decoys"]].sum().astype(int).to_string())
    kinds = Counter(re.sub(r"\S*[/\d]\S*", "_", text) for own in table["warnings"] for text in own)
    print("\nWarnings:", *(f"{count:3} × {text}" for text, count in kinds.most_common()), sep="\n")
    sys.exit(int(faulty > 0))


if __name__ == "__main__":
    main()
