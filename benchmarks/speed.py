"""Time, peak memory and stages of `msequip score`, beside X!Tandem's and Comet's searches.

All get the same spectra, database and cores, and take turns. Ours is the whole process with its
compiled code cached, no report, and the index built afresh. Run nothing else meanwhile.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from comet import prepare_comet
from common import arguments
from studies import simulated_study
from tandem import prepare_tandem
from timing import Measured, measured
from workloads import Workload, real, simulated

from msequip_plugin.runtime.side_process import available_cores

PEERS = {"X!Tandem": prepare_tandem, "Comet": prepare_comet}
REAL = ("proteome", "lost")
#: Clones, runs, and spectra in each. The engines would take hours over these.
SIMULATED = {"vhh-1m": (1_000_000, 1, 30_000)}
LIMIT = 7200.0  #: Seconds.

_MSEQUIP = [sys.executable, "-P", "-m", "msequip_plugin"]


def ours(work: Workload, folder: Path, *settings: str, **env: str) -> Measured:
    shutil.rmtree(folder / "cache", ignore_errors=True)
    paths = {"spectra": work.spectra, "fasta": work.fasta, "out": folder / "out"}
    command = [
        *_MSEQUIP,
        "--verbose",
        "score",
        "--no-report",
        *(f"--psms={one}" for one in work.psms),
    ]
    command += [f"--{name}={path}" for name, path in paths.items()]
    command += [f"--set={one}" for one in (f"cache_dir={folder / 'cache'}", *settings)]
    return measured(command, LIMIT, **env)


def median(runs: list[Measured]) -> Measured:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def compare(tools: dict[str, Callable[[], Measured]], repeats: int) -> Measured:
    """Print every tool's figures, and return ours."""
    rounds = [{name: run() for name, run in tools.items()} for _ in range(repeats)]
    for name in tools:
        typical = median([one[name] for one in rounds])
        ratios = pd.Series([one["msequip"].seconds / one[name].seconds for one in rounds])
        print(
            f"  {name}: {typical.seconds:.1f} s, {typical.gigabytes:.2f} GB; ours takes "
            f"{ratios.median():.2f} times that ({ratios.min():.2f} to {ratios.max():.2f})"
        )
    return median([one["msequip"] for one in rounds])


def main() -> None:
    names, parser = [*REAL, "polyclonal", *SIMULATED], arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=[*names, "start"], default=[*names, "start"])
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--against", type=Path, help="a checkout of another release, as a peer")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulated inputs")
    options, cores, results = parser.parse_args(), available_cores(), {}
    if missing := [name for name in ("tandem", "comet-ms") if not shutil.which(name)]:
        sys.exit(f"{missing[0]} is not installed: apt-get install tandem-mass comet-ms")
    sys.stdout.reconfigure(line_buffering=True)

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        small = real(options.data, "non_tryptic", scratch / "first")
        releases = {"msequip": {}} | (
            {"the other release": {"PYTHONPATH": str(options.against)}} if options.against else {}
        )
        for release, env in releases.items():
            cached = ours(small, scratch, **env)  # The first compiles what is not yet cached.
            if "start" in options.only:
                cached = ours(small, scratch, **env)
                first = ours(small, scratch, NUMBA_CACHE_DIR=str(scratch / release), **env)
                print(
                    f"{release}: compiling adds {first.seconds - cached.seconds:.0f} s to the first job"
                )
        for name in (name for name in names if name in options.only):
            folder = scratch / name
            if name in REAL:
                work, peers = real(options.data, name, folder), options.peers
            elif name == "polyclonal":
                made = simulated_study(options.data, options.keep or folder, name, 0)
                work, peers = (
                    Workload((made / "search.tsv",), made, made / "repertoire.fasta", "", 2),
                    [],
                )
            else:
                clones, runs, size = SIMULATED[name]
                kept = (options.keep or folder).resolve() / f"vhh-{clones}-{size}"
                work, peers = simulated(clones, runs, size, kept), []
            tools = {
                release: partial(ours, work, folder, **env) for release, env in releases.items()
            }
            for peer in peers:
                command = PEERS[peer](
                    folder, work.spectra, work.fasta, work.enzyme, work.missed_cleavages, cores
                )
                tools[peer] = partial(measured, command, LIMIT)
            print(name)
            results[name] = compare(tools, options.repeats)
    stages = pd.DataFrame({name: result.stages for name, result in results.items()})
    print(stages.to_string(float_format="{:.1f}".format))


if __name__ == "__main__":
    main()
