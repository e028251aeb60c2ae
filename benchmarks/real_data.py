"""Reported against true error on the sets with known answers, and counts on the ordinary ones."""

import tempfile
from pathlib import Path

import pandas as pd
from common import LEVELS, arguments, correct_and_error, known_sets, real_sets, score

from msequip_plugin.validation.calibration import as_text
from msequip_plugin.validation.experiment import true_error
from msequip_plugin.validation.simulation import judge


def report(data: Path, name: str, files: tuple) -> None:
    percolator = data / f"lookalike/{name}.percolator.target.psms.txt.gz"
    results = score(*files[:3], True, percolator_results=[percolator] * percolator.is_file())
    psms, summary, truth = results.psms, results.summary, pd.read_csv(files[3], sep="\t")
    print(f"\n{name}: {summary['accepted']}")
    for level in LEVELS:
        print(f"q <= {level}: {correct_and_error(psms, truth, level)}")
    print(f"missing generators: {summary['missing_generators']['share']:.1%}")
    print({artefact: f"{own['share']:.1%}" for artefact, own in summary["artefacts"].items()})
    for tool, compared in summary["comparisons"].items():
        accepted, wrong = true_error(psms, truth, 0.01, f"{tool}_peptidoform", f"{tool}_qvalue")
        estimate = compared["estimated_fdr"]
        print(f"{tool}: {accepted - wrong:,} at {wrong / accepted:.1%}; we estimate {estimate:.1%}")
    table = judge(psms, truth.set_index("scan").loc[psms["scan"]])
    print(as_text(table[table["scale"] == "local"], ["reported", "true_error", "low", "high"]))


def main() -> None:
    data = arguments(__doc__).parse_args().data
    with tempfile.TemporaryDirectory() as folder:
        for name, files in known_sets(data, Path(folder)).items():
            report(data, name, files)
    for name in ("proteome", "four_runs"):
        summary = score(*real_sets(data)[name]).summary
        print(f"\n{name}: {summary['accepted']}")
        print(f"missing generators: {summary['missing_generators']['share']:.2%}")
        print(summary["artefacts"])


if __name__ == "__main__":
    main()
