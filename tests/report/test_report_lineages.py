"""The ranked lineages and their alignments say what the tables say."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from msequip_plugin import job
from msequip_plugin.chemistry.masses import RESIDUES
from msequip_plugin.job import tabulate
from msequip_plugin.repertoire import advice
from msequip_plugin.repertoire.lineages import Sequences
from msequip_plugin.report import alignments, collect, evidence_in, lineages, render
from msequip_plugin.report.lineages import lineage_rows
from msequip_plugin.results.results import Results
from msequip_plugin.results.support import as_ranges


def section(page, start, stop):
    return " ".join(re.sub("<[^>]*>", "", page.split(start)[1].split(stop)[0]).split())


def test_the_page_opens_with_the_three_counts(results, evidence):
    accepted = results.summary["accepted"]
    answer = section(render(results, evidence), 'id="answer">', "</section>")
    assert answer.startswith(
        f"At 1% FDR, the spectra show {accepted['lineages']} lineages, {accepted['cdr3s']} CDR3s "
        f"and {accepted['sequences']} exact sequence"
    )
    assert f"lineages {(results.lineages['qvalue'] <= 0.05).sum()} at 5% FDR" in answer


def test_every_accepted_sequence_is_offered_once(results):
    groups = results.nanobodies.assign(sequence_qvalue=0.5, amended_qvalue=np.nan)
    groups.loc[:11, "sequence_qvalue"] = 0.01
    rows = lineage_rows(replace(results, nanobodies=groups))
    offered = [one["letters"] for row in rows for one in row["sequences"] if one["accepted"]]
    assert sorted(offered) == sorted(groups["sequence"][:12])
    assert all(row["sequences"][0]["accepted"] == (row["verdict"] == "sequence") for row in rows)


@pytest.mark.parametrize(
    ("qvalues", "verdict"),
    [
        ((0.01, 0.01, 0.01), "sequence"),
        ((0.01, 0.01, 0.02), "CDR3"),
        ((0.01, 0.02, np.nan), "lineage"),
        ((0.02, 0.02, 0.02), "uncertain"),
    ],
)
def test_the_verdict_is_the_most_exact_claim_that_passes(results, qvalues, verdict):
    changed = replace(
        results,
        lineages=results.lineages.assign(qvalue=qvalues[0]),
        cdr3s=results.cdr3s.assign(qvalue=qvalues[1]),
        nanobodies=results.nanobodies.assign(sequence_qvalue=qvalues[2], amended_qvalue=np.nan),
    )
    assert lineage_rows(changed)[0]["verdict"] == verdict


@pytest.mark.parametrize(
    ("probability", "changes"), [(0.01, [""]), (0.3, ["", "Q1E"]), (0.5, ["Q1E", ""])]
)
def test_an_unlikely_amendment_is_not_offered(results, probability, changes):
    table = results.lineages.assign(
        sequence_probability=0.4,
        amendments="Q1E",
        amended_sequence="EVQL",
        amended_probability=probability,
    )
    row = lineage_rows(replace(results, lineages=table, nanobodies=results.nanobodies[:0]))[0]
    assert [one["changes"] for one in row["sequences"]] == changes


def test_a_protease_that_would_settle_too_little_is_not_advised(analysis, results, monkeypatch):
    advised = results.lineages["next_protease"].fillna("").tolist()
    assert any(advised)
    assert [row["next"] for row in lineage_rows(results)] == advised
    monkeypatch.setattr(advice, "_WORTH_A_RUN", 1.0)
    assert not any(row["next"] for row in lineage_rows(tabulate(analysis)))


def test_members_begin_with_the_best_and_spell_their_sequences(digests, alignments_of):
    results, evidence = digests
    aligned = alignments_of(evidence)
    for row, own in zip(results.lineages.to_dict("records"), aligned, strict=True):
        names = row["likely_proteins"].split(";")[: alignments.MAX_MEMBERS]
        assert [member["name"] for member in own["members"]][: len(names)] == names
        best = own["members"][0]
        assert best["letters"] == row["sequence"]
        assert best["probability"] == pytest.approx(row["sequence_probability"], rel=1e-3)
        for member in filter(None, [*own["members"], own["amended"]]):
            assert len(member["cells"].split(" ")) == len(row["sequence"])
            assert re.sub("[ -]", "", member["cells"]) == member["letters"]
    assert any(len(own["members"]) > 1 for own in aligned)
    assert any(own["amended"] for own in aligned)


def test_a_members_insertion_or_deletion_keeps_the_columns():
    sequences = ["ACDEFGHIK", "ACDEWWFGHIK", "ACDGHIK", "WACDEFGHIK", "ACDEFGHIKW"]
    codes = [RESIDUES.index(letter) for letter in "".join(sequences)]
    offsets = np.cumsum([0, *map(len, sequences)])
    clustering = Sequences(np.array(codes, np.uint8), offsets, None)
    rows = alignments.aligned_cells(clustering, np.arange(len(sequences)), sequences)
    assert rows == [
        "A C D E F G H I K",
        "A C D EWW F G H I K",
        "A C D - - G H I K",
        "WA C D E F G H I K",
        "A C D E F G H I KW",
    ]


def test_each_protease_has_its_own_peptides_and_together_they_cover(digests, alignments_of):
    results, evidence = digests
    ends = {"trypsin": "KR", "chymotrypsin": "FWYL"}
    for row, own in zip(results.lineages.to_dict("records"), alignments_of(evidence), strict=True):
        marks, own_psms = np.zeros(len(row["sequence"]), bool), 0
        for name, spans in own["proteases"]:
            for start, stop, kind, psms, letters in spans:
                own_psms += psms * (kind == "own")
                if kind != "recovered":
                    marks[start:stop] = True
                    assert row["sequence"][start:stop] == letters
                    assert letters[-1] in ends[name] or stop == len(marks)
        assert as_ranges(marks) == row["covered"]
        counted = sum(value for name, value in row.items() if name.startswith("n_own_psms:"))
        assert own_psms <= counted
        if own["likely"] == 1 and not own["recovered"]:
            assert own_psms == counted


def test_stored_tables_give_the_same_rows(digests, tmp_path):
    results, _ = digests
    results.write(tmp_path / "run")
    stored, rows = lineage_rows(Results.read(tmp_path / "run")), lineage_rows(results)
    for name in ("verdict", "names", "byRun", "doubts", "next"):
        assert [row[name] for row in stored] == [row[name] for row in rows]


def test_a_page_without_alignments_keeps_its_other_evidence(results, evidence, tmp_path, caplog):
    older = {name: part for name, part in evidence.items() if name != "lineages"}
    path = tmp_path / "report.html"
    path.write_text(render(results, older), encoding="utf-8")
    assert evidence_in(path) == older
    assert not caplog.text


def test_compare_draws_format_1_again(tmp_path):
    for path in (Path(__file__).parents[1] / "stored").glob("format1.msequip.*"):
        shutil.copy(path, tmp_path)
    page, stored = tmp_path / "format1.msequip.report.html", Results.read(tmp_path / "format1")
    evidence = {"version": 1, "fingerprint": "", "spectra": [], "deltas": [], "panels": []}
    element = json.dumps(evidence | {"fit_notes": []})
    page.write_text(f'<script type="application/json" id="evidence">{element}</script>')
    psms = stored.psms.dropna(subset="peptidoform")
    theirs = psms[["run", "spectrum_id"]].assign(
        peptidoform=psms["peptidoform"] + "/" + psms["charge"].astype(str),
        is_decoy=False,
        score=1.0,
        qvalue=0.001,
        pep=0.001,
    )
    theirs.to_csv(tmp_path / "theirs.psms.tsv", sep="\t", index=False)
    job.compare(tmp_path / "format1", {"percolator": [tmp_path / "theirs.psms.tsv"]})
    answer = section(page.read_text(encoding="utf-8"), 'id="answer">', "</section>")
    assert f"Of the {len(psms)} PSMs that Percolator accepts" in answer


def test_alignments_stop_at_their_budget(analysis, results, evidence, monkeypatch):
    monkeypatch.setattr(alignments, "_BYTES", 4000)
    few = alignments.alignments(analysis, results)
    assert 0 < len(few) < len(evidence["lineages"])
    assert few == evidence["lineages"][: len(few)]


def test_a_long_sequence_is_left_out_and_never_cut(analysis, results, monkeypatch):
    for module in (lineages, alignments):
        monkeypatch.setattr(module, "MAX_LENGTH", 100)
    assert {one["letters"] for row in lineage_rows(results) for one in row["sequences"]} == {""}
    assert collect(analysis, results)["lineages"] == [{}] * len(results.lineages)


def test_of_many_runs_a_lineage_lists_those_with_the_most(results):
    runs = [f"fraction{n}" for n in range(40)]
    table = results.lineages.assign(**{f"n_own_psms:{run}": n for n, run in enumerate(runs)})
    row = lineage_rows(replace(results, lineages=table, summary=results.summary | {"runs": runs}))[
        0
    ]
    assert row["byRun"] == [[n, n] for n in range(16, 40)]
    assert row["ownPsms"] == sum(range(40))


def test_a_setting_by_run_names_each_value_with_its_runs(results):
    enzymes = {"a": "trypsin", **dict.fromkeys("bcdef", "pepsin"), "g": "trypsin"}
    settings = results.summary["settings"] | {"enzyme": enzymes, "min_length": {"a": 7, "b": 6}}
    page = render(replace(results, summary=results.summary | {"settings": settings}), None)
    assert "<td>trypsin in a, g; pepsin in b, c, d and 2 more</td>" in page
    assert "<td>7 in a; 6 in b</td>" in page
    assert "<td>Carbamidomethyl on C</td>" in page
