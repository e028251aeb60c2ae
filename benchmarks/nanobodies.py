"""True error of PSMs, peptides, CDR3 PSMs and nanobodies on runs simulated from a real repertoire.

Each seed is scored against the whole of alpaca_P, and again with a tenth of the expressed clones
taken out of the FASTA.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import LEVELS, arguments, pooled, repertoire, score

from msequip_plugin.output import tables
from msequip_plugin.output.results import Results
from msequip_plugin.parallel import threads
from msequip_plugin.validation.experiment import (
    SPACE,
    foreign_peptides,
    true_error,
    write_experiment,
)
from msequip_plugin.validation.repertoire import draw_sample

EXPRESSED, SPECTRA, FOREIGN = 150, 4000, 1300


def judged(results: Results, truth: pd.DataFrame, expressed: set[str]) -> Iterator[tuple]:
    for level in LEVELS:
        yield "PSM", level, *true_error(results.psms, truth, level)
        peptides = results.peptides["peptide"][results.peptides["qvalue"] <= level]
        yield "peptide", level, len(peptides), (~peptides.isin(truth["peptide"])).sum()
        yield "CDR3 PSM", level, *true_error(results.psms, truth, level, qvalue="cdr3_qvalue")
        groups = results.nanobodies["proteins"][results.nanobodies["qvalue"] <= level]
        absent = sum(expressed.isdisjoint(members.split(";")) for members in groups)
        yield "nanobody", level, len(groups), absent


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    tables.MAX_NAMES = 10**6  # A group is right if any member is, so all must be named.
    database = repertoire(options.data, "alpaca_P")
    names, rows, shares = list(database), [], []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for removed in (0.0, 0.1):
            rng = np.random.default_rng(seed)
            sample = draw_sample(list(database.values()), EXPRESSED, SPECTRA, SPACE.enzyme, rng)
            expressed = [names[clone] for clone in rng.permutation(sample.expressed)]
            missing = set(expressed[: round(removed * EXPRESSED)])
            listed = {name: database[name] for name in names if name not in missing}
            generators = sample.generators + foreign_peptides(FOREIGN, rng)
            with tempfile.TemporaryDirectory() as folder, threads(None):
                made = write_experiment(Path(folder), listed, generators, rng)
                results = score(made.psms, made.spectra, made.fasta)
            rows += [(removed, *row) for row in judged(results, made.truth, set(expressed))]
            shares.append((removed, results.summary["unlisted_clone_share"]))
    counts = pd.DataFrame(rows, columns=["removed", "level", "reported", "accepted", "wrong"])
    print(pooled(counts, ["removed", "level", "reported"]).to_string(index=False))
    estimates = pd.DataFrame(shares, columns=["removed", "estimated share"]).groupby("removed")
    print(estimates.agg(["mean", "min", "max"]).round(3))


if __name__ == "__main__":
    main()
