"""Time and peak memory of `msequip score`, beside X!Tandem's search of the same input. Unix only."""

import gzip
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import arguments, real_sets
from tandem import prepare_tandem


def measured(command: list[str]) -> tuple[float, float]:
    """Seconds and GB."""
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {' '.join(command)}")
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def unpacked(path: Path, folder: Path) -> Path:
    with gzip.open(path) as source, open(folder / path.stem, "wb") as target:
        shutil.copyfileobj(source, target)
    return folder / path.stem


def main() -> None:
    sets = real_sets(arguments(__doc__).parse_args().data)
    for name in ("complete", "proteome"):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            psms, spectra, fasta = (
                unpacked(path, folder) for path in (sets[name][0][0], *sets[name][1:])
            )
            paths = {
                "--psms": psms,
                "--spectra": spectra,
                "--fasta": fasta,
                "--out": folder / "out",
            }
            ours = [
                sys.executable,
                "-m",
                "msequip_plugin",
                "score",
                *(str(p) for pair in paths.items() for p in pair),
            ]
            peer, _ = measured(
                prepare_tandem(folder, spectra, fasta, "trypsin", 1, os.cpu_count() or 1)
            )
            seconds, memory = measured(ours)
            print(
                f"{name}: {seconds:.0f} s, {memory:.1f} GB; {seconds / peer:.1f} × X!Tandem's {peer:.0f} s"
            )


if __name__ == "__main__":
    main()
