"""Other rescorers' results, and joining them to our spectra."""

import pandas as pd
import psm_utils.io
import pytest
from input_samples import PERCOLATOR_XML, pin_row, table, write
from psm_utils import PSM, PSMList

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.psms.joining import join_results
from msequip_plugin.inputs.psms.rescored import read_results, with_static_of

OXIDISED = "DNM[Oxidation]K"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "PSMId\tfilename\tscore\tq-value\tposterior_error_prob\tpeptide\tproteinIds\n"
            "target_0_12_3_1\trun.mgf\t1.5\t0.01\t0.02\tK.DNM[15.99]K.A\tA\tB\n",
            ["run", "12", "", 3, OXIDISED, False, 1.5, 0.01, 0.02],
        ),
        (
            "PSMId\tscore\tq-value\tposterior_error_prob\tpeptide\tproteinIds\trt\n"
            "A2_12_3_1\t1.5\t0.01\t0.02\t-.DNM[16]K.-\tREV__A\tREV__B\tnan\n",
            ["A2", "12", "", 3, OXIDISED, True, 1.5, 0.01, 0.02],
        ),
        (
            "file_idx\tscan\tcharge\tpercolator score\tpercolator q-value\tpercolator PEP\t"
            "sequence\tprotein id\n1\t12\t3\t1.5\t0.01\t0.02\tDNM[15.99]K\tA,decoy_B\n",
            ["#1", "12", "", 3, OXIDISED, False, 1.5, 0.01, 0.02],
        ),
        (
            "index\tspectrum_id\tpeptide\tis_target\trun\tcharge\tmokapot score\tmokapot q-value\t"
            "mokapot PEP\tprotein_list\n"
            f"5\t12\t{OXIDISED}\tFalse\trun\t3\t1.5\t0.01\t0.02\t['A']\n",
            ["run", "12", "", 3, OXIDISED, True, 1.5, 0.01, 0.02],
        ),
        (
            "SpecId\tLabel\tScanNr\tPeptide\tmokapot score\tmokapot q-value\tmokapot PEP\t"
            "Proteins\n"
            'target_0_12_3_1\tTrue\t12\tK.DNM[15.99]K.A\t1.5\t0.01\t0.02\t"A\tB"\n',
            ["#0", "12", "", 3, OXIDISED, False, 1.5, 0.01, 0.02],
        ),
        (PERCOLATOR_XML, ["run", "12", "index=3", 3, "[TMT6plex]-DNAWHYK", True, -0.5, 0.2, 0.9]),
    ],
    ids=["percolator", "column after proteins", "crux", "mokapot", "mokapot from PIN", "xml"],
)
def test_formats(tmp_path, content, expected):
    assert read_results([write(tmp_path / "a", content)]).to_numpy().tolist() == [expected]


def test_ms2rescore_tables(tmp_path):
    figures = {"score": 1.5, "qvalue": 0.01, "pep": 0.02, "is_decoy": False}
    psm = PSM(
        peptidoform="DNM[U:Oxidation]K/3",
        spectrum_id="scan=12",
        run="run",
        protein_list=["A", "B"],
        rescoring_features={"dM": 1, "dm": 2, "score": 9},
        **figures,
    )
    psm_utils.io.write_file(PSMList(psm_list=[psm]), tmp_path / "a.psms.tsv", filetype="tsv")
    assert read_results([tmp_path / "a.psms.tsv"]).to_dict("records") == [
        {
            "run": "run",
            "spectrum_id": "scan=12",
            "native_id": "",
            "charge": 3,
            "peptidoform": OXIDISED,
        }
        | figures
    ]


def test_percolators_input_is_not_a_result(tmp_path):
    with pytest.raises(InputError, match="input, not its output"):
        read_results([write(tmp_path / "a", table([pin_row("x", "DNAK", "DNAK")]))])


def test_static_modifications_are_put_back_only_if_absent_throughout():
    ours = ["AC[Carbamidomethyl]K", OXIDISED, "DNMK", ""]
    assert with_static_of(["CMK"], ours) == ["C[Carbamidomethyl]MK"]
    theirs = ["CK", "C[Carbamidomethyl]K"]
    assert with_static_of(theirs, ours) == theirs


SPECTRA = pd.DataFrame(
    [
        (run, f"title {run}{scan}", scan, 2)
        for run, scan in zip("aaaabbbb", [1, 2, 3, 4, 1, 2, 3, 9], strict=True)
    ],
    columns=["run", "spectrum_id", "scan", "charge"],
    index=range(10, 18),
)


def results(run, identifiers, charge=2):
    return pd.DataFrame(
        {"run": run, "spectrum_id": identifiers, "charge": charge, "is_decoy": False}
    )


@pytest.mark.parametrize(
    ("run", "identifiers", "expected"),
    [
        (["b", "a"], ["1", "1"], [4, 0]),
        ("b", ["title b9", "title b2 RTINSECONDS=3"], [7, 5]),
        ("b", ["index=3", "index=0"], [7, 4]),
        ("b.msgfplus", ["scan=9", "scan=2"], [7, 5]),
        ("b", ["1", "2", "4"], [4, 5, -1]),
        (["a", "c"], ["1", "1"], [0, -1]),
        ("#0", ["9", "9", "1"], [7, 7, 4]),
    ],
)
def test_joins(run, identifiers, expected):
    assert join_results(results(run, identifiers), SPECTRA).tolist() == expected


@pytest.mark.parametrize(
    ("theirs", "cause"),
    [
        (results("", ["1", "2"]), "do not name their runs"),
        (results("a", ["70", "80"]), "do not belong"),
        (results("a", ["1", "2", "3", "4"], charge=3), "do not belong"),
        (results("c", ["1", "2"]), "are of the runs c"),
    ],
)
def test_results_that_cannot_be_placed_are_refused(theirs, cause):
    with pytest.raises(InputError, match=cause):
        join_results(theirs, SPECTRA)
