"""Time, peak memory and stages of `msequip score`, beside X!Tandem's and Comet's searches.

All three get the same spectra, database and cores, and take turns. Ours is the whole process with
its compiled code cached, no report, and the index built afresh. Run nothing else meanwhile.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from comet import prepare_comet
from common import arguments
from tandem import prepare_tandem
from timing import Measured, measured
from workloads import Workload, real, share_of_spectra, simulated

from msequip_plugin.helper import available_cores

PEERS = {"X!Tandem": prepare_tandem, "Comet": prepare_comet}
REAL = {"proteome": "proteome", "lookalike": "complete"}
#: Clones, spectra, and one in how many of those the engines search: all would take them hours.
SIMULATED = {
    "vhh-100k": (100_000, 30_000, 100),
    "vhh-1m": (1_000_000, 30_000, 100),
    "vhh-100k-3k-spectra": (100_000, 3000, None),
    "vhh-100k-300k-spectra": (100_000, 300_000, None),
}
#: Each pair differs tenfold in one thing.
TENFOLD = (
    ("vhh-100k-3k-spectra", "vhh-100k"),
    ("vhh-100k", "vhh-100k-300k-spectra"),
    ("vhh-100k", "vhh-1m"),
)
_MSEQUIP = [sys.executable, "-m", "msequip_plugin"]
_OUR_LIMIT = 7200.0


def ours(work: Workload, folder: Path, cores: int, fresh: bool = True, **env: str) -> Measured:
    if fresh:
        shutil.rmtree(folder / "cache", ignore_errors=True)
    paths = {"psms": work.psms, "spectra": work.spectra, "fasta": work.fasta, "out": folder / "out"}
    command = [*_MSEQUIP, "--verbose", "score", "--no-report"]
    command += [f"--{name}={path}" for name, path in paths.items()]
    command += [f"--set=cache_dir={folder / 'cache'}", f"--set=processes={cores}"]
    return measured(command, _OUR_LIMIT, **env)


def median(runs: list[Measured]) -> Measured:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def compare(
    work: Workload, every: int | None, folder: Path, cores: int, repeats: int, limit: float
) -> Measured:
    """Print every tool's figures, and return ours."""
    tools: dict[str, Callable[[], Measured]] = {"msequip": lambda: ours(work, folder, cores)}
    if every:
        spectra = share_of_spectra(work.spectra, every, folder / "share.mgf")
        for name, prepare in PEERS.items():
            command = prepare(
                folder, spectra, work.fasta, work.enzyme, work.missed_cleavages, cores
            )
            label = name if every == 1 else f"{name}, 1 spectrum in {every}"
            tools[label] = lambda command=command: measured(command, limit)
    rounds = [{name: run() for name, run in tools.items()} for _ in range(repeats)]
    own = median([one["msequip"] for one in rounds])
    for name in tools:
        typical = median([one[name] for one in rounds])
        times = ", ".join(f"{one[name].seconds:.1f}" for one in rounds)
        print(
            f"  {name}: {'stopped at ' * typical.stopped}{typical.seconds:.1f} s ({times}), "
            f"{typical.gigabytes:.2f} GB; ours takes {own.seconds / typical.seconds:.2f} times that"
        )
    if every:
        again = ours(work, folder, cores, fresh=False)
        opening = again.stages["FASTA"] + again.stages["index"]
        size = sum(path.stat().st_size for path in folder.glob("cache/*/*")) / 1e9
        print(
            f"  msequip again: {again.seconds:.1f} s; {opening:.2f} s to open {size:.2f} GB of index"
        )
    return own


def main() -> None:
    names = [*REAL, *SIMULATED]
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=[*names, "start"], default=[*names, "start"])
    parser.add_argument("--cores", type=int, default=available_cores())
    parser.add_argument("--repeats", type=int, default=5, help="of the real sets")
    parser.add_argument("--limit", type=float, default=1200, help="seconds for one engine's search")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulated inputs")
    options = parser.parse_args()
    if missing := [name for name in ("tandem", "comet-ms") if not shutil.which(name)]:
        sys.exit(f"{missing[0]} is not installed: apt-get install tandem-mass comet-ms")
    sys.stdout.reconfigure(line_buffering=True)

    results = {}
    with tempfile.TemporaryDirectory() as name:
        scratch, cores = Path(name), options.cores
        small = real(options.data, "proteome", scratch / "first")
        if "start" in options.only:
            first = ours(small, scratch, cores, NUMBA_CACHE_DIR=str(scratch / "compiled"))
            print(f"proteome with nothing compiled: {first.seconds:.0f} s")
            answer = median([measured([*_MSEQUIP, "--help"], 60) for _ in range(5)])
            print(f"msequip --help: {answer.seconds:.2f} s")
        ours(small, scratch, cores)  # Compiles what is not yet cached.
        for name in (name for name in names if name in options.only):
            folder = scratch / name
            folder.mkdir()
            if name in REAL:
                work, every, repeats = real(options.data, REAL[name], folder), 1, options.repeats
            else:
                clones, spectra, every = SIMULATED[name]
                inputs = (options.keep or folder).resolve() / f"vhh-{clones}-{spectra}"
                work, repeats = simulated(clones, spectra, inputs), 1
            print(name)
            results[name] = compare(work, every, folder, cores, repeats, options.limit)
            shutil.rmtree(folder)

    for less, more in TENFOLD:
        if less in results and more in results:
            print(f"{more} takes {results[more].seconds / results[less].seconds:.1f} times {less}")
    stages = pd.DataFrame({name: result.stages for name, result in results.items()})
    print(stages.to_string(float_format="{:.1f}".format))


if __name__ == "__main__":
    main()
