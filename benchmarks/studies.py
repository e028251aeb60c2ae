"""True error of lineages, CDR3s and sequences, on nanobody studies that use none of our predictors.

The studies are simulated by `tools/serum` and judged by `tools/judge-clones`, beside the data.
real_reads has a real library's reads, and spectra that were simulated with our own predictor.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import LEVELS, arguments, score

from msequip_plugin.repertoire import parameters, sample
from msequip_plugin.results.results import Results

#: Each study's first seed, and its other flags.
STUDIES = {
    "polyclonal": (1, ""),
    "shallow": (
        3,
        "--founders alpaca_C --lineages 150 --background 100 --reads 40000 --spectra 4000",
    ),
    "fractions": (
        5,
        "--library 1200 --lineages 150 --members 0.15 --background 300 --reads 100000 "
        "--spectra 2000 --fractions",
    ),
    "chymotrypsin": (11, "--proteases chymotrypsin"),
}
QUESTIONS = ("lineages", "CDR3s", "sequences", "PSMs", "recovered")


def with_setup(change: Callable[[Any], dict]) -> AbstractContextManager:
    set_up = sample.set_up

    def changed(*given: Any) -> Any:
        setup = set_up(*given)
        return replace(setup, **change(setup))

    return patch.object(sample, "set_up", changed)


def without_reversions(setup: Any) -> dict:
    differences = setup.model.differences
    none = differences._replace(offsets=0 * differences.offsets)
    return {"model": setup.model._replace(differences=none)}


def fixed(name: str, means: list[float], deviations: list[float]) -> AbstractContextManager:
    return patch.object(parameters, name, np.array([means, deviations]))


ABLATIONS: dict[str, Callable[[], AbstractContextManager]] = {
    "none": nullcontext,
    "copies": lambda: fixed("_WEIGHT", [0.5, 0, 0], [0.6, 1e-4, 1e-4]),
    "detection": lambda: patch.object(parameters, "_DETECTION", 1e9),
    "background": lambda: patch.object(parameters, "_BACKGROUND", 1e-9),
    "reversions": lambda: with_setup(without_reversions),
}


def simulated_study(data: Path, folder: Path, name: str, number: int) -> Path:
    """A study that is already in `folder` is kept."""
    first, flags = STUDIES[name]
    out = folder / f"{name}{number}"
    if not out.is_dir():
        command = [sys.executable, data.parent / "tools/serum", out, "--seed", str(first + number)]
        subprocess.run([*command, *flags.split()], check=True, capture_output=True)
    return out


def judged(data: Path, study: Path, results: Results) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        results.write(prefix := Path(folder) / "result")
        command = [sys.executable, data.parent / "tools/judge-clones", prefix, study, "--json"]
        counts = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    row = {
        f"{question} {level:.0%} {verdict}": count
        for question in QUESTIONS
        for level in LEVELS
        for verdict, count in zip(("right", "wrong"), counts[question][str(level)], strict=True)
    }
    clones = pd.read_csv(study / "clones.tsv", sep="\t")
    if "kind" in clones:
        row["true share"] = (clones["reads"][clones["kind"] != "background"] == 0).mean()
    groups = results.nanobodies.dropna(subset="chain")
    chance, is_right = groups["sequence_probability"], groups["sequence"].isin(clones["sequence"])
    bins = np.digitize(chance, [0.1, 0.3, 0.5, 0.7, 0.9])
    row["bins"] = [np.bincount(bins, own, 6).tolist() for own in (None, chance, is_right)]
    return row | {"share": results.summary["unlisted_clone_share"], **results.summary["sampling"]}


def cells(rows: pd.DataFrame) -> str:
    texts = []
    for question in QUESTIONS:
        for level in LEVELS:
            right, wrong = (rows[f"{question} {level:.0%} {one}"] for one in ("right", "wrong"))
            error = wrong.sum() / max(right.sum() + wrong.sum(), 1)
            texts.append(f"{question} {level:.0%}: {right.mean():.0f} at {error:.2%}")
    shares = rows.reindex(columns=["share", "true share", "disagreement", "draws"]).astype(float)
    return "; ".join([*texts, *(f"{name} {mean:.3g}" for name, mean in shares.mean().items())])


def main() -> None:
    names, parser = [*STUDIES, "real_reads"], arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument(
        "--studies", type=int, default=5, help="of each kind, by the simulator's seed"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="our own, on each study")
    parser.add_argument("--without", nargs="+", choices=ABLATIONS, default=["none"])
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulated studies")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only:
            for number in range(options.studies if name in STUDIES else 1):
                if name in STUDIES:
                    study = simulated_study(
                        options.data, options.keep or Path(scratch), name, number
                    )
                    files = [study / "search.tsv"], study, study / "repertoire.fasta"
                else:
                    study = options.data / name
                    files = sorted(study.glob("*.pep.xml.gz")), study, study / "reads.fasta.gz"
                for without, seed in ((one, n) for one in options.without for n in options.seeds):
                    with ABLATIONS[without]():
                        row = judged(options.data, study, score(*files, seed=seed))
                    rows.append(row | {"study": name, "without": without})
                    text = cells(pd.DataFrame(rows[-1:]))
                    print(f"{name} {number}, seed {seed}, without {without}: {text}", flush=True)
    for without, table in pd.DataFrame(rows).groupby("without"):
        for name, own in [*table.groupby("study"), ("all", table)]:
            count, promised, right = np.sum(own["bins"].tolist(), axis=0)
            print(f"{name}, without {without}: {cells(own)}\n  sequences in bins: {count}")
            print(
                "  reported, true:", np.round([promised, right] / np.maximum(count, 1), 2).tolist()
            )


if __name__ == "__main__":
    main()
