"""The parts around the model of the sample: chains, lineages, kinds, changes and proteases."""

import numpy as np
import pytest
from builders import KAPPA, LAMBDA, VHH, proteins_of
from hypothesis import given
from hypothesis import strategies as st

from msequip_plugin.candidates.index import build_index
from msequip_plugin.chemistry.masses import RESIDUES
from msequip_plugin.chemistry.peptides import CODES
from msequip_plugin.repertoire.alignment import GAP, aligned
from msequip_plugin.repertoire.changes import Change, applied
from msequip_plugin.repertoire.clones import ANTIBODY, CLONAL, ORDINARY, find_clones
from msequip_plugin.repertoire.proteases import proteases
from msequip_plugin.repertoire.regions import Regions
from msequip_plugin.results.support import as_ranges, supported_qvalues
from msequip_plugin.validation.experiment import SPACE
from msequip_plugin.validation.repertoire import simulate_repertoire


def codes(sequence):
    return CODES[np.frombuffer(sequence.encode(), np.uint8)]


def clones_of(sequences, reads=None):
    proteins = proteins_of(sequences)
    index = build_index(proteins, SPACE, SPACE.alphabet)
    return find_clones(index, Regions(proteins), np.arange(len(index.digest.key)), reads)


def random_protein(rng, length=120):
    return "".join(rng.choice(list(RESIDUES), length))


def mutant(sequence, *positions):
    letters = list(sequence)
    for at in positions:
        letters[at] = "G" if letters[at] == "A" else "A"
    return "".join(letters)


def test_antibodies_share_a_lineage_by_cdr3_length_identity_and_framework():
    loop = "AADRGSYYPPTEYDY"
    other_gene = VHH.replace("YYADSVKGRFTISRDNAKNTVYLQMNSLKPE", "NHNPSLRSRVSMTIDTSRKQFSLHVTSVTAA")
    found = clones_of(
        [
            VHH.format(loop),
            "MA" + VHH.format("AAERGTYYPPSEYDY").replace("GRTFSS", "GSIFNN"),  # 80% of CDR3.
            VHH.format("AAERGTYWPPSEYDY"),  # 73%.
            VHH.format(loop + "Y"),
            other_gene.format(loop),
            VHH.format("NVKGLW"),
        ]
    )
    assert found.lineage.tolist() == [0, 0, 1, 2, 3, 4]
    assert found.sequences.cdr3[:2].tolist() == [[96, 111], [98, 113]]


def test_light_chains_share_a_lineage_only_with_the_same_cdr3():
    loop = "QQSYSTPLT"
    sequences = [KAPPA.format(loop), mutant(KAPPA.format(loop), 30), KAPPA.format("QQSYSTPWT")]
    found = clones_of([*sequences, LAMBDA.format(loop), VHH.format(loop)])
    assert found.chain.tolist() == ["kappa"] * 3 + ["lambda", "heavy"]
    assert found.lineage.tolist() == [0, 0, 1, 2, 3]
    start, stop = found.sequences.cdr3[0]
    assert sequences[0][start:stop] == loop


def test_known_flanks_place_cdr3_as_an_alignment_does(rng):
    proteins = proteins_of(simulate_repertoire(400, rng, per_lineage=5))
    quick, slow = Regions(proteins), Regions(proteins)
    found = [quick.cdr3(one) for one in range(400)]
    assert len(quick._domains) < 200
    assert found == [(own := slow.domain(one)) and (own.chain, own.cdrs[2]) for one in range(400)]


def test_other_sequences_share_a_lineage_by_similarity(rng):
    first, second = random_protein(rng), random_protein(rng)
    near = mutant(first, *range(0, 96, 12))
    found = clones_of([first, near, second, first[:20] + second[::-1]])
    assert found.lineage.tolist() == [0, 0, 1, 2]
    assert found.chain.tolist() == [None] * 4


def test_equal_sequences_are_one_clone_with_all_their_reads():
    first, second = VHH.format("AADRGSY"), VHH.format("NVKGLW")
    found = clones_of([first, second, mutant(second, 30), second], np.array([5.0, 3, 1, 4]))
    assert [found.proteins(clone).tolist() for clone in range(len(found))] == [[1, 3], [0], [2]]
    assert found.reads.tolist() == [7, 5, 1]
    assert found.nearest.tolist() == [0, 1, 0]
    assert found.differences.position.tolist() == [30]


def test_point_variants_do_not_make_a_family_clonal_and_accumulated_changes_do(rng):
    proteins, antibody = [random_protein(rng) for _ in range(3)], VHH.format("AADRGSY")
    variants = [mutant(one, at) for one in proteins for at in range(0, 120, 4)]
    assert clones_of([*variants, *proteins, antibody]).kind.tolist() == [ORDINARY] * 93 + [ANTIBODY]
    evolved = [mutant(one, at, at + 50) for one in proteins for at in range(5)]
    assert set(clones_of([*evolved, *proteins]).kind) == {CLONAL}


def test_an_alignment_puts_one_gap_where_it_fits():
    sequences = ["ACDEFGHIK", "ACDQFGHIK", "ACDGHIK", "ACDEWWFGHIK"]
    offsets = np.cumsum([0, *map(len, sequences)])
    rows = aligned(codes("".join(sequences)), offsets, 0, np.arange(1, 4))
    spelled = ["".join("-" if code == GAP else RESIDUES[code] for code in row) for row in rows]
    assert spelled == ["ACDQFGHIK", "ACD--GHIK", "ACD-FGHIK"]


def test_changes_of_any_length_keep_the_listed_positions():
    changes = (Change(1, 1, "GG"), Change(3, 2, "Q"), Change(6, 2, "IH"))
    assert applied("ANCGAEHIK", changes) == "AGGCQEIHK"
    assert applied("ANCGAEHIK", changes, 2, 6) == "CQE"


@pytest.mark.parametrize(
    ("name", "cut", "uncut"),
    [
        ("trypsin", "KA", "KP"),
        ("chymotrypsin", "YS", "AS"),
        ("asp-n", "AD", "DA"),
        ("pepsin", "LW", "PG"),
    ],
)
def test_fitted_proteases_cut_where_they_are_known_to(name, cut, uncut):
    chance = np.exp(proteases()[name].log_cut)
    assert chance[tuple(codes(cut))] > 0.5 > 0.1 > chance[tuple(codes(uncut))]


def test_the_peptides_that_span_a_residue_against_a_list_of_them(rng):
    residues, protease = codes(VHH.format("AADRGSY")), proteases()["trypsin"]
    is_marked = rng.random(len(residues) - 6) < 0.05
    start, length, _ = protease.peptides(residues)
    logs = protease.log_yields(residues, np.array([0, len(residues)]), start, length)
    chance, expected = np.exp(logs + protease.log_by_length[length]), np.zeros(len(residues))
    for first, size, own in zip(start, length, chance / chance.sum(), strict=True):
        expected[first : first + size] += own * is_marked[first : first + size - 6].any()
    assert protease.spanning(residues, is_marked, 7) == pytest.approx(expected, abs=1e-5)


@given(st.lists(st.booleans(), max_size=30))
def test_ranges_name_exactly_the_marked_residues(marks):
    spans = [
        map(int, span.split("-"))
        for span in (as_ranges(np.array(marks, bool)) or "").split(";")
        if span
    ]
    assert [at for first, last in spans for at in range(first - 1, last)] == np.flatnonzero(
        marks
    ).tolist()


def test_a_row_with_no_peptide_is_never_accepted():
    found = supported_qvalues([0.999, 0.99, 0.97, np.nan], [0, 2, 1, 0])
    assert found == pytest.approx([1, 0.01, 0.02, np.nan], nan_ok=True)
