"""Real spectra with known answers. These skip where the shared data is absent."""

import pandas as pd
import pytest
from builders import analysed

from msequip_plugin import job
from msequip_plugin.results.comparison import compare_tools, residues, with_tool
from msequip_plugin.validation.experiment import true_error


def score(psms, spectra, fasta):
    return job.tabulate(analysed(psms, spectra, fasta))


@pytest.mark.parametrize(
    ("database", "correct", "fdp", "percolator"),
    [("complete", 5100, 0.013, 0.146), ("gaps", 4300, 0.013, 0.19)],
)
@pytest.mark.slow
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


@pytest.fixture(scope="module")
def lost(shared):
    folder = shared / "families"
    results = score(
        folder / "lost.pep.xml.gz", shared / "lookalike/lookalike.mgf.gz", folder / "lost.fasta.gz"
    )
    return results, pd.read_csv(folder / "lost.truth.tsv", sep="\t")


@pytest.mark.slow
def test_the_true_error_where_half_of_the_families_lack_the_expressed_clone(lost):
    accepted, wrong = true_error(lost[0].psms, lost[1], 0.01)
    assert wrong / accepted <= 0.013


@pytest.mark.slow
def test_families_of_which_half_lack_the_expressed_clone(lost):
    results, truth = lost
    accepted, wrong = true_error(results.psms, truth, 0.01)
    assert accepted - wrong >= 4650
    assert results.summary["missing_generators"]["share"] == pytest.approx(725 / 5693, rel=0.25)
    assert results.summary["unlisted_clone_share"] == pytest.approx(0.5, rel=0.2)
    assert results.summary["accepted"]["protein_groups"] == 0
    assert results.summary["accepted"]["lineages"] >= 2000
    variants = results.variants.query("qvalue <= 0.05").merge(truth, on="scan")
    found, true = residues(variants["peptidoform"]), variants["peptide"]
    right = found.str.replace("I", "L") == true.str.replace("I", "L")
    assert right.sum() >= max(350, 0.93 * len(right))


@pytest.fixture(scope="module")
def proteome(shared):
    folder = shared / "proteome"
    return score(
        folder / "tide-search.txt.gz", folder / "proteome.mgf.gz", folder / "proteome.fasta.gz"
    )


@pytest.mark.slow
def test_an_ordinary_proteome(proteome):
    accepted = proteome.summary["accepted"]
    assert proteome.nanobodies["cdr3"].isna().all()
    assert accepted["psms_by_di_fdr"] >= 4785
    assert accepted["psms"] >= 5050


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="0.66%")
def test_an_ordinary_proteome_lacks_few_generators(proteome):
    assert proteome.summary["missing_generators"]["share"] < 0.005


@pytest.mark.slow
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
