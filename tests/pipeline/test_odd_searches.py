"""Whole jobs on simulated runs, with hits from outside our digest and runs that the model does not fit."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from searches import PROTEINS, TRYPSIN, digested

from msequip_plugin import score
from msequip_plugin.candidates.artefacts import with_artefacts
from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.chemistry.modifications import parse_proforma
from msequip_plugin.errors import InputError
from msequip_plugin.pipeline import batches
from msequip_plugin.results.comparison import residues
from msequip_plugin.validation.experiment import SPACE
from msequip_plugin.validation.spectra import Simulator, as_mgf

TRYPTIC = list(dict.fromkeys(digested(TRYPSIN, 150, lengths=(9, 20))))
PARAMETERS = {
    "protein, cleavage site": "[RK]|{P}",
    "scoring, maximum missed cleavage sites": 1,
    "spectrum, parent monoisotopic mass error plus": 10,
    "spectrum, parent monoisotopic mass error units": "ppm",
}


def searched(folder, name, generators, hits=None, spoil=lambda run: run, **parameters):
    """Write a run of `generators`, and X!Tandem's output. `hits` gives other domains for some."""
    fasta = "".join(f">P{number}\n{one}\n" for number, one in enumerate(PROTEINS))
    (folder / "db.fasta").write_text(fasta)
    peptides = with_artefacts(SPACE.alphabet).encode([parse_proforma(one) for one in generators])
    run, order = Simulator.default().run(name, peptides, np.random.default_rng(len(name)))
    text = spoil(run)
    (folder / f"{name}.mgf").write_text(text if isinstance(text, str) else as_mgf(text))
    groups = []
    for at, row in enumerate(order):
        sequence, found, change = (hits or {}).get(generators[row], (generators[row],) * 2 + ("",))
        protein = next(n for n, one in enumerate(PROTEINS) if sequence in one)
        groups.append(
            f"""<group id="{at + 1}" mh="{run.precursor_mass[at] + PROTON}" z="{run.charge[at]}"
type="model"><protein label="P{protein}"><domain start="1" expect="1e-5" seq="{sequence}"
mh="{parse_proforma(found).mass + PROTON}">{change}</domain></protein></group>"""
        )
    notes = "".join(f'<note label="{k}">{v}</note>' for k, v in (PARAMETERS | parameters).items())
    (folder / f"{name}.t.xml").write_text(
        f"""<bioml label="models from '{name}.mgf'">{"".join(groups)}
<group label="input parameters">{notes}</group></bioml>"""
    )
    return folder / f"{name}.t.xml"


def scored(*psms, out=None):
    return score(list(psms), psms[0].parent, psms[0].with_name("db.fasta"), out, processes=1)


def test_a_hit_from_outside_the_digest_can_take_an_artefact(tmp_path):
    cuts = [(n, re.search("(?<=D)P[^KR]{7,20}[KR](?!P)", one)) for n, one in enumerate(PROTEINS)]
    holder = {cut[0]: f"P{number}" for number, cut in cuts if cut and "N" in cut[0]}
    hits = {one.replace("N", "N[Deamidated]", 1): (one, one, "") for one in holder}
    listed = [one.replace("N", "N[Deamidated]", 1) for one in TRYPTIC if "N" in one][:20]
    hits |= {one: (one.replace("[Deamidated]", ""),) * 2 + ("",) for one in listed}
    results = scored(searched(tmp_path, "run", TRYPTIC + list(hits), hits), out=tmp_path / "out")
    assert results.summary["settings"]["specificity"] == "full"
    psms = results.psms
    beyond = psms[residues(psms["peptidoform"]).isin(holder)]
    assert beyond["peptidoform"].str.contains("Deamidated").any()
    assert beyond["proteins"].tolist() == residues(beyond["peptidoform"]).map(holder).tolist()


def test_point_mutants_neither_blame_the_fasta_nor_pass_as_its_peptides(tmp_path, caplog):
    change = '<aa type="G" at="{}" modified="14.01565" pm="A"/>'
    mutants = {one.replace("G", "A", 1): one for one in TRYPTIC if "G" in one}
    hits = {new: (old, new, change.format(old.index("G") + 1)) for new, old in mutants.items()}
    unchanged = TRYPTIC[: len(mutants) - 5]
    psms = scored(searched(tmp_path, "run", unchanged + list(mutants), hits)).psms
    accepted = psms["peptidoform"][psms["psm_qvalue"] <= 0.05]
    assert not psms["peptidoform"].isin(mutants).any()
    assert accepted.isin(unchanged).sum() > 0.9 * len(unchanged)
    assert not re.search("lacks|outside our search space", caplog.text)


def blurred(run):
    return replace(run, mz=run.mz + np.random.default_rng(0).normal(0, 0.12, len(run.mz)))


def with_c_and_z_ions(run):
    shifts = np.random.default_rng(0).choice([17.02655, -16.01872], len(run.mz))
    return replace(run, mz=run.mz + shifts)


ODD_RUNS = {
    "ion trap": (blurred, "low-resolution or badly calibrated spectrum"),
    "ion trap, by title": (
        lambda run: as_mgf(run).replace("TITLE=", "TITLE=ITMS + c "),
        "low-resolution ion-trap spectrum",
    ),
    "ETD": (with_c_and_z_ions, "ETD or EThcD spectrum"),
    "EThcD, by activation": (
        lambda run: as_mgf(run).replace("TITLE=", "ACTIVATION=EThcD\nTITLE="),
        "EThcD spectrum",
    ),
}


@pytest.mark.parametrize(("spoil", "status"), ODD_RUNS.values(), ids=ODD_RUNS)
def test_an_odd_run_is_set_aside_and_changes_nothing(tmp_path, caplog, monkeypatch, spoil, status):
    monkeypatch.setattr(batches, "MIN_SPECTRA", 50)
    wider = {"spectrum, parent monoisotopic mass error plus": 90, "protein, cleavage semi": "yes"}
    good = [searched(tmp_path, "good", TRYPTIC), searched(tmp_path, "good too", TRYPTIC[50:])]
    odd = searched(tmp_path, "bad", TRYPTIC[:80], spoil=spoil, **wider)
    alone, both = scored(*good).psms, scored(*good, odd, out=tmp_path / "out")
    assert re.search(r"bad\S* .*set aside", caplog.text)
    assert both.summary["status"][status] == 80
    assert both.psms["status"][:80].tolist() == [status] * 80
    columns = ["spectrum_id", "peptidoform", "n_candidates", "log_bf", "psm_qvalue"]
    kept = both.psms[80:].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept[columns], alone[columns], atol=1e-3, rtol=1e-3)


def test_a_study_of_only_odd_runs_is_refused(tmp_path):
    runs = [
        searched(tmp_path, f"run{number}", TRYPTIC[:40], spoil=spoil)
        for number, (spoil, _) in enumerate(ODD_RUNS.values())
    ]
    with pytest.raises(InputError, match=r"In run run0, .* low-resolution"):
        scored(*runs)
