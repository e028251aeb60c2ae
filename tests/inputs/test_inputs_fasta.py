"""FASTA files, tidy and untidy."""

import numpy as np
import pytest
from input_samples import write

from msequip_plugin.errors import InputError
from msequip_plugin.inputs import text
from msequip_plugin.inputs.fasta import read_fasta


def read(tmp_path, content, **options):
    return read_fasta(write(tmp_path / "a.fasta", content), **options)


def entries(proteins):
    return [(name, proteins.sequence(i)) for i, name in enumerate(proteins.names)]


@pytest.mark.parametrize(
    "content",
    [
        ">a one\nQVQLVE\nSGGG\n>b\nEFVAAK\n",
        "\ufeff>a\r\nqvqlve\r\n\r\nsggg\r\n>b\r\nEFVAAK",
        "; made by hand\n\n  > a\tone\nQVQ-LVE..SGGG*\n;note\n>b\n  1 EFV AAK 6\n\n",
    ],
)
@pytest.mark.parametrize("block", [5, 1 << 20])
def test_layout_does_not_matter(tmp_path, monkeypatch, content, block):
    monkeypatch.setattr(text, "_BLOCK", block)
    assert entries(read(tmp_path, content)) == [("a", "QVQLVESGGG"), ("b", "EFVAAK")]


def test_odd_residues_stay_and_are_counted(tmp_path, caplog):
    assert entries(read(tmp_path, ">a\nQVX*XKU*\n>empty\n")) == [("a", "QVX*XKU")]
    assert "1 U, 2 X, 1 *" in caplog.text
    assert "1 headers with no sequence" in caplog.text


def test_repeated_names_are_merged_or_made_distinct(tmp_path, caplog):
    proteins = read(tmp_path, ">a reads=2\nEFK\n>a\nWFK\n>a#2\nYFK\n>a reads=3\nEFK\n")
    assert entries(proteins) == [("a", "EFK"), ("a#3", "WFK"), ("a#2", "YFK")]
    assert proteins.reads[0] == 5
    assert "merged 1" in caplog.text


def test_read_counts(tmp_path):
    headers = ["a reads=12", "b;size=7;", "c|COUNT=1,200|x", "d", "e genomesize=5"]
    proteins = read(tmp_path, "".join(f">{header}\nEFK\n" for header in headers))
    np.testing.assert_array_equal(proteins.reads, [12, 7, 1200, np.nan, np.nan])


def test_decoys_by_given_and_usual_tags(tmp_path):
    decoys = ["DECOY_a", "rev_sp|P1|A", "REV__a", "XXX_a", "sp|P1_REVERSED|A", "Rnd1psu|a", "no_a"]
    targets = ["sp|P04618|REV_HV1H2", "REV_HV1H2", "Rnd3", "Rnd2_clone7", "reverse", "nano_a"]
    proteins = read(tmp_path, "".join(f">{n}\nEFK\n" for n in decoys + targets), decoy_tag="no_")
    assert proteins.is_decoy.tolist() == [True] * len(decoys) + [False] * len(targets)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (">a\n" + "ACGTTGCA" * 9, "nucleotide"),
        ("@read\nACGT\n+\nIIII\n", "FASTQ"),
        ("name\tsequence\na\tEFK\n", "not FASTA"),
        (">a\nEFK>b\nWFK\n", "holds '>'"),
        ("", "no sequences"),
    ],
)
def test_refusals(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)
