"""What the engines really write. Skipped where the shared data is absent."""

import re

import numpy as np
import pandas as pd
import pytest
from input_samples import SHARED

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.fasta import read_fasta
from msequip_plugin.inputs.psms.hits import read_hits
from msequip_plugin.inputs.psms.joining import join_results
from msequip_plugin.inputs.psms.rescored import read_results
from msequip_plugin.inputs.spectra import read_spectra
from msequip_plugin.inputs.spectra.linking import load_runs
from msequip_plugin.inputs.spectra.pairing import Pairing, Psms
from msequip_plugin.inputs.text import read_text

pytestmark = pytest.mark.skipif(not SHARED.is_dir(), reason="needs ../shared/data")

FORMATS = SHARED / "formats"
FILES = sorted(p for p in FORMATS.rglob("*") if p.is_file() and p.suffix != ".md")
REFUSED = {
    "brief.tide-search.txt": "static modifications cannot be known",
    "results1.psm-convert.pin": "static terminal",
}
# From the notes that come with the files.
DECOYS = {
    "55merge.cyclone.t.xml": 124,
    "PRD000001.t.xml": 41,
    "few_spec_timstof.mzid": 14,
    "few_spectra.mzid": 76,
    "results1.tide-search.pep.xml": 374,
    "yeast.combined.mzid": 118,
    "yeast.combined.t.xml": 59,
    "yeast.decoy.mzid": 349,
}


def find(name):
    return next(SHARED.glob(f"{name}*"))


def count_hits(content):
    """Counted from the text alone, with none of the readers' code."""
    if "<bioml" in content:
        domain = re.compile(r'<domain [^>]*?start="(\d+)"[^>]*?seq="(\w+)"(.*?)</domain>', re.S)
        change = re.compile(r'at="(\d+)" modified="([^"]+)"')
        return sum(
            len(
                {
                    (seq, frozenset((int(at) - int(start), m) for at, m in change.findall(body)))
                    for start, seq, body in domain.findall(group)
                }
            )
            for group in content.split('type="model"')
        )
    if content.startswith("<"):
        return len(re.findall(r"<(?:SpectrumIdentificationItem|search_hit|psm) ", content))
    lines = content.splitlines()[1:]
    return sum(bool(line) and not line.startswith("DefaultDirection") for line in lines)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.relative_to(FORMATS).as_posix())
def test_nothing_is_lost_and_masses_agree(path):
    name, content = path.name.removesuffix(".gz"), read_text(path)
    if name.endswith(".fasta"):
        assert len(read_fasta(path)) == len(set(re.findall(r"^>(\S+)", content, re.M)))
    elif name.endswith((".ms2", ".mzML")):
        starts = re.findall(r'^S\t|name="ms level" value="2"', content, re.M)
        assert len(read_spectra(path)) == len(starts)
    elif name in REFUSED:
        with pytest.raises(InputError, match=REFUSED[name]):
            read_hits([path])
    elif "q-value" in content.partition("\n")[0] or "<percolator_output" in content:
        results = read_results([path])
        assert len(results) == count_hits(content)
        assert results["qvalue"].between(0, 1).all()
    else:
        hits = read_hits([path])
        assert len(hits) == count_hits(content)
        assert ((hits.table["peptide_mass"] - hits.table["engine_mass"]).abs() <= 0.05).all()
        assert (hits.table["charge"] > 0).all()
        assert np.isfinite(hits.features.to_numpy()).all()
        if name in DECOYS:
            assert hits.table["is_decoy"].sum() == DECOYS[name]


def test_crux_formats_of_one_search_agree():
    tables = [
        read_hits([find(f"formats/crux/v3.2/nterm.tide-search.{kind}")]).table
        for kind in ("txt", "pin")
    ]
    columns = ["spectrum_id", "charge", "peptidoform", "is_decoy"]
    first, second = (sorted(table[columns].to_numpy().tolist()) for table in tables)
    assert first == second


def test_low_resolution_spectra_link_but_are_refused():
    hits, spectra = (
        read_hits([find("formats/crux/v4.3/tide-search.txt")]),
        find("formats/crux/demo"),
    )
    assert Pairing(read_spectra(spectra)).link(Psms(hits.table)).confirmed == len(hits)
    with pytest.raises(InputError, match="low-resolution"):
        load_runs(hits, spectra)


def test_four_runs_are_not_confused():
    hits = read_hits([find(f"four_runs/tide-search.{kind}") for kind in ("target", "decoy")])
    linked = load_runs(hits, SHARED / "four_runs")
    assert (len(linked.runs), linked.spectrum.min()) == (1052, 0)
    runs = np.array(linked.runs.names)[linked.runs.run[linked.spectrum]]
    assert runs.tolist() == hits.table["run"].tolist()


def test_every_lookalike_result_joins():
    runs = read_spectra(find("lookalike/lookalike.mgf"))
    spectra = pd.DataFrame({"run": "lookalike", "spectrum_id": runs.spectrum_id, "scan": runs.scan})
    for name in ("complete.percolator.target.psms", "complete.mokapot.psms"):
        results = read_results([find(f"lookalike/{name}")])
        joined = join_results(results, spectra)
        assert joined.min() >= 0
        assert runs.scan[joined].astype(str).tolist() == results["spectrum_id"].tolist()
