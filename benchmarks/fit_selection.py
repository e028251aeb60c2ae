"""Refit `_SELECTION` in confidence/masking.py, on simulated runs that need no data.

Random chymotryptic peptides hide among isobaric siblings, 5% of them are lost from the database,
and their spectra have only b and y ions, with heavy-tailed errors. The constant is the least value
at which the true error, pooled over seeds, exceeds none of the reported levels.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, pooled
from families import dense_databases

from msequip_plugin import job
from msequip_plugin.confidence import masking
from msequip_plugin.model.storage import bundled
from msequip_plugin.parallel import threads
from msequip_plugin.pipeline import analyse, search
from msequip_plugin.prediction.fragments import BuiltinFragments
from msequip_plugin.prediction.retention import BuiltinRetention
from msequip_plugin.settings import Settings
from msequip_plugin.validation.experiment import foreign_peptides, true_error, write_experiment
from msequip_plugin.validation.spectra import Simulator

VALUES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)
LEVELS = (0.01, 0.05, 0.1)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    shipped, counts = bundled(), []
    simulator = Simulator(
        BuiltinFragments(shipped.fragments, one_output=True),
        BuiltinRetention(shipped.retention),
        shipped.one_output,
        residual_df=4.0,
    )
    for seed in range(parser.parse_args().seeds):
        rng = np.random.default_rng([2, seed])
        generators = list(dict.fromkeys(foreign_peptides(3500, rng)))
        ((_, database),) = dense_databases(generators, (0.05,), rng)
        with tempfile.TemporaryDirectory() as name, threads(None):
            made = write_experiment(Path(name), database, generators, rng, simulator, 10)
            settings = Settings(fasta=made.fasta, enzyme="(?!)")  # Each entry is one peptide.
            found = search(*job.read_inputs(made.psms, made.spectra, settings), settings)
            for value in VALUES:
                masking._SELECTION = value
                psms = job.tabulate(analyse(found), with_mokapot=False, report=False).psms
                counts += [(value, level, *true_error(psms, made.truth, level)) for level in LEVELS]
    table = pd.DataFrame(counts, columns=["value", "level", "accepted", "wrong"])
    print(pooled(table, ["value", "level"]).to_string(index=False))
    totals = table.groupby(["value", "level"], as_index=False).sum()
    holds = (totals["wrong"] <= totals["level"] * totals["accepted"]).groupby(totals["value"]).all()
    print(f"_SELECTION = {holds.idxmax()}" if holds.any() else "No value is enough.")


if __name__ == "__main__":
    main()
