"""Real spectra with known answers. These skip where the shared data is absent."""

import pandas as pd
import pytest
from builders import analysed

from msequip_plugin import job
from msequip_plugin.output.comparison import compare_tools, with_tool
from msequip_plugin.validation.experiment import true_error


def score(psms, spectra, fasta):
    return job.tabulate(analysed(psms, spectra, fasta), with_mokapot=False, report=False)


@pytest.mark.parametrize(
    ("database", "correct", "fdp", "percolator"),
    [("complete", 4650, 0.013, 0.146), ("gaps", 3200, 0.015, 0.19)],
)
def test_lookalike(shared, database, correct, fdp, percolator):
    folder = shared / "lookalike"
    results = score(
        folder / f"{database}.tide-search.txt.gz",
        folder / "lookalike.mgf.gz",
        folder / f"{database}.fasta.gz",
    )
    accepted, wrong = true_error(results.psms, pd.read_csv(folder / "truth.tsv", sep="\t"), 0.01)
    assert accepted - wrong >= correct
    assert wrong / accepted <= fdp
    both = with_tool(
        results.psms, "percolator", [folder / f"{database}.percolator.target.psms.txt.gz"]
    )
    assert compare_tools(both, results.candidates)["percolator"]["estimated_fdr"] == pytest.approx(
        percolator, abs=0.03
    )


def test_an_ordinary_proteome(shared):
    folder = shared / "proteome"
    results = score(
        folder / "tide-search.txt.gz", folder / "proteome.mgf.gz", folder / "proteome.fasta.gz"
    )
    accepted = results.summary["accepted"]
    assert results.nanobodies["cdr3"].isna().all()
    assert accepted["psms_by_di_fdr"] >= 4785
    assert accepted["psms"] >= 4548


def test_four_small_runs_with_repeated_scan_numbers(shared):
    folder = shared / "four_runs"
    psms = score(
        sorted(folder.glob("tide-search.*")), folder, shared / "proteome/proteome.fasta.gz"
    ).psms
    assert len(psms) == len(psms.drop_duplicates(["run", "scan"])) == 1052
    assert (psms["di_qvalue"] <= 0.01).sum() >= 700
    hits = pd.read_csv(folder / "tide-search.target.txt.gz", sep="\t").query("`xcorr rank` == 1")
    hits["run"] = hits["file"].str.removesuffix(".mzML")
    both = psms.dropna(subset="engine_score").merge(hits, on=["run", "scan"])
    assert len(both) > 1000
    assert both["engine_score"].to_numpy() == pytest.approx(both["xcorr score"])
