"""The names of proteins and runs, as engines write them; and what messages say of many."""

import logging

import pytest
from input_samples import (
    MSGF_HITS,
    PEPTIDES,
    crux,
    crux_row,
    mass,
    mgf,
    mzid,
    pepxml,
    pin_row,
    table,
    tandem,
    tandem_group,
    write,
)
from searches import TRYPSIN, digested

from msequip_plugin.errors import InputError
from msequip_plugin.inputs import spectra
from msequip_plugin.inputs.database.stored_fasta import names_with_commas
from msequip_plugin.inputs.psms.hits import hits_from_psms, read_hits, to_psms
from msequip_plugin.inputs.spectra.linking import load_runs
from msequip_plugin.inputs.spectra.pairing import Pairing
from msequip_plugin.runtime.tasks import working

A, B, PLAIN = "a|V=V1*01,V1*02", "b|V=V1*01,V1*02,V1*03", "c"
LISTS = [(A,), (f"DECOY_{A}",), (A, B, PLAIN), (f"DECOY_{B}", f"DECOY_{A}"), (f"DECOY_{A}", PLAIN)]
ARE_DECOYS = [False, True, False, True, False]


def comet(title, peptides=PEPTIDES, lists=None):
    rows = [
        {
            "scan": scan,
            "charge": 2,
            "exp_neutral_mass": mass(one),
            "calc_neutral_mass": mass(one),
            "e-value": 0.01,
            "xcorr": 2.0,
            "modified_peptide": f"K.{one}.A",
            "protein": ",".join(names),
            "protein_count": len(names),
        }
        for scan, (one, names) in enumerate(zip(peptides, lists or [("P",)] * 99, strict=False), 1)
    ]
    return f"CometVersion 2019.01 rev. 5\t{title}\t01/02/2026, 01:36:13 AM\tdb.fasta\n{table(rows)}"


def crux_lists(cells):
    return table([crux_row("DNAK", **{"protein id": cell, "target/decoy": None}) for cell in cells])


LISTED = {
    "Comet": comet("run", lists=LISTS),
    "Crux's Comet": crux_lists(",".join(names) for names in LISTS),
    "Tide": crux_lists(",".join(f"{name}(7)" for name in names) for names in LISTS),
    "PIN": table([pin_row("run_7_2_1", "DNAK", "DNAK", proteins="\t".join(one)) for one in LISTS]),
}


@pytest.mark.parametrize("content", LISTED.values(), ids=LISTED)
def test_the_fasta_says_which_commas_are_within_names(tmp_path, content):
    fasta = write(tmp_path / "db.fasta", "".join(f">{one} x, y\nDNAK\n" for one in (A, B, PLAIN)))
    known = names_with_commas(fasta, tmp_path)
    hits = read_hits([write(tmp_path / "psms", content)], names_with_commas=known)
    assert hits.table["proteins"].tolist() == LISTS
    assert hits.table["is_decoy"].tolist() == ARE_DECOYS
    assert hits.decoy_tag == "DECOY_"


@pytest.mark.parametrize("engine", ["Comet", "Tide"])
def test_decoys_are_found_without_the_fasta_where_the_file_counts_its_names(tmp_path, engine):
    hits = read_hits([write(tmp_path / "psms", LISTED[engine])])
    assert hits.table["is_decoy"].tolist() == ARE_DECOYS


def test_an_unusual_tag_after_a_name_with_a_comma(tmp_path):
    path = write(tmp_path / "psms", crux_lists([A, f"{A}_bogus"]))
    hits = read_hits([path], decoy_pattern="_bogus$", names_with_commas={A, f"{A}_bogus"})
    assert hits.table["is_decoy"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("my%20run.mgf", "my run"),
        ("file:///C:/my%20data/My%20Run.mzML", "my run"),
        ("C:%5Cdata%5Ccaf%C3%A9%231.mgf", "cafe\u0301#1"),
        ("50%25.mgf", "50%"),
        ("a%20b.mgf", "a%20b"),
    ],
)
def test_a_run_named_in_a_uri(tmp_path, caplog, written, name):
    path = write(tmp_path / f"{name}.mgf", mgf())
    write(tmp_path / "a b.mgf", "never opened")
    hits = read_hits([write(tmp_path / "psms", crux(run=written))])
    assert load_runs(hits, tmp_path).paths == load_runs(hits, path).paths == (path,)
    assert not caplog.text


@pytest.mark.parametrize(("base", "run"), [("/data/sample.1", "sample.1"), ("/data/run-C", "run")])
def test_comets_pepxml_under_another_output_name(tmp_path, base, run):
    text = pepxml([("DNAK", "", "A")]).replace("Crux", "Comet").replace('"NA"', f'"{base}"')
    assert read_hits([write(tmp_path / "psms", text)]).table["run"].tolist() == [run]


@pytest.fixture
def opened(monkeypatch):
    """The names of the spectrum files that are read."""
    names, read = [], spectra.read_spectra
    monkeypatch.setattr(spectra, "read_spectra", lambda path: names.append(path.name) or read(path))
    return names


def study(folder, count, title="r{:02}", name="r{:02}.txt", are_equal=False):
    paths = []
    for run in range(count):
        peptides = PEPTIDES if are_equal else digested(TRYPSIN, 6, seed=run)
        write(folder / f"r{run:02}.mgf", mgf(peptides))
        paths.append(write(folder / name.format(run), comet(title.format(run), peptides)))
    return paths


@pytest.mark.parametrize(
    ("title", "name"),
    [("D:\\data\\r{:02}", "search{}.txt"), ("out", "r{:02}.txt"), ("", "r{:02}.comet.target.txt")],
    ids=["first line", "file name", "Crux's file name"],
)
def test_a_comet_table_opens_only_its_own_run(tmp_path, opened, title, name):
    hits = read_hits(study(tmp_path, 12, title, name, are_equal=True))
    write(tmp_path / "wash.mgf", "")
    linked = load_runs(hits, tmp_path)
    assert linked.spectrum.tolist() == list(range(72))
    assert sorted(opened) == [f"r{run:02}.mgf" for run in range(12)]
    assert load_runs(hits_from_psms(to_psms(hits)), None).spectrum.tolist() == list(range(72))


def test_runs_that_nothing_names_are_read_once_and_linked_twice(
    tmp_path, opened, monkeypatch, caplog
):
    hits = read_hits(study(tmp_path, 12, "out", "search{}.txt"))
    write(tmp_path / "wash.mgf", "")
    linked_runs, link = [], Pairing.link
    monkeypatch.setattr(Pairing, "link", lambda *own: linked_runs.append(1) or link(*own))
    with working(1, None, tmp_path / "cache"):
        assert load_runs(hits, tmp_path).spectrum.tolist() == list(range(72))
    assert len(opened) == len(set(opened)) == 13
    assert len(linked_runs) < 3 * 12
    assert "wash.mgf is empty" in caplog.text


def test_a_table_that_is_named_after_another_run(tmp_path):
    write(tmp_path / "a.mgf", mgf(PEPTIDES[::-1]))
    write(tmp_path / "b.mgf", mgf())
    hits = read_hits([write(tmp_path / "a.txt", comet("a"))])
    assert load_runs(hits, tmp_path).runs.names == ("b",)


def test_an_error_names_the_table_at_fault(tmp_path):
    hits = read_hits(study(tmp_path, 12))
    (tmp_path / "r07.mgf").unlink()
    with pytest.raises(InputError, match=r"r07\.txt .* 'r07'.* none of .* and 7 more") as caught:
        load_runs(hits, tmp_path)
    assert str(caught.value).count(".txt") == 1


@pytest.mark.parametrize("threads", [1, 2])
def test_the_log_does_not_grow_with_the_runs(tmp_path, caplog, threads):
    def lines(count):
        (folder := tmp_path / str(count)).mkdir()
        caplog.clear()
        with (
            caplog.at_level(logging.INFO, "msequip_plugin"),
            working(threads, None, folder / "cache"),
        ):
            load_runs(read_hits(study(folder, count)), folder)
        return [record.getMessage() for record in caplog.records]

    few, many = lines(8), lines(30)
    assert len(few) == len(many)
    assert any("and 25 more: 6 spectra have no retention time" in line for line in many)
    assert max(line.count(str(tmp_path)) for line in many) <= 5


@pytest.mark.parametrize(
    ("above", "line"),
    [("", 4), ("\n\n", 6), ("<!--" + "x\n" * 400_000 + "-->", 400_004)],
    ids="abc",
)
@pytest.mark.parametrize(
    ("spoilt", "cause"),
    [
        ('<Person name="Ren&eacute;"/>', "'eacute'"),
        ("<Note>5 &micro;l</Note>", "'micro'"),
        ("<Note>a & b;</Note>", "not well-formed"),
    ],
)
def test_faulty_xml_is_reported_with_its_cause_and_line(tmp_path, above, line, spoilt, cause):
    text = mzid(MSGF_HITS).replace(
        "<SequenceCollection>", f"{above.strip()}{spoilt}<SequenceCollection>"
    )
    with pytest.raises(InputError, match=rf"line {line}\b") as caught:
        read_hits([write(tmp_path / "run.mzid", above * above.isspace() + text)])
    assert cause in str(caught.value)


def test_xtandem_without_proteins(tmp_path):
    bare = '<group id="3" mh="1203.5" z="2" expect="1e-5" type="model"></group>'
    with pytest.raises(InputError, match=r'its 2 matches.*"output, proteins" set to yes'):
        read_hits([write(tmp_path / "run.t.xml", tandem([bare, bare]))])


def test_point_mutants_are_marked_unless_a_protein_has_the_sequence(tmp_path, caplog):
    def mutant(number, *others):
        change = 'type="G" at="13" modified="14.01565" pm="A"'
        group = tandem_group(number, [("DNAWHYK", [change], "A"), *others])
        return group.replace("DNAWHYK", "DNGWHYK", 1)

    path = write(tmp_path / "run.t.xml", tandem([mutant(1), mutant(2, ("DNAWHYK", [], "B"))]))
    with caplog.at_level(logging.INFO, "msequip_plugin"):
        hits = read_hits([path])
    assert hits.table["peptidoform"].tolist() == ["DNAWHYK"] * 2
    assert hits.table["is_mutant"].tolist() == [True, False]
    assert hits_from_psms(to_psms(hits)).table["is_mutant"].tolist() == [True, False]
    assert "1 hits are point mutants" in caplog.text


def test_substitutions_in_other_formats_are_point_mutants(tmp_path):
    change = '<SubstitutionModification location="3" originalResidue="G" replacementResidue="A"/>'
    text = mzid(MSGF_HITS).replace(
        "DNAWHYK</PeptideSequence>", f"DNGWHYK</PeptideSequence>{change}"
    )
    assert read_hits([write(tmp_path / "a", text)]).table["is_mutant"].tolist() == [0, 0, 1]
    info = (
        '<modification_info><aminoacid_substitution position="3" orig_aa="G"/></modification_info>'
    )
    text = pepxml([("DNAK", info, "A"), ("DANK", "", "A")])
    assert read_hits([write(tmp_path / "b", text)]).table["is_mutant"].tolist() == [1, 0]
