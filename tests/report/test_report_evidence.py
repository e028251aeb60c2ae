"""The evidence agrees with the tables, and survives a trip through the page."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pyteomics.mass import fast_mass, std_aa_mass

from msequip_plugin.confidence.prior import Prior
from msequip_plugin.job import tabulate
from msequip_plugin.model.scoring import FACTORS
from msequip_plugin.pipeline.main import analyse
from msequip_plugin.prediction.ions import ION_KINDS
from msequip_plugin.report import collect, evidence_in, mirror, render
from msequip_plugin.report.disputes import accepted, differs
from msequip_plugin.results.comparison import residues
from msequip_plugin.results.results import Results


def pairs(plots):
    return [(plot["peptides"][0], one) for plot in plots.values() for one in plot["peptides"][1:]]


def test_a_plot_holds_our_peptide_first_and_every_tools(results, evidence, plots_of):
    psms, plots = results.psms.set_index("scan"), plots_of(evidence)
    assert len(plots) > 30
    for scan, plot in plots.items():
        row, forms = psms.loc[scan], [peptide["form"] for peptide in plot["peptides"]]
        assert forms[0] == row["peptidoform"]
        assert len(set(forms)) == len(forms)
        assert set(row[["engine_peptidoform", "mokapot_peptidoform"]].dropna()) <= set(forms)
        assert plot["peptides"][0]["logBf"] == pytest.approx(row["log_bf"], rel=1e-3)


def test_shares_add_up_to_the_posterior_odds(evidence, plots_of):
    weighed = [(a, b) for a, b in pairs(plots_of(evidence)) if b["shares"][-1] is not None]
    assert len(weighed) > 30
    for ours, rival in weighed:
        odds = np.log(ours["probability"] / rival["probability"])
        assert sum(rival["shares"]) == pytest.approx(odds, abs=0.1, rel=1e-3)


class RoughRetention:
    name = "a rough predictor"

    def predict(self, peptides):
        hydrophobic = np.array([sum(map(one.count, "FILVWY")) for one in peptides.sequences()])
        return hydrophobic + peptides.keys() % 100 / 100


@pytest.mark.parametrize("source", [None, RoughRetention()])
def test_the_priors_share_is_the_ratio_of_priors(analysis, plots_of, source, monkeypatch):
    # Averaging over the prior's uncertainty moves the odds by more than the ratio.
    monkeypatch.setattr(Prior, "averaging", lambda _, spectrum, joint, gradients: 1.0)
    analysis = analyse(replace(analysis.search, sources=(None, source)))
    results = tabulate(analysis)
    evidence = collect(analysis, results)
    if source:
        assert "drawn as the built-in predictors give them" in render(results, evidence)
    posterior = analysis.part(0).final.posterior
    listed = np.flatnonzero(posterior.mechanism < 0)
    scans = results.psms["scan"].to_numpy()[posterior.spectrum[listed]]
    names = zip(scans, posterior.peptides.take(listed).proforma(), strict=True)
    prior = dict(zip(names, np.log(posterior.prior[listed]), strict=True))
    misses = [
        rival["shares"][-1] - prior[scan, plot["peptides"][0]["form"]] + prior[scan, rival["form"]]
        for scan, plot in plots_of(evidence).items()
        for rival in plot["peptides"][1:]
        if (scan, rival["form"]) in prior and rival["shares"][-1] is not None
    ]
    assert len(misses) > 30
    assert np.abs(misses).max() < 0.3


def test_under_the_papers_method_shares_are_the_bare_factors(paper, plots_of):
    analysis, results = paper
    table = results.candidates.set_index(["scan", "peptidoform"])
    factors, checked = table[[f"log_bf_{name}" for name in FACTORS]], 0
    for scan, plot in plots_of(collect(analysis, results)).items():
        ours, *rivals = plot["peptides"]
        for rival in (one for one in rivals if (scan, one["form"]) in factors.index):
            difference = factors.loc[scan, ours["form"]] - factors.loc[scan, rival["form"]]
            assert rival["shares"] == pytest.approx([*difference, 0], abs=0.02)
            checked += 1
    assert checked > 10


def test_b_and_y_ions_lie_at_their_mass_and_separate_only_if_it_differs(evidence, plots_of):
    masses = std_aa_mass | {"c": std_aa_mass["C"] + 57.021464, "m": std_aa_mass["M"] + 15.994915}

    def backbone(form, series):
        form = form.replace("C[Carbamidomethyl]", "c").replace("M[Oxidation]", "m")
        cuts = range(1, len(form))
        pieces = [form[:cut] if series == "b" else form[cut:] for cut in cuts]
        return np.array([fast_mass(piece, series, 1, aa_mass=masses) for piece in pieces])

    separating = 0
    for plot in plots_of(evidence).values():
        ours, peaks = plot["peptides"][0], np.cumsum(plot["steps"]) / 1000
        for place, rival in enumerate(plot["peptides"][1:], 1):
            ions = zip(ours["kind"], ours["site"], ours["peak"], ours["shared"], strict=True)
            for kind, site, peak, shared in ions:
                series = ION_KINDS[kind].name
                if series in "by" and ION_KINDS[kind].charge == 1 and peak >= 0:
                    mz = backbone(ours["form"], series)[site - 1]
                    assert peaks[peak] == pytest.approx(mz, rel=3e-5)
                    if not shared >> place & 1:
                        assert np.abs(backbone(rival["form"], series) - mz).min() > 1e-3
                        separating += 1
    assert separating > 0


def test_no_ion_separates_i_from_l(evidence, plots_of):
    isomers = [
        (ours, rival)
        for ours, rival in pairs(plots_of(evidence))
        if ours["form"].replace("I", "L") == rival["form"].replace("I", "L")
    ]
    assert isomers
    assert all(shared & 1 for _, rival in isomers for shared in rival["shared"])


def test_a_peptide_that_was_no_candidate_is_drawn_without_a_posterior(analysis, results, plots_of):
    psms = results.psms.copy()
    row = psms["psm_fdr"].idxmin()
    psms.loc[row, "engine_peptidoform"] = "PEPTIDEWK"
    plot = plots_of(collect(analysis, replace(results, psms=psms)))[psms.loc[row, "scan"]]
    (rival,) = (one for one in plot["peptides"] if one["form"] == "PEPTIDEWK")
    assert rival["probability"] is None
    assert rival["shares"][-1] is None
    assert sum(rival["shares"][:-1]) > 10


def test_delta_scores_count_the_ambiguous_apart(results, evidence):
    psms = results.psms
    ours = next(one for one in evidence["deltas"] if one["source"] == "ours")["counts"]
    contested = accepted(psms, "di") & (residues(psms["runner_up"]) != "")
    assert sum(ours["ambiguous"]) == (contested & ~accepted(psms, "psm")).sum()
    corrected = contested & accepted(psms, "psm") & differs(psms, "engine")
    assert sum(ours["corrected"]) == corrected.sum() > 0


def test_plots_stop_at_their_budget(analysis, results, evidence, monkeypatch):
    monkeypatch.setattr(mirror, "_BYTES", 20_000)
    few = collect(analysis, results)["spectra"]
    assert 0 < len(json.dumps(few)) <= 20_100
    assert few == evidence["spectra"][: len(few)]


def test_a_tool_added_later_finds_its_plots(
    results, analysis, with_percolator, page_data, tmp_path
):
    alone = replace(results, psms=results.psms.assign(mokapot_qvalue=np.nan))
    evidence, path = collect(analysis, alone), tmp_path / "report.html"
    path.write_text(render(alone, evidence), encoding="utf-8")
    alone.write(tmp_path / "run")
    assert evidence_in(path) == evidence

    stored = Results.read(tmp_path / "run")
    later = with_percolator(replace(stored, psms=stored.psms.iloc[::-1]))
    rows = page_data(render(later, evidence_in(path)))["disputed"]
    theirs = [row for row in rows if row["verdict"] in ("reassigned", "ambiguous")]
    assert len(theirs) > 10
    for row in theirs:
        assert row["plot"] >= 0
        assert evidence["spectra"][row["plot"]][0].endswith(f"\t{row['scan']:.0f}")


@pytest.mark.parametrize(
    "damage",
    [
        lambda page: b"",
        lambda page: b"\xff\xfe" + page,
        lambda page: page[: page.index(b'id="evidence"') + 500],
        lambda page: page.replace(b'{"version":1,', b'{"version":99,'),
        lambda page: page.replace(b'"panels":[', b'"panels":[[', 1),
        lambda page: page.replace(b'"deltas":', b'"other":', 1),
        lambda page: page.replace(b'"lineages":[{"length"', b'"lineages":1,"other":[{"length"', 1),
        None,
    ],
)
def test_an_unreadable_report_gives_none_and_a_warning(results, evidence, damage, tmp_path, caplog):
    path = tmp_path / "report.html"
    if damage:
        path.write_bytes(damage(render(results, evidence).encode()))
    assert evidence_in(path) is None
    assert "cannot be read" in caplog.text


def test_evidence_of_another_analysis_is_not_shown(paper, evidence, page_data, caplog):
    rows = page_data(render(paper[1], evidence))["disputed"]
    assert {row["plot"] for row in rows} == {-1}
    assert "another analysis" in caplog.text


def test_a_page_from_a_model_of_format_1_still_names_its_ions(results, evidence, page_data):
    former = {name: part for name, part in evidence.items() if name != "ion_kinds"}
    now, then = (page_data(render(results, own))["ionKinds"] for own in (evidence, former))
    assert now == [[kind.name, kind.span, kind.charge] for kind in ION_KINDS]
    assert (then[:6], then[6], then[13:]) == (now[:6], ["a", 0, 1], now[-5:])
