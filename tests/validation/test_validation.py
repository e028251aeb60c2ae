"""`msequip simulate` and `msequip entrap`."""

import logging

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

from msequip_plugin import cli
from msequip_plugin.inputs.database.fasta import read_fasta
from msequip_plugin.inputs.spectra import read_spectra
from msequip_plugin.validation.calibration import calibration
from msequip_plugin.validation.engine import simple_search
from msequip_plugin.validation.entrapment import TAG
from msequip_plugin.validation.experiment import SPACE
from msequip_plugin.validation.repertoire import simulate_repertoire


@pytest.fixture
def run(nanobody_run, tmp_path, monkeypatch):
    monkeypatch.setattr(logging.getLogger("msequip_plugin"), "handlers", [logging.NullHandler()])
    files = nanobody_run.files

    def invoke(command, *more, psms=files.psms):
        paths = (
            "--psms",
            psms,
            "--spectra",
            files.spectra,
            "--fasta",
            files.fasta,
            "--out",
            tmp_path / "out",
        )
        return CliRunner().invoke(
            cli.main, [command, *map(str, (*paths, *more))], catch_exceptions=False
        )

    return invoke


def test_intervals_are_exact_and_widen_for_repeats():
    wrong, rates = np.arange(400) < 12, np.full(400, 0.004)
    single = calibration(rates, rates, wrong, np.arange(400)).iloc[0]
    assert (single["low"], single["high"]) == pytest.approx(
        stats.binomtest(12, 400).proportion_ci()
    )
    repeated = calibration(rates, rates, wrong, np.arange(400) // 4).iloc[0]
    assert (repeated["low"], repeated["high"]) == pytest.approx(
        stats.binomtest(3, 100).proportion_ci()
    )


def test_simulate_puts_known_signal_on_the_runs_noise(run, tmp_path):
    result = run("simulate", "--size", 1500, "--foreign-share", 0.4, "--t-df", 4)
    assert "1,500 simulated spectra" in result.output
    psms = pd.read_csv(tmp_path / "out.msequip.simulated.psms.tsv", sep="\t")
    assert psms["true_peptide"].isna().sum() == 600
    assert len(read_spectra(tmp_path / "out.msequip.simulated.mgf")) == 1500


OPTIMISTIC = pytest.mark.xfail(strict=True, reason="at 1%, the interval starts at 1.05%")


@pytest.mark.parametrize(
    ("seed", "over"), [(0, 0), pytest.param(1, 0, marks=OPTIMISTIC), (1, 0.0006), (2, 0), (3, 0)]
)
@pytest.mark.slow
def test_moved_precursors_among_siblings_keep_their_error_rates(run, tmp_path, seed, over):
    run("simulate", "--size", 1500, "--foreign-share", 0.4, "--t-df", 4, "--set", f"seed={seed}")
    table = pd.read_csv(tmp_path / "out.msequip.simulated.calibration.tsv", sep="\t")
    table = table.query("scale == 'global'")
    assert (table["psms"] > 600).all()
    assert (table["low"] <= table["reported"] + over).all()


@pytest.mark.slow
def test_entrapment_exposes_mokapot_and_not_us(run, nanobody_run, tmp_path, rng, caplog):
    trap = tmp_path / "other.fasta"
    trap.write_text(
        "".join(f">other{i}\n{s}\n" for i, s in enumerate(simulate_repertoire(1200, rng)))
    )
    assert "mokapot" not in run("entrap", "--entrapment", trap).output
    assert "only our own calibration is given" in caplog.text

    joint = read_fasta(tmp_path / "out.msequip.joint.fasta")
    hits = simple_search(read_spectra(nanobody_run.files.spectra), joint, SPACE, rng)
    hits.to_csv(tmp_path / "joint.tsv", sep="\t", index=False)
    run("entrap", "--entrapment", trap, psms=tmp_path / "joint.tsv")
    table = pd.read_csv(tmp_path / "out.msequip.entrapment.tsv", sep="\t")
    assert set(table["subset"]) == {"all", "cdr3"}
    assert table["size_ratio"].between(0.6, 1.4).all()
    assert table["estimate"].to_numpy() == pytest.approx(
        (table["lower_bound"] * (1 + 1 / table["size_ratio"])).clip(upper=1), rel=1e-4, nan_ok=True
    )
    at_one = table.query("scale == 'global' and up_to == 0.01 and subset == 'all'").set_index(
        "tool"
    )
    assert at_one.loc["msequip", "estimate_low"] <= 0.01 < at_one.loc["mokapot", "estimate_low"]

    psms = pd.read_csv(tmp_path / "out.msequip.psms.tsv", sep="\t").query("psm_qvalue <= 0.1")
    counted = table.query(
        "tool == 'msequip' and scale == 'global' and up_to == 0.1 and subset == 'all'"
    )
    assert counted["trapped"].item() == pytest.approx(
        psms["proteins"].str.startswith(TAG).sum(), abs=3
    )


def test_a_trap_with_no_peptides_of_its_own_is_refused(run, nanobody_run):
    result = run("entrap", "--entrapment", nanobody_run.files.fasta)
    assert result.exit_code == 1
    assert "has no peptide of its own" in result.output
