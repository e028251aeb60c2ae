"""Whole jobs on simulated repertoires: lineages, CDR3s, recovered peptides, several proteases."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from builders import scored, simulate
from scipy import stats

from msequip_plugin.chemistry.enzymes import find_enzyme
from msequip_plugin.chemistry.masses import ONE_BASE_AWAY
from msequip_plugin.repertoire import clones
from msequip_plugin.results.comparison import residues
from msequip_plugin.validation.experiment import SPACE, foreign_peptides, true_error, write_digests
from msequip_plugin.validation.repertoire import draw_peptides, draw_sample, simulate_repertoire

SPACES = {
    "chymo": SPACE,
    "tryp": replace(SPACE, enzyme=find_enzyme("trypsin")),
    "aspn": replace(SPACE, enzyme=find_enzyme("asp-n")),
}


def loops(sequences):
    return {sequence[96:-11] for sequence in sequences}


def is_plausible(wrong, accepted, level):
    return stats.binom.sf(wrong - 1, accepted, 1.5 * level) > 0.01


def digests(folder, database, sequences, sample, runs, spectra, rng):
    own = {
        name: (
            SPACES[name],
            draw_peptides(sequences, sample, spectra, SPACES[name].enzyme, rng)
            + foreign_peptides(spectra // 4, rng, SPACES[name].enzyme),
        )
        for name in runs
    }
    return write_digests(folder, database, own, rng)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three digests of 60 clones. 15 of them have a residue in CDR3 that sequencing missed."""
    rng = np.random.default_rng(4)
    sequences = simulate_repertoire(900, rng, per_lineage=8)
    sample = draw_sample(sequences, 60, 1, SPACE.enzyme, rng)
    listed = list(sequences)
    for clone in sample.expressed[:15]:
        at = len(listed[clone]) - 14
        other = next(
            one
            for one in ONE_BASE_AWAY[listed[clone][at]]
            if one not in "FWYLIKRDP" + listed[clone][at]
        )
        sequences[clone] = listed[clone][:at] + other + listed[clone][at + 1 :]
    database = {f"VHH{number}": sequence for number, sequence in enumerate(listed)}
    files = digests(tmp_path_factory.mktemp("study"), database, sequences, sample, SPACES, 900, rng)
    return files, {sequences[clone] for clone in sample.expressed}, database, scored(files)


def test_each_run_is_scored_with_its_own_enzyme(study):
    files, _, _, results = study
    enzymes = {run: space.enzyme.name for run, space in SPACES.items()}
    assert results.summary["settings"]["enzyme"] == enzymes
    for run, psms in results.psms.groupby("run"):
        accepted, wrong = true_error(psms, files.truth, 0.01)
        assert accepted > 600
        assert is_plausible(wrong, accepted, 0.01)
        candidates = results.candidates.query("run == @run and in_database")["peptidoform"]
        pattern = {"chymo": ".*([FWYL]|S)$", "tryp": ".*([KR]|S)$", "aspn": "[DQE]"}[run]
        assert residues(candidates).str.match(pattern).mean() > 0.98


def test_patterns_of_run_names_give_what_inference_does(study):
    files, _, _, inferred = study
    given = scored(files, enzyme={"ch*": "chymotrypsin", "tr*": "trypsin", "*n": "asp-n"})
    pd.testing.assert_frame_equal(given.lineages, inferred.lineages)


def test_all_three_levels_keep_their_error_rates(study):
    _, expressed, _, results = study
    true_loops = loops(expressed)

    def is_related(loop):
        alike = (other for other in true_loops if len(other) == len(loop))
        return any(np.mean(list(map(str.__eq__, loop, other))) >= 0.8 for other in alike)

    groups, cdr3s, lineages = results.nanobodies, results.cdr3s, results.lineages
    for right, least in (
        (lineages["cdr3"][lineages["qvalue"] <= 0.05].map(is_related), 35),
        (cdr3s["cdr3"][cdr3s["qvalue"] <= 0.05].isin(true_loops), 35),
        (groups["sequence"][groups["sequence_qvalue"] <= 0.05].isin(expressed), 20),
    ):
        assert right.sum() >= least
        assert is_plausible((~right).sum(), len(right), 0.05)


@pytest.mark.slow
def test_the_share_of_clones_that_were_taken_out_of_the_fasta_is_measured(tmp_path):
    files = simulate(tmp_path, seed=2, clones=1500, expressed=150, spectra=2400, removed=45).files
    assert scored(files).summary["unlisted_clone_share"] == pytest.approx(0.3, rel=1 / 3)


def test_clones_with_many_peptides_are_all_considered(study, monkeypatch):
    monkeypatch.setattr(clones, "MAX_OCCURRENCES", 1000)
    pd.testing.assert_frame_equal(scored(study[0]).nanobodies, study[3].nanobodies)


def test_the_share_of_lost_clones_does_not_depend_on_how_many_are_considered(study, monkeypatch):
    monkeypatch.setattr(clones, "MAX_OCCURRENCES", 1)
    monkeypatch.setattr(clones, "MIN_CLONES", 600)
    share = scored(study[0]).summary["unlisted_clone_share"]
    assert share == pytest.approx(study[3].summary["unlisted_clone_share"], rel=0.05)


def test_recovered_peptides_are_right_and_amend_their_clones(study):
    files, expressed, database, results = study
    variants = results.variants.query("qvalue <= 0.05").merge(files.truth, on=["run", "scan"])
    found, true = (
        own.str.replace("I", "L")
        for own in (residues(variants["peptidoform"]), variants["peptide"])
    )
    assert len(variants) > 30
    assert is_plausible((found != true).sum(), len(variants), 0.05)
    assert all(row.parent in database[row.proteins.split(";")[0]] for row in variants.itertuples())

    amended = results.nanobodies.query("amended_probability > 0.2")
    assert amended["amended_sequence"].isin(expressed).sum() >= max(5, 0.7 * len(amended))
    assert (amended["sequence_probability"] + amended["amended_probability"] < 1.05).all()
    for row in amended.itertuples():
        old, at, new = re.match(r"(\D+)(\d+)([A-Z]+)", row.amendments).groups()
        assert row.sequence[int(at) - 1 :].startswith(old)
        assert row.amended_sequence[int(at) - 1 :].startswith(new)
        spans = [tuple(map(int, span.split("-"))) for span in row.amended_covered.split(";")]
        assert any(first <= int(at) <= last for first, last in spans)
    new_loops = results.cdr3s.query("not in_database and probability > 0.5")["cdr3"]
    assert new_loops.isin(loops(expressed) - loops(database.values())).sum() >= 5


def test_the_tables_agree_with_each_other(study):
    files, _, database, results = study
    lineages, groups = results.lineages.set_index("lineage"), results.nanobodies
    assert (lineages["sequence"] == lineages["best_protein"].map(database)).all()
    sure = groups[groups["probability"] > 0.9]
    assert (lineages["probability"][sure["lineage"]].to_numpy() > sure["probability"] - 0.02).all()
    assert (groups["sequence_probability"] <= groups["probability"] + 1e-9).all()
    assert results.cdr3s["cdr3"].is_unique
    exact = groups["sequence_probability"].to_numpy()
    assert (exact <= lineages["probability"].reindex(groups["lineage"]).fillna(0.05)).all()
    of_cdr3s = results.cdr3s.set_index("cdr3")["probability"].reindex(groups["cdr3"])
    assert (exact <= of_cdr3s.fillna(0.05)).all()
    assert results.cdr3s["lineage"].isin(lineages.index).all()
    for table in (lineages, groups, results.cdr3s):
        assert (table["n_peptides"][table["qvalue"] < 1] > 0).all()

    # A lineage's own PSMs in a run are at least those that only its sequences can have given.
    top = lineages.loc[lineages["n_psms"].idxmax()]
    within = files.truth["peptide"].str.contains(top["cdr3"][2:7])
    for run, count in files.truth[within].groupby("run").size().items():
        assert 0.7 * count <= top[f"n_own_psms:{run}"] <= top["n_psms"]


@pytest.mark.slow
def test_a_doubt_that_one_protease_leaves_is_named_and_the_advised_one_settles_it(tmp_path, rng):
    """Chymotrypsin cuts the twins' only difference into a piece too short to be seen."""
    sequences = simulate_repertoire(300, rng, per_lineage=1)
    sample = draw_sample(sequences, 30, 1, SPACE.enzyme, rng)
    clone = int(sample.expressed[sample.abundances.argmax()])
    sequences[clone] = sequences[clone][:96] + "RGDSTYFLWYAYFLWYSGTR" + sequences[clone][-11:]
    twin = sequences[clone].replace("WYAYF", "WYEYF")
    database = {f"VHH{number}": one for number, one in enumerate([*sequences, twin])}

    def lineage(runs):
        files = digests(tmp_path / runs[-1], database, sequences, sample, runs, 700, rng)
        table = scored(files, max_length=30).lineages
        return table[table["likely_proteins"].str.split(";").map({f"VHH{clone}"}.issubset)].iloc[0]

    first = lineage(["chymo"])
    assert first["probability"] > 0.99
    assert first["sequence_probability"] == pytest.approx(0.5, abs=0.1)
    assert first["doubtful_positions"] in ("A107E", "E107A")
    assert first["next_protease"] == "trypsin"
    second = lineage(["chymo", "tryp"])
    assert second["best_protein"] == f"VHH{clone}"
    assert second["sequence_probability"] > 0.9
    assert pd.isna(second["doubtful_positions"])


def test_a_protein_whose_only_match_is_to_a_relative_is_not_accepted(nanobody_run, tmp_path):
    files, known = nanobody_run.files, " ".join(nanobody_run.database.values())
    foreign = [one for one in files.truth["peptide"].unique() if one not in known and len(one) > 11]
    near = [one[:4] + one[5] + one[4] + one[6:] for one in foreign if one[4] != one[5]][:20]
    records = "".join(f">unrelated{number}\n{one}\n" for number, one in enumerate(near))
    (tmp_path / "more.fasta").write_text(files.fasta.read_text() + records)
    results = scored(replace(files, fasta=tmp_path / "more.fasta"))
    least_error = results.psms.groupby("proteins")["psm_fdr"].min().filter(regex=r"^unrelated\d+$")
    refuted, groups = least_error.index[least_error > 0.5], results.nanobodies
    assert len(refuted) >= 8
    assert (groups["probability"][groups["proteins"].isin(refuted)] < 0.5).all()
    assert (groups["n_peptides"][groups["qvalue"] < 1] > 0).all()
