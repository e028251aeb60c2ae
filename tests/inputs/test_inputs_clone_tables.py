"""`msequip repertoire`: each tool's columns and counts, and the table beside the FASTA."""

import logging
from itertools import accumulate, pairwise

import pandas as pd
import pytest
from click.testing import CliRunner
from test_inputs_repertoires import (
    KAPPA,
    MIXCR,
    PIECES,
    SIBLING,
    VHH,
    amplicon,
    fastq,
    gene,
    merged,
    other_strand,
    table,
    write,
)

from msequip_plugin import cli
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.sequencing import origins
from msequip_plugin.inputs.sequencing.domains import Dropped

LAMBDA = (
    "QSALTQPASVSGSPGQSITISCTGTSSDVGGYNYVSWYQQHPGKAPKLMIYDVSNRPSGVSNRFSGSKSGNTASLTISGLQAEDEADYYC"
    "SSYTSSSTLVFGGGTKLTVL"
)


@pytest.mark.parametrize("values", ["104,98", "104,101", "104,101,250", "104,1000"])
@pytest.mark.parametrize(
    "content",
    [
        f">a|CONSCOUNT={{}}\n{VHH}\n",
        f">a|PRCONS=IGHG,VH1|CONSCOUNT=900,800|DUPCOUNT={{}} more\n{VHH}\n",
        f">a|COUNT={{}}|PRIMER=x\n{VHH}\n",
        f">a;consensus_count={{}};\n{VHH}\n",
        table(("SEQUENCE_INPUT", "CONSCOUNT"), (gene(VHH), "{}")),
    ],
    ids=["mates", "collapsed twice", "any field", "renamed", "table"],
)
def test_of_prestos_several_counts_the_first_is_used(tmp_path, caplog, content, values):
    caplog.set_level("INFO")
    assert merged(tmp_path, content.format(values)) == ({VHH: 104}, {})
    assert "the first is used" in caplog.text


@pytest.mark.parametrize("node", ["OfGermline", "OfMrca", "OfParent"])
def test_another_nodes_sequence_is_never_the_clone(tmp_path, node):
    titles = (f"nSeqVDJRegion{node}", "aaSeqVDJRegion")
    content = table(titles, (gene(SIBLING), VHH), (gene(SIBLING), "region_not_covered"))
    assert merged(tmp_path, content) == ({VHH: 1}, {Dropped.NO_DOMAIN: 1})
    with pytest.raises(InputError, match="germlines and ancestors do not count"):
        merged(tmp_path, table(("treeId", titles[0]), (1, gene(SIBLING))))


@pytest.mark.parametrize(
    "title", ["nSeqVDJTranscript", "nSeq{CDR1Begin:FR4End}", "nSeqCDR1_TO_FR4"]
)
def test_any_unbroken_feature_of_mixcr_is_read(tmp_path, title):
    assert merged(tmp_path, table([title], [gene(VHH)])) == ({VHH: 1}, {})


def test_inferred_ancestors_are_dropped(tmp_path):
    rows = [("true", 5, gene(VHH)), ("false", "", gene(SIBLING))]
    content = table(("isObserved", "readCount", "nSeqVDJRegion"), *rows)
    assert merged(tmp_path, content) == ({VHH: 5}, {Dropped.INFERRED: 1})


@pytest.mark.parametrize(("kind", "spell"), [("aaSeqImputed", str), ("nSeqImputed", gene)])
def test_the_germline_may_complete_only_the_outer_frameworks(tmp_path, caplog, kind, spell):
    def imputed(*regions):
        return [
            spell(p).lower() if n in regions else spell(p)
            for n, p in zip(MIXCR, PIECES, strict=True)
        ]

    rows = [imputed("FR1", "FR4"), imputed("CDR2"), imputed(*MIXCR[:4]), imputed(*MIXCR[:5], "FR4")]
    reads, dropped = merged(tmp_path, table([kind + region for region in MIXCR], *rows))
    assert (reads, sum(dropped.values())) == ({VHH: 1}, 3)
    assert "1 rows have germline residues" in caplog.text


def test_the_size_of_a_lineage_is_not_a_members_count(tmp_path):
    titles = ("sequence_id", "clone_id", "clone_count", "clone_size", "sequence", "duplicate_count")
    content = table(titles, ("a", 1, 900, 900, gene(VHH), 7), ("b", 1, 900, 900, gene(SIBLING), ""))
    assert merged(tmp_path, content) == ({VHH: 7, SIBLING: 1}, {})


@pytest.mark.parametrize(
    ("title", "bad"), [("IN_FRAME", "F"), ("STOP", "T"), ("v_frameshift", "T")]
)
def test_change_os_and_airrs_other_flags_are_believed(tmp_path, title, bad):
    content = table(("SEQUENCE_IMGT", title), (gene(VHH), ""), (gene(SIBLING), bad))
    assert merged(tmp_path, content) == ({VHH: 1}, {Dropped.UNPRODUCTIVE: 1})


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(logging.getLogger("msequip_plugin"), "handlers", [logging.NullHandler()])
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(
        cli.main, ["repertoire", *words], catch_exceptions=False
    )


def rows_of(path):
    return pd.read_csv(path, sep="\t", dtype=str, na_filter=False).to_numpy().tolist()


@pytest.mark.parametrize("packed", ["", ".gz"])
def test_the_table_leads_from_each_clone_to_its_cells(tmp_path, run, packed):
    write(
        tmp_path / "a.tsv",
        table(
            ("sequence_id", "cell_id", "sequence", "sequence_aa", "duplicate_count"),
            ("007", "NA", other_strand(f"GG{gene(VHH)}A"), "", 4),
            ("=b", "cell2", gene(VHH, 1), "", 5),
            ("c", "NA", "", KAPPA, 3),
            ("d", "cell2", gene(LAMBDA), "", 2),
            ("rare", "cell3", gene(SIBLING), "", 1),
        ),
    )
    result = run("a.tsv", "--out", f"out.fasta{packed}", "--min-reads", "2")
    assert f"out.msequip.clones.tsv{packed}" in result.output
    assert rows_of(f"out.msequip.clones.tsv{packed}") == [
        ["clone_1", "heavy", "5", "'=b", "cell2", "a.tsv", gene(VHH, 1)],
        ["clone_1", "heavy", "4", "007", "NA", "a.tsv", gene(VHH)],
        ["clone_2", "kappa", "3", "c", "NA", "a.tsv", ""],
        ["clone_3", "lambda", "2", "d", "cell2", "a.tsv", gene(LAMBDA)],
    ]


CELL_RANGER = ("fwr1", "cdr1", "fwr2", "cdr2", "fwr3", "cdr3", "fwr4")
BOUNDS = [0, *accumulate(map(len, PIECES))]


@pytest.mark.parametrize(
    "content",
    [
        f">a|CELL=c|DUPCOUNT=1\n{gene(VHH)}\n",
        table(("SEQUENCE_ID", "CELL", "SEQUENCE_INPUT"), ("a", "c", gene(VHH))),
        table(("cloneId", "tagValueCELL", "nSeqVDJRegion"), ("a", "c", gene(VHH))),
        table(
            ("barcode", "contig_id", *CELL_RANGER, *(f"{one}_nt" for one in CELL_RANGER)),
            (
                "c",
                "a",
                *PIECES,
                *(gene(VHH)[3 * start : 3 * end] for start, end in pairwise(BOUNDS)),
            ),
            delimiter=",",
        ),
    ],
    ids=["pRESTO", "Change-O", "MiXCR", "Cell Ranger"],
)
def test_each_tools_names_for_a_sequence_and_a_cell(tmp_path, run, content):
    write(tmp_path / "in", content)
    run("in", "--out", "out.fasta")
    assert rows_of("out.msequip.clones.tsv") == [
        ["clone_1", "heavy", "1", "a", "c", "in", gene(VHH)]
    ]


def test_raw_reads_are_added_up_by_their_dna_with_few_in_memory(tmp_path, run, monkeypatch):
    monkeypatch.setattr(origins, "_HELD_IN_MEMORY", 2)
    write(tmp_path / "in", fastq(*[gene(VHH), other_strand(gene(VHH)), gene(VHH, 1)] * 3))
    run("in", "--out", "out.fasta")
    assert [row[2:] for row in rows_of("out.msequip.clones.tsv")] == [
        ["6", "", "", "in", gene(VHH)],
        ["3", "", "", "in", gene(VHH, 1)],
    ]


def test_the_table_never_replaces_an_input(tmp_path, run):
    earlier = write(tmp_path / "out.msequip.clones.tsv", fastq(amplicon(VHH)))
    assert "one of the inputs" in run(earlier.name, "--out", "out.fasta").output
    assert earlier.read_text() == fastq(amplicon(VHH))
