"""The runs of check_lower_bounds.sh, on a simulated study, in the environment that it has made."""

import subprocess
import sys
from importlib.metadata import requires, version
from pathlib import Path

import pandas as pd
from distributed import LocalCluster
from packaging.requirements import Requirement
from packaging.version import Version
from psims.validation import validate

from msequip_plugin import Results, read_psms

SEARCH = (
    "--psms demo/simulated.search.tsv --spectra demo/simulated.mgf --fasta demo/repertoire.fasta"
)


def main() -> None:
    check_versions()
    msequip("demo --out demo")
    msequip(f"score {SEARCH} --out local")
    results = Results.read("local")
    accepted = int((results.psms["psm_qvalue"] <= 0.01).sum())
    check(accepted > len(results.psms) / 2, f"{accepted} PSMs pass 1%")
    check(results.psms["mokapot_qvalue"].notna().any(), "mokapot has filled its columns")
    check_exports(accepted)
    check_cluster(results)
    msequip(f"train {SEARCH} --out model.npz")
    msequip(f"score {SEARCH} --out saved --no-report --set model=model.npz")
    msequip("repertoire demo/repertoire.fasta --out clones.fasta")


def check_versions() -> None:
    """A bound that the other dependencies rule out has never been tried."""
    too_low = []
    for requirement in map(Requirement, requires("msequip-plugin")):
        if requirement.marker and not requirement.marker.evaluate({"extra": "dask"}):
            continue
        (bound,) = (one.version for one in requirement.specifier if one.operator == ">=")
        installed = Version(version(requirement.name)).base_version
        if Version(installed) != Version(bound):
            too_low.append(f"{requirement.name}>={installed}")
    check(not too_low, " ".join(["every lower bound is installed", *too_low]))


def check_exports(accepted: int) -> None:
    for name in ("fasta", "mzid", "flashlfq"):
        msequip(f"export local --format {name} --out export.{name}")
    check(Path("export.fasta").read_text().startswith(">"), "the FASTA has sequences")
    check(validate("export.mzid")[0], "the mzIdentML passes its schema")
    check(len(read_psms("export.mzid")) == accepted, "the mzIdentML has those PSMs")
    check(len(pd.read_csv("export.flashlfq", sep="\t")) == accepted, "so has FlashLFQ's input")


def check_cluster(local: Results) -> None:
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        address = cluster.scheduler_address
        msequip(f"score {SEARCH} --out cluster --no-report --set scheduler={address}")
    check(Results.read("cluster").psms.equals(local.psms), "a Dask cluster gives the same PSMs")


def msequip(arguments: str) -> None:
    command = [sys.executable, "-m", "msequip_plugin", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        print(done.stderr, file=sys.stderr)
    check(not done.returncode, f"msequip {arguments.replace(SEARCH, '...')}")


def check(holds: bool, claim: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


if __name__ == "__main__":
    main()
