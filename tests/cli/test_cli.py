"""The commands, as a user meets them."""

import logging
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import simulate
from click.testing import CliRunner

import msequip_plugin
from msequip_plugin import Results, cli
from msequip_plugin.inputs.spectra import read_spectra
from msequip_plugin.results import files as output_files
from msequip_plugin.validation.experiment import true_error
from msequip_plugin.validation.spectra import as_mgf


@pytest.fixture(autouse=True)
def leave_logging_alone(monkeypatch):
    monkeypatch.setattr(logging.getLogger("msequip_plugin"), "handlers", [logging.NullHandler()])


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return simulate(
        tmp_path_factory.mktemp("small"), seed=4, clones=300, expressed=30, spectra=400
    ).files


def run(command, files, out, *more):
    paths = ("--psms", files.psms, "--spectra", files.spectra, "--fasta", files.fasta, "--out", out)
    return CliRunner().invoke(
        cli.main, [command, *map(str, (*paths, *more))], catch_exceptions=False
    )


def assert_refused(result, *phrases):
    assert result.exit_code == 1
    assert result.output.count("Error:") == 1
    for phrase in phrases:
        assert str(phrase) in result.output


def test_score_writes_every_file_and_a_closing_summary(small, tmp_path):
    result = run(
        "score",
        small,
        tmp_path / "new/out",
        "--set",
        "enzyme=chymotrypsin",
        "--set",
        "isotope_errors=0,1",
    )
    names = (
        "candidates.tsv",
        "cdr3s.tsv",
        "lineages.tsv",
        "nanobodies.tsv",
        "peptides.tsv",
        "psms.tsv",
        "report.html",
        "summary.json",
        "variants.tsv",
    )
    assert sorted(os.listdir(tmp_path / "new")) == [f"out.msequip.{name}" for name in names]
    for phrase in ("MSeQUiP accepts", "mokapot accepts", "ambiguous", "to another peptide"):
        assert phrase in result.output
    assert Results.read(tmp_path / "new/out").summary["settings"]["isotope_errors"] == [0, 1]


@pytest.mark.parametrize("missing", ["psms", "spectra", "fasta"])
def test_a_missing_file(small, tmp_path, missing):
    assert_refused(
        run("score", replace(small, **{missing: tmp_path / "gone.x"}), tmp_path / "out"), "gone.x"
    )
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("assignment", "phrase"),
    [
        ("missed_cleavage=2", "Did you mean 'missed_cleavages'?"),
        ("missed_cleavages=many", "missed_cleavages = 'many' is not valid"),
        ("precursor_tolerance_ppm=5000", "less than or equal to 100"),
        ("method", "KEY=VALUE"),
        ("enzyme=asp-n", "look like chymotrypsin"),
        ('variable_modifications={Oxidation="Met"}', "'Met' is not a site"),
        ('fixed_modifications={Carbamidometyl="C"}', "is not a Unimod name"),
        ("model=nowhere.npz", "does not exist"),
        ("min_length=60", "above max_length"),
    ],
)
def test_a_bad_setting(small, tmp_path, assignment, phrase):
    assert_refused(run("score", small, tmp_path / "out", "--set", assignment), phrase)


def test_files_that_do_not_belong_together(small, nanobody_run, tmp_path):
    other = replace(small, spectra=nanobody_run.files.spectra)
    assert_refused(run("score", other, tmp_path / "out"), other.spectra)
    (tmp_path / "other.fasta").write_text(">P1\nMKWVTFISLLLLFSSAYSRGVFRRDTHKSEIAHRFKDLGEEHFK\n")
    assert_refused(
        run("score", replace(small, fasta=tmp_path / "other.fasta"), tmp_path / "out"),
        "other.fasta holds only 0%",
    )
    (tmp_path / "junk.txt").write_bytes(bytes(range(256)) * 9)
    assert_refused(
        run("score", replace(small, psms=tmp_path / "junk.txt"), tmp_path / "out"), "junk.txt"
    )


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (lambda mz, rng: mz + rng.normal(0, 0.12, len(mz)), "low-resolution"),
        (lambda mz, rng: mz + rng.choice([17.02655, -16.01872], len(mz)), "ETD"),
    ],
)
def test_spectra_that_the_model_does_not_describe(small, tmp_path, rng, spoil, phrase):
    runs = read_spectra(small.spectra)
    (tmp_path / "simulated.mgf").write_text(as_mgf(replace(runs, mz=spoil(runs.mz, rng))))
    assert_refused(
        run("score", replace(small, spectra=tmp_path / "simulated.mgf"), tmp_path / "out"), phrase
    )


def test_an_output_that_cannot_be_written_is_refused_first(small, tmp_path):
    (tmp_path / "file").touch()
    assert_refused(
        run("score", replace(small, psms=tmp_path / "gone"), tmp_path / "file/out"),
        "cannot be written",
    )


def test_an_interrupted_write_leaves_earlier_results_whole(nanobody_results, tmp_path, monkeypatch):
    results = replace(nanobody_results[0], _page=None)
    before = {path: path.read_bytes() for path in results.write(tmp_path / "out")}
    synced = []

    def interrupt(descriptor):
        synced.append(descriptor)
        if len(synced) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(output_files.os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        replace(results, psms=results.psms.head(1)).write(tmp_path / "out")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_names_stay_text_in_tables(nanobody_results, tmp_path):
    names = ["=1+1", "+x", "-x", "@x", "'=x", "<script>", "NA", "007", 'a"b', "'a"]
    results = replace(nanobody_results[0], _page=None, psms=nanobody_results[0].psms.copy())
    results.psms.loc[:9, "proteins"] = names
    results.write(tmp_path / "out")
    cells = pd.read_csv(tmp_path / "out.msequip.psms.tsv", sep="\t", na_filter=False)["proteins"]
    assert not cells.str.match("[=+@-]").any()
    assert Results.read(tmp_path / "out").psms["proteins"][:10].tolist() == names


def test_compare_adds_percolator_and_estimates_its_true_error(
    nanobody_run, nanobody_results, tmp_path
):
    results, prefix = nanobody_results
    for path in prefix.parent.iterdir():
        shutil.copy(path, tmp_path)
    theirs = results.psms.dropna(subset="mokapot_qvalue")
    rows = (
        f"target_0_{row.scan}_{row.charge}_1\t1\t{row.mokapot_qvalue}\t{row.mokapot_pep}\t-.{row.mokapot_peptidoform}.-\tP\n"
        for row in theirs.itertuples()
    )
    (tmp_path / "x.pout").write_text(
        "PSMId\tscore\tq-value\tposterior_error_prob\tpeptide\tproteinIds\n" + "".join(rows)
    )
    arguments = ["compare", str(tmp_path / prefix.name), "--percolator", str(tmp_path / "x.pout")]
    assert (
        "Percolator accepts"
        in CliRunner().invoke(cli.main, arguments, catch_exceptions=False).output
    )
    after = Results.read(tmp_path / prefix.name)
    assert (
        after.psms["percolator_peptidoform"].dropna().tolist()
        == theirs["mokapot_peptidoform"].tolist()
    )
    assert after.summary["comparisons"]["percolator"] == pytest.approx(
        results.summary["comparisons"]["mokapot"], abs=1e-4
    )
    assert "Percolator" in (tmp_path / f"{prefix.name}.msequip.report.html").read_text()
    pd.testing.assert_frame_equal(after.psms.iloc[:, :-3], Results.read(prefix).psms)

    files = nanobody_run.files
    by_setting = msequip_plugin.score(
        files.psms, files.spectra, files.fasta, percolator_results=tmp_path / "x.pout"
    )
    assert (
        by_setting.summary["comparisons"]["percolator"]["accepted"]
        == after.summary["comparisons"]["percolator"]["accepted"]
    )
    arguments[1] = str(tmp_path / "elsewhere")
    assert_refused(
        CliRunner().invoke(cli.main, arguments), "elsewhere.msequip.summary.json does not exist"
    )


def test_a_saved_model_scores_another_run(nanobody_run, small, tmp_path, caplog):
    model = tmp_path / "lab.model"
    assert "Fitted to" in run("train", nanobody_run.files, model).output
    with caplog.at_level("INFO", "msequip_plugin"):
        caplog.clear()
        psms = msequip_plugin.score(small.psms, small.spectra, small.fasta, model=model).psms
    assert "Fitting the model" not in caplog.text
    accepted, wrong = true_error(psms, small.truth, 0.01)
    assert accepted > 370
    assert wrong <= 10
    assert_refused(
        run("score", small, tmp_path / "out", "--set", f"model={model}", "--set", "method=paper"),
        "was trained with",
    )

    arrays = dict(np.load(model))
    for change, phrase in (
        ({"format_version": np.array(99)}, "Upgrade msequip-plugin"),
        ({"fragments/0/network/weights": np.zeros(5, np.float32)}, "wrong sizes"),
        ({"format": np.array([print], dtype=object)}, "not a whole msequip model"),
    ):
        np.savez(tmp_path / "bad.npz", **arrays | change)
        assert_refused(
            run("score", small, tmp_path / "out", "--set", f"model={tmp_path / 'bad.npz'}"), phrase
        )
    model.write_bytes(model.read_bytes()[:5000])
    assert_refused(
        run("score", small, tmp_path / "out", "--set", f"model={model}"),
        "not a whole msequip model",
    )


def test_what_format_1_stored_still_opens(small):
    stored = Path(__file__).parents[1] / "stored/format1"
    results = Results.read(stored)
    assert (len(results.psms), results.summary["format_version"]) == (16, 1)
    assert list(results.psms.columns) == Path(f"{stored}.msequip.psms.tsv").read_text().split("\n")[
        0
    ].split("\t")
    for table in (results.variants, results.lineages, results.cdr3s):
        assert (len(table), table["qvalue"].dtype) == (0, float)
    psms = msequip_plugin.score(
        small.psms, small.spectra, small.fasta, model=f"{stored}.model"
    ).psms
    assert true_error(psms, small.truth, 0.05)[0] > 350


@pytest.mark.parametrize("name", ["format2", "format3"])
def test_what_later_formats_stored_still_opens(tmp_path, name):
    stored = Path(__file__).parents[1] / "stored" / name
    results = Results.read(stored)
    assert min(map(len, (results.variants, results.lineages, results.cdr3s))) > 0
    for path in results.write(tmp_path / name):
        assert path.read_bytes() == stored.with_name(path.name).read_bytes()


def test_help_and_the_package_import_nothing_heavy():
    code = "import sys, msequip_plugin.cli; print(*{'numpy', 'ms2rescore'} & set(sys.modules))"
    assert (
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout
        == "\n"
    )
