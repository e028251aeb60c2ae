"""`msequip demo`: a simulated nanobody run through the real MS²Rescore, judged against its truth."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from msequip_plugin.output.files import result_path, text_writer, write_together
from msequip_plugin.parallel import threads
from msequip_plugin.validation.experiment import (
    SPACE,
    Experiment,
    foreign_peptides,
    true_error,
    write_experiment,
)
from msequip_plugin.validation.repertoire import draw_sample, simulate_repertoire

_CLONES, _EXPRESSED, _SPECTRA, _FOREIGN = 3000, 80, 2400, 600
_CONFIG = """\
[ms2rescore]
psm_file = {psms}
spectrum_path = {spectra}
output_path = {prefix}
disable_update_check = true

[ms2rescore.feature_generators.basic]

[ms2rescore.feature_generators.msequip]
fasta = {fasta}
enzyme = "chymotrypsin"
missed_cleavages = 2
"""


def run_demo(folder: Path) -> str:
    """Write the simulated files and the results into `folder`, and return the verdict."""
    print(
        f"Simulating {_CLONES:,} VHH clones and a chymotryptic run of {_SPECTRA + _FOREIGN:,} spectra "
        f"in {folder}.\nThe first run after installing compiles the kernels, which takes a minute or two.",
        file=sys.stderr,
    )
    rng = np.random.default_rng(0)
    with threads(None):
        sequences = simulate_repertoire(_CLONES, rng)
        generators = draw_sample(sequences, _EXPRESSED, _SPECTRA, SPACE.enzyme, rng).generators
        database = {f"VHH{number:04}": sequence for number, sequence in enumerate(sequences)}
        experiment = write_experiment(
            folder, database, generators + foreign_peptides(_FOREIGN, rng), rng
        )
    config, prefix = folder / "config.toml", folder / "demo"
    paths = {
        "psms": experiment.psms,
        "spectra": experiment.spectra,
        "fasta": experiment.fasta,
        "prefix": prefix,
    }
    quoted = {name: json.dumps(path.as_posix(), ensure_ascii=False) for name, path in paths.items()}
    write_together({config: text_writer(_CONFIG.format(**quoted))})

    from msequip_plugin.host.rescoring import run_rescore

    summary = run_rescore(["-c", str(config)])
    psms = pd.read_csv(result_path(prefix, "psms.tsv"), sep="\t")
    return f"\n{summary}\n\n{_verdict(psms, experiment)}"


def _verdict(psms: pd.DataFrame, experiment: Experiment) -> str:
    lines = [
        "On this simulated run:",
        f"{'':9}{'reported':>9}{'accepted':>10}{'correct':>9}{'true error':>12}",
    ]
    for tool, columns in {
        "MSeQUiP": ("peptidoform", "psm_qvalue"),
        "mokapot": ("mokapot_peptidoform", "mokapot_qvalue"),
    }.items():
        for level in (0.01, 0.05):
            accepted, wrong = true_error(psms, experiment.truth, level, *columns)
            lines.append(
                f"{tool:9}{level:>9.0%}{accepted:>10,}{accepted - wrong:>9,}{wrong / max(accepted, 1):>12.1%}"
            )
    return "\n".join(lines)
