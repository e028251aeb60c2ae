"""`msequip export`, on results that are written by hand."""

import gzip
import logging
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from lxml import etree
from psims.controlled_vocabulary import load_psims, obo_cache
from psims.validation import validate
from psm_utils.io import read_file
from pyteomics import fasta

from msequip_plugin import Results, cli, read_psms
from msequip_plugin.candidates.artefacts import SITES
from msequip_plugin.chemistry.modifications import _COMMON, parse_proforma
from msequip_plugin.results.export import mzid_terms

FORMAT_1 = Path(__file__).parents[1] / "stored/format1"
FORMATS = ("fasta", "mzid", "flashlfq")
THERMO = "controllerType=0 controllerNumber=1 scan=7"

PSMS = pd.DataFrame(
    [
        ("a", THERMO, 2, "PEPTIDEK", "VHH1;VHH2;sp|P1|X_Y", 90.0, 0.0),
        ("a", "scan=8", 3, "PEPTIDEK", "VHH1;VHH2;sp|P1|X_Y", 93.0, 1e-20),
        ("a", "scan=9", 2, "[Acetyl]-AC[Carbamidomethyl]M[Oxidation]K-[Amidated]", "1", 96.0, 0.01),
        ("a", "scan=10", 2, "[Gln->pyro-Glu]-QVN[Deamidated]GK", "NA", 99.0, 0.002),
        ("b.1 µg", THERMO, 2, "PEPTIDEK", "VHH1;VHH2;sp|P1|X_Y", 120.0, 0.003),
        ("b.1 µg", 'File:"b" <&> é', 2, "[+100.1234]-AS[-3.2100]K-[+7.7000]", "é<&>'", 123.0, 0.004),
        ("b.1 µg", "=1+1", 4, "[Carbamyl][Gln->pyro-Glu]-QK[Methyl][TMT6plex]R", "=x", 126.0, 0.005),
        ("b.1 µg", "007", 1, "AY[Sulfo]E[Cation:Na]K[Label:13C(6)15N(2)]", "VHH2", 129.0, 0.006),
        ("b.1 µg", "doubtful", 2, "PEPTLDEK", "VHH3", 132.0, 0.04),
        ("c", "unscored", 2, None, None, 135.0, np.nan),
    ],
    columns=[
        "run", "spectrum_id", "charge", "peptidoform", "proteins", "retention_time", "psm_qvalue",
    ],
).assign(
    scan=np.arange(7, 17),
    precursor_mz=400.25 + np.arange(10),
    log_bf=50.5 - np.arange(10),
    psm_fdr=lambda table: 2 * table["psm_qvalue"],
    n_proteins=[70, 70, 1, 1, 70, 1, 1, 1, 1, 0],
    di_fdr=0.0,
    engine_peptidoform=None,
    spectrum_index=2 * np.arange(10),
    protein_starts=["1;12;3", "1;12;3", "5", "5", "1;12;3", "5", "5", "5", "5", None],
)  # fmt: skip

GROUPS = pd.DataFrame(
    {
        "group": [1, 2, 3, 4],
        "proteins": ["VHH1;VHH2", "VHH3", "VHH4", "VHH5"],
        "n_proteins": [70, 1, 1, 1],
        "lineage": [1, 2, 1, 3],
        "probability": [0.999, 0.99, 0.5, 0.1],
        "qvalue": [0.001, 0.01, 0.2, 0.4],
        "sequence_probability": [0.3, 0.99, 0.001, 0.1],
        "sequence_qvalue": [0.35, 0.01, 0.6, 0.5],
        "sequence": ["QVQLK", "EVQLK", "DVQLK", "AVQLK"],
        "covered": ["1-2;4-5", "1-5", "1-2", "1-2"],
        "amended_sequence": [None, "EVRLK", "DVELR", None],
        "amendments": [None, "Q3R", "Q3E;K5R", None],
        "amended_probability": [np.nan, 0.9, 0.995, np.nan],
        "amended_qvalue": [np.nan, 0.05, 0.005, np.nan],
        "amended_covered": [None, "2-5", "1-5", None],
    }
)


@pytest.fixture(autouse=True)
def log_to_pytest(monkeypatch):
    monkeypatch.setattr(logging.getLogger("msequip_plugin"), "handlers", [logging.NullHandler()])


FILES = {
    "a": {"name": "a.mgf", "format": "mgf"},
    "b.1 µg": {"name": "b.1 µg.mzML", "format": "mzml"},
}


def stored(folder, psms=PSMS, groups=GROUPS, files=FILES, engine="Crux Tide"):
    old = Results.read(FORMAT_1)
    settings = old.summary["settings"] | {"fasta": str(folder / "my 100% [own].fasta")}
    summary = old.summary | {"spectra": len(psms), "settings": settings}
    summary |= {"spectrum_files": files, "engine": engine}
    replace(old, psms=psms, nanobodies=groups, summary=summary).write(folder / "job")
    return folder / "job"


def export(prefix, file_format, out, *more):
    arguments = ["export", str(prefix), "--format", file_format, "--out", str(out), *more]
    return CliRunner().invoke(cli.main, arguments, catch_exceptions=False)


def exported(folder, file_format, *more, prefix=None, **tables):
    out = folder / f"new/out.{file_format}"
    result = export(prefix or stored(folder, **tables), file_format, out, *more)
    assert result.exit_code == 0, result.output
    return out


def valid_psms(path):
    is_valid, schema = validate(str(path))
    assert is_valid, schema.error_log
    return read_file(path, filetype="mzid")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_refused(result, *phrases):
    assert result.exit_code == 1
    for phrase in phrases:
        assert str(phrase) in result.output


def test_fasta_has_each_listed_and_amended_sequence_that_passes_on_its_own(tmp_path):
    result = export(stored(tmp_path), "FASTA", tmp_path / "out.fasta")
    assert "Wrote 3 sequences (1 amended)" in result.output
    assert (tmp_path / "out.fasta").read_text().splitlines() == [
        ">VHH1 group=1 lineage=1 probability=0.999 qvalue=0.001 n_proteins=70 "
        "sequence_probability=0.3 sequence_qvalue=0.35 covered=1-2;4-5",
        "QVQLK",
        ">VHH3 group=2 lineage=2 probability=0.99 qvalue=0.01 n_proteins=1 "
        "sequence_probability=0.99 sequence_qvalue=0.01 covered=1-5",
        "EVQLK",
        ">VHH4_amended amended_from=VHH4 amendments=Q3E;K5R group=3 lineage=1 probability=0.995 "
        "qvalue=0.005 n_proteins=1 covered=1-5",
        "DVELR",
    ]


def test_a_name_that_ends_in_gz_is_compressed(tmp_path):
    plain = exported(tmp_path, "fasta").read_bytes()
    export(tmp_path / "job", "fasta", tmp_path / "out.fasta.gz")
    assert gzip.decompress((tmp_path / "out.fasta.gz").read_bytes()) == plain


def test_an_amended_sequence_never_takes_a_listed_name(tmp_path):
    groups = GROUPS.assign(proteins=[" A ", "B", "C", "B_amended"])
    with fasta.read(str(exported(tmp_path, "fasta", "--qvalue", "1", groups=groups))) as entries:
        assert [(header.split()[0], sequence) for header, sequence in entries] == [
            ("A", "QVQLK"),
            ("B", "EVQLK"),
            ("B_amended_amended", "EVRLK"),
            ("C", "DVQLK"),
            ("C_amended", "DVELR"),
            ("B_amended", "AVQLK"),
        ]


def test_groups_with_no_stored_sequence_are_reported(tmp_path, caplog):
    groups = GROUPS.assign(sequence=[None, "EVQLK", None, None])
    assert exported(tmp_path, "fasta", groups=groups).read_text().splitlines()[1::2] == [
        "EVQLK",
        "DVELR",
    ]
    assert "Left out 1 accepted protein group with no sequence" in caplog.text
    result = export(
        stored(tmp_path, groups=groups[:2].assign(sequence=None)), "fasta", tmp_path / "x"
    )
    assert_refused(result, "has a sequence", "Score the run again")


def test_mzid_is_valid_and_reads_back_with_the_same_psms(tmp_path):
    out = exported(tmp_path, "mzid")
    for psm, row in zip(valid_psms(out), PSMS[:8].itertuples(), strict=True):
        peptide = parse_proforma(row.peptidoform)
        assert parse_proforma(psm.peptidoform.proforma) == peptide
        assert (psm.run, psm.spectrum_id) == (row.run, row.spectrum_id)
        assert (psm.get_precursor_charge(), psm.precursor_mz) == (row.charge, row.precursor_mz)
        assert (psm.qvalue, psm.pep, psm.score) == (row.psm_qvalue, row.psm_fdr, row.log_bf)
        assert psm.protein_list == row.proteins.split(";")
        assert float(psm.metadata["n_proteins"]) == row.n_proteins
        assert (psm.retention_time, psm.rank, psm.is_decoy) == (row.retention_time, 1, False)
        mass = (float(psm.metadata["calculatedMassToCharge"]) - 1.007276) * row.charge
        assert mass == pytest.approx(peptide.mass, abs=1e-4)
    ours = [(psm.run, psm.spectrum_id, psm.retention_time) for psm in read_psms(out)]
    assert ours == list(PSMS[["run", "spectrum_id", "retention_time"]][:8].itertuples(index=False))


def test_mzid_says_what_was_searched_and_accepted(tmp_path):
    tree = etree.parse(exported(tmp_path, "mzid", "--qvalue", "0.05"))

    def values(path, attribute):
        return [one.get(attribute) for one in tree.iterfind(".//{*}" + path.replace("/", "/{*}"))]

    assert values("Threshold/cvParam", "value") == ["0.05"]
    assert values("AnalysisSoftware", "name") == ["msequip-plugin"]
    assert values("DatabaseName/userParam", "name") == ["my 100% [own].fasta"]
    assert values("InputSpectra", "spectraData_ref") == values("SpectraData", "id")
    assert len(values("SpectrumIdentificationItem", "id")) == 9


def found(path, tag, *attributes):
    return [tuple(map(one.get, attributes)) for one in etree.parse(path).iter(f"{{*}}{tag}")]


def test_mzid_has_each_peptide_once_and_says_where_it_lies(tmp_path):
    out = exported(tmp_path, "mzid")
    assert len(found(out, "Peptide")) == PSMS["peptidoform"][:8].nunique()
    names = dict(found(out, "DBSequence", "id", "accession"))
    places = found(out, "PeptideEvidence", "dBSequence_ref", "start", "end")
    assert [(names[protein], start, end) for protein, start, end in places[:4]] == [
        ("VHH1", "1", "8"),
        ("VHH2", "12", "19"),
        ("sp|P1|X_Y", "3", "10"),
        ("1", "5", "8"),
    ]
    assert len(places) == 8


@pytest.mark.parametrize(
    ("name", "ids", "terms"),
    [
        ("a.mgf.gz", ["index=0", "index=2"], ["MS:1001062", "MS:1000774"]),
        ("a.mzML", [THERMO, "scan=8"], ["MS:1000584", "MS:1001530"]),
        ("a.ms2", [THERMO, "scan=8"], ["MS:1001466", "MS:1000776"]),
    ],
)
def test_mzid_points_into_each_kind_of_spectrum_file(tmp_path, name, ids, terms):
    files = {"a": {"name": name, "format": name.split(".")[1].lower()}}
    out = exported(tmp_path, "mzid", psms=PSMS[:2], files=files)
    assert found(out, "SpectraData", "location") == [(name,)]
    assert [one for (one,) in found(out, "SpectrumIdentificationResult", "spectrumID")] == ids
    formats = etree.parse(out).iterfind(".//{*}SpectraData//{*}cvParam")
    assert [one.get("accession") for one in formats] == terms
    assert [(psm.run, psm.spectrum_id) for psm in read_psms(out)] == [
        ("a", THERMO),
        ("a", "scan=8"),
    ]


def test_mzid_names_a_spectrum_with_two_precursors_once(tmp_path):
    out = exported(tmp_path, "mzid", psms=PSMS[:3].assign(spectrum_index=[0, 0, 1]))
    assert found(out, "SpectrumIdentificationResult", "spectrumID") == [("index=0",), ("index=1",)]
    assert [psm.precursor_mz for psm in valid_psms(out)] == list(PSMS["precursor_mz"][:3])


@pytest.mark.parametrize("starts", [None, "1;;3", "1;2", "1;x;3"])
def test_mzid_warns_of_a_position_that_it_lacks(tmp_path, caplog, starts):
    out = exported(tmp_path, "mzid", psms=PSMS[:1].assign(protein_starts=starts))
    assert len(valid_psms(out)[0].protein_list) == 3
    assert "In 1 PSM the peptide has no position" in caplog.text


def test_results_of_the_first_release_still_export(tmp_path, caplog):
    prefix = FORMAT_1.with_name("format2")
    psms = valid_psms(exported(tmp_path, "mzid", "--qvalue", "1", prefix=prefix))
    assert len(psms) == Results.read(prefix).psms["psm_qvalue"].notna().sum()
    assert "will not pass the PSI's validator" in caplog.text
    exported(tmp_path, "flashlfq", "--qvalue", "1", prefix=prefix)


def test_mzids_terms_are_those_that_its_mapping_demands(tmp_path, monkeypatch):
    monkeypatch.setattr(obo_cache, "use_remote", False)
    vocabulary = load_psims()
    for name, accession in (mzid_terms._ACCESSIONS | mzid_terms.ENGINES).items():
        assert vocabulary[accession].name.replace("\\", "") == name
    assert all(vocabulary[one].is_of_type("MS:1001456") for one in mzid_terms.ENGINES.values())
    tree = etree.parse(exported(tmp_path, "mzid"))
    for place, branches in {
        "SoftwareName": ["MS:1001456"],
        "Threshold": ["MS:1002573"],
        "SearchDatabase/{*}FileFormat": ["MS:1001347"],
        "SpectraData/{*}FileFormat": ["MS:1000560"],
        "SpectrumIDFormat": ["MS:1000767", "MS:1001529"],
    }.items():
        terms = [one[0].get("accession") for one in tree.iterfind(f".//{{*}}{place}")]
        assert terms
        for term in terms:
            assert term not in branches
            assert any(map(vocabulary[term].is_of_type, branches))


def test_every_common_modification_and_artefact_keeps_its_unimod_entry(tmp_path):
    assert {site.label for site in SITES} <= {known.label for known in _COMMON}
    forms = "".join(f"G[{known.label}]" for known in _COMMON)
    out = exported(tmp_path, "mzid", psms=PSMS[:1].assign(peptidoform=f"A{forms}K"))
    assert valid_psms(out)[0].peptidoform.proforma == f"A{forms}K/2"
    written = etree.parse(out).iterfind(".//{*}Modification")
    for change, known in zip(written, _COMMON, strict=True):
        assert change[0].get("accession") == f"UNIMOD:{known.accession}"
        assert float(change.get("monoisotopicMassDelta")) == pytest.approx(known.mass, abs=1e-5)


def test_mzid_keeps_psms_with_a_shared_title_or_no_protein_or_no_time(tmp_path):
    psms = PSMS[:4].assign(
        spectrum_id=["x", "same", "same", "y"],
        proteins=["A;size=3;;C;size=1;", "A", "B;B", None],
        retention_time=[np.nan, 60.0, 70.0, 80.0],
    )
    read = valid_psms(exported(tmp_path, "mzid", psms=psms))
    assert [(psm.spectrum_id, psm.protein_list, psm.retention_time) for psm in read] == [
        ("same", ["A"], 60.0),
        ("same", ["B"], 70.0),
        ("y", ["unknown"], 80.0),
        ("x", ["A", "C"], None),
    ]


def test_mzid_is_valid_whatever_the_runs_are_called(tmp_path):
    runs = ["wash 50%", "a[1]", "1:2", "a#1#2", "a#1", "10%ACN", "1", "{a}^b"]
    out = exported(tmp_path, "mzid", psms=PSMS[:8].assign(run=runs))
    assert [psm.run for psm in valid_psms(out)][4:] == runs[4:]
    assert [one.get("name") for one in etree.parse(out).iterfind(".//{*}SpectraData")] == runs


def test_flashlfq_gets_minutes_neutral_masses_and_names_that_survive_its_trimming(tmp_path):
    out = exported(tmp_path, "flashlfq", "--qvalue", "0.05")
    header, *rows = (line.split("\t") for line in out.read_text(encoding="utf-8").splitlines())
    assert dict(zip(header, rows[0], strict=True)) == {
        "File Name": "a",
        "Base Sequence": "PEPTIDEK",
        "Full Sequence": "PEPTIDEK",
        "Peptide Monoisotopic Mass": "927.454927",
        "Scan Retention Time": "1.5",
        "Precursor Charge": "2",
        "Protein Accession": "VHH1;VHH2;sp|P1|X_Y",
    }
    for cells, row in zip(rows, PSMS[:9].itertuples(), strict=True):
        peptide = parse_proforma(row.peptidoform)
        assert Path(cells[0]).stem == row.run
        assert parse_proforma(cells[2]) == peptide
        assert float(cells[3]) == pytest.approx(peptide.mass, abs=1e-4)
        assert cells[6] == row.proteins.replace("=x", "'=x")


def test_flashlfq_has_no_formula_and_still_finds_each_file(tmp_path):
    runs = ["=1+1", "-IPTG", "+a.b", "@a"]
    out = exported(tmp_path, "flashlfq", psms=PSMS[:4].assign(run=runs, proteins=runs))
    table = pd.read_csv(out, sep="\t")
    assert [Path(name).stem for name in table["File Name"]] == runs
    assert table["File Name"].str.startswith("./").all()
    assert table["Protein Accession"].tolist() == [f"'{run}" for run in runs]


def test_flashlfq_reports_psms_with_no_time(tmp_path, caplog):
    psms = PSMS.assign(retention_time=PSMS["retention_time"].where(PSMS["run"] == "a"))
    assert len(read_file(exported(tmp_path, "flashlfq", psms=psms), filetype="flashlfq")) == 4
    assert "Left out 4 accepted PSMs with no retention_time" in caplog.text


def test_results_of_format_1_give_what_they_hold(tmp_path, caplog):
    lines = exported(tmp_path, "fasta", "--qvalue", "0.9", prefix=FORMAT_1).read_text().splitlines()
    assert lines[0] == ">VHH25 group=1 probability=0.116548 qvalue=0.883452 n_proteins=1"
    assert lines[1:] == [Results.read(FORMAT_1).nanobodies["sequence"][0]]
    psms = valid_psms(exported(tmp_path, "mzid", "--qvalue", "1", prefix=FORMAT_1))
    assert len(psms) == 12
    assert all(np.isnan(psm.precursor_mz) and psm.retention_time is None for psm in psms)
    assert "lack precursor m/z" in caplog.text
    result = export(FORMAT_1, "flashlfq", tmp_path / "out", "--qvalue", "1")
    assert_refused(result, "retention_time", "Score the run again")


@pytest.mark.parametrize("file_format", FORMATS)
def test_nothing_is_written_when_nothing_is_accepted(tmp_path, file_format):
    out = tmp_path / "out"
    lowest = "0.883452" if file_format == "fasta" else "0.0833"
    assert_refused(export(FORMAT_1, file_format, out), "accepted at a q-value of 0.01", lowest)
    empty = stored(tmp_path, psms=PSMS[9:], groups=GROUPS[:0])
    assert_refused(export(empty, file_format, out), "nothing to export", f"{out} was not written")
    assert not out.exists()


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        ({"spectrum_id": "a\x01b"}, "control character"),
        ({"peptidoform": "PEP[Nonsense]K"}, "'Nonsense' is not a Unimod name"),
        ({"charge": None}, "charge"),
        ({"run": None}, "run"),
    ],
)
def test_psms_that_cannot_be_written_are_refused(tmp_path, change, phrase):
    prefix = stored(tmp_path, psms=PSMS.assign(**change))
    assert_refused(export(prefix, "mzid", tmp_path / "out"), prefix, phrase)


@pytest.mark.parametrize(
    ("file_format", "column"), [("fasta", "qvalue"), ("mzid", "log_bf"), ("flashlfq", "proteins")]
)
def test_a_table_that_lost_a_column_is_refused(tmp_path, file_format, column):
    psms, groups = (table.drop(columns=column, errors="ignore") for table in (PSMS, GROUPS))
    result = export(stored(tmp_path, psms, groups), file_format, tmp_path / "out")
    assert_refused(result, column, "unedited")


def test_results_and_the_searched_fasta_are_never_replaced(tmp_path, monkeypatch):
    prefix = stored(tmp_path)
    (tmp_path / "my 100% [own].fasta").write_text(">VHH1\nQVQLK\n")
    os.link(tmp_path / "job.msequip.psms.tsv", tmp_path / "alias")
    before = contents(tmp_path)
    monkeypatch.chdir(tmp_path)
    for name in [*(path.name for path in before), "other.MSEQUIP.psms.tsv", "."]:
        assert_refused(export(prefix, "fasta", name), name, "--out")
    assert contents(tmp_path) == before
    for _ in range(2):
        assert export(prefix, "flashlfq", "job.msequip.flashlfq.tsv").exit_code == 0


@pytest.mark.parametrize("failing", ["os.fsync", "os.replace"])
def test_a_full_disk_leaves_the_earlier_export_whole(tmp_path, monkeypatch, failing):
    def no_space(*_):
        raise OSError(28, "No space left on device")

    out = exported(tmp_path, "flashlfq")
    before = contents(tmp_path)
    monkeypatch.setattr(failing, no_space)
    assert_refused(export(tmp_path / "job", "flashlfq", out, "--qvalue", "1"), "No space left")
    assert contents(tmp_path) == before


def test_a_new_process_opens_no_connection_and_writes_the_same_bytes(tmp_path):
    """Vocabularies are loaded once in a process, so only a new one shows where they come from."""
    script = """if True:
        import os, sys
        network = ("urllib.Request", "socket.getaddrinfo", "socket.connect")
        sys.addaudithook(lambda event, _: event in network and os._exit(3))
        from msequip_plugin.cli import main
        for name in ("flashlfq", "mzid"):
            main(["export", sys.argv[1], "--format", name, "--out", name], standalone_mode=False)
    """
    command = [sys.executable, "-c", script, stored(tmp_path)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    for name in ("flashlfq", "mzid"):
        assert (tmp_path / name).read_bytes() == exported(tmp_path, name).read_bytes()
