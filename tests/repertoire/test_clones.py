"""The parts of clone inference, each against a plain calculation."""

from itertools import combinations

import numpy as np
import pytest
from builders import proteins_of
from hypothesis import given
from hypothesis import strategies as st
from msequip_plugin.repertoire.clone_scores import ABUNDANCES, Repertoire, clone_scores, cover
from msequip_plugin.repertoire.loss import posterior_share
from msequip_plugin.repertoire.presence import _log_help
from msequip_plugin.repertoire.stand_ins import find_stand_ins
from msequip_plugin.repertoire.unlisted import (
    CONVERGENT,
    DIVERGENCES,
    FINDABLE,
    PARENT,
    STRANGER,
    unseen_changes,
)
from scipy import stats

from msequip_plugin.chemistry.masses import RESIDUES
from msequip_plugin.chemistry.peptides import CODES
from msequip_plugin.repertoire.alignment import GAP, aligned
from msequip_plugin.repertoire.amendments import Change, applied
from msequip_plugin.repertoire.lineages import find_lineages
from msequip_plugin.repertoire.proteases import proteases
from msequip_plugin.repertoire.regions import Regions
from msequip_plugin.results.support import as_ranges, supported_qvalues

DETECTION = 0.9 * -np.expm1(-ABUNDANCES)[None, :]
VHH = (
    "QVQLVESGGGLVQAGGSLRLSCAASGRTFSSYAMGWFRQAPGKEREFVAAISWSGGSTYYADSVKGRFTISRDNAKNTVYLQMNSLKPEDTAVYYC"
    "{}WGQGTQVTVSS"
)


def codes(sequence):
    return CODES[np.frombuffer(sequence.encode(), np.uint8)]


def repertoire_of(clones, sighted, start=None, length=None):
    """`clones` list their peptides by number. Each one `sighted` is 90% sure, on a background of 5%."""
    peptide, count = np.concatenate(clones), len(sighted)
    size = peptide.max() + 1
    entry = np.full(size, -1, np.int32)
    entry[sighted] = np.arange(count)
    return Repertoire(
        offsets=np.cumsum([0, *map(len, clones)]),
        peptide=peptide,
        start=np.array(start or [0] * len(peptide), np.int32),
        log_prior=np.full(len(clones), -3.0),
        kind=np.zeros(size, np.uint8),
        length=np.array(length or [7] * size, np.uint8),
        entry=entry,
        covered=np.zeros(size, np.int32),
        owner=np.zeros(size, np.int32),
        detection=DETECTION,
        sighting_offsets=np.arange(count + 1),
        entry_sighting=np.arange(count),
        entry_peptide=np.array(sighted),
        entry_probability=np.full(count, 0.9),
        entry_background=np.full(count, 0.05),
    )


def test_the_likelihood_of_an_unlisted_relative_against_enumeration():
    """One peptide is seen, two are missing, and another clone explains the last."""
    size, start, length = 9, [0, 0, 3, 5], [3, 5, 4, 4]
    repertoire = repertoire_of([[0, 1, 2, 3]], [0], start, length)
    repertoire.covered[3] = 1
    as_is = 1 + DETECTION * (np.array([[0.9 / 0.05], [0], [0], [1]]) - 1)
    changed = 1 - DETECTION * FINDABLE * np.array([[1], [1], [1], [0]])
    own = as_is.prod(axis=0).mean()
    assert clone_scores(repertoire, np.zeros(1, np.int64))[0] == pytest.approx(np.log(own) - 3)
    expected = np.zeros((len(DIVERGENCES), 2))
    for changes in (one for k in range(size + 1) for one in combinations(range(size), k)):
        hit = [any(s <= at < s + n for at in changes) for s, n in zip(start, length, strict=True)]
        ratio = np.where(np.array(hit)[:, None], changed, as_is).prod(axis=0).mean() / own
        odds = (DIVERGENCES / (1 - DIVERGENCES)) ** len(changes)
        expected += np.outer(odds * ratio, [1, {4, 5}.isdisjoint(changes)])
    found = unseen_changes(repertoire, np.array([4.0, 1, 2, 8]), 0, size, np.array([4, 6]))
    assert found[:PARENT] == pytest.approx(expected)
    assert found[STRANGER, 0] == pytest.approx(as_is[0].mean() / own)
    assert found[CONVERGENT, 0] == pytest.approx(max((as_is[0] * as_is[1]).mean(), 1) / own)
    rarity = 1 / np.array([4, 4, 4, 2, 2, 8, 8, 8, 8])
    spans = [[s <= at < s + n for s, n in zip(start, length, strict=True)] for at in range(size)]
    gone = [as_is[~np.array(hit)].prod(axis=0).mean() / own for hit in spans]
    assert found[PARENT, 0] == pytest.approx(np.average(gone, weights=rarity))


def test_a_stand_in_joins_or_replaces_the_chosen_clone_that_it_resembles():
    """Peptide 0 is a variant that clones 0, 2 and 3 have. Clone 2 is clone 1 with it."""
    repertoire = repertoire_of([[0, 1], [2, 3, 4], [0, 2, 3], [0, 5]], [0, 1, 2, 3])
    cover(repertoire, 1, 1)
    before = repertoire.covered.copy()
    found = find_stand_ins(
        repertoire, 0, np.array([0, 1]), np.array([2, 3]), np.log([1, 0.5, 1, 1])
    )
    seen, missing = 1 + DETECTION * (0.9 / 0.05 - 1), 1 - DETECTION
    replacing = 0.5 * (seen**2).mean() / (seen**2 * missing).mean()
    assert list(zip(found.clone, found.replaces, strict=True)) == [(2, -1), (2, 1), (3, -1)]
    assert found.log_odds == pytest.approx([-3, np.log(replacing), np.log(missing.mean()) - 3])
    assert found.log_gain[0] == pytest.approx([np.log(seen.mean()), 0])
    assert (repertoire.covered == before).all()


@pytest.mark.parametrize(("share", "shadows"), [(0.0, 0), (0.1, 0), (0.4, 0), (0.1, 30)])
def test_the_share_of_lost_clones_is_recovered_beside_shadows(rng, share, shadows):
    telltale = np.array([900, 100])
    estimates = [
        posterior_share(
            rng.poisson(share * telltale + shadows * np.array([0.4, 0.6])),
            rng.poisson((1 - share) * telltale),
            shadows=10.0,
            shown=0.6,
        ).unlisted
        for _ in range(20)
    ]
    assert np.mean(estimates) == pytest.approx(share, abs=0.01)


def test_the_share_of_lost_clones_against_quadrature():
    root, shadows = np.meshgrid(np.arange(0.0005, 1, 0.001), np.arange(0.01, 30, 0.02))
    share = root**2
    density = root * stats.beta.pdf(share, 0.5, 4.5) * stats.expon.pdf(shadows, scale=2)
    for count, private, part in ((3, 20.5, 0.4), (2, 6.5, 0.6)):
        density *= stats.poisson.pmf(count, share / (1 - share) * private + shadows * part)
    found = posterior_share(np.array([3, 2]), np.array([20, 6]), 2.0, 0.6)
    assert found.unlisted == pytest.approx(np.average(share, weights=density), rel=0.01)
    lost = share / (1 - share) * 20.5
    of_clones = np.average(lost / (lost + 0.4 * shadows), weights=density)
    assert found.clone_finds == pytest.approx(of_clones, rel=0.01)


def lineages_of(sequences, seen):
    proteins, seen = proteins_of(sequences), np.array(seen)
    regions = Regions(proteins, seen.tolist())
    return find_lineages(proteins, np.arange(len(sequences)), seen, seen, regions)


def test_antibodies_share_a_lineage_by_cdr3_length_identity_and_framework():
    loop = "AADRGSYYPPTEYDY"
    other_gene = VHH.replace("YYADSVKGRFTISRDNAKNTVYLQMNSLKPE", "NHNPSLRSRVSMTIDTSRKQFSLHVTSVTAA")
    found = lineages_of(
        [
            VHH.format(loop),
            "MA" + VHH.format("AAERGTYYPPSEYDY").replace("GRTFSS", "GSIFNN"),  # 80% of CDR3.
            VHH.format("AAERGTYWPPSEYDY"),  # 73%.
            VHH.format(loop + "Y"),
            other_gene.format(loop),
            VHH.format("NVKGLW"),
        ],
        seen=[0, 5],
    )
    assert found.number.tolist() == [0, 0, -1, -1, -1, 1]
    assert found.cdr3_texts()[:2] == [loop, "AAERGTYYPPSEYDY"]


def test_other_sequences_share_a_lineage_by_similarity(rng):
    first, second = ("".join(rng.choice(list(RESIDUES), 120)) for _ in range(2))
    mutant = "".join("W" if at % 12 == 0 else letter for at, letter in enumerate(first))
    found = lineages_of([first, mutant, second, first[:20] + second[::-1]], seen=[0, 2])
    assert found.number.tolist() == [0, 0, 1, -1]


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


@given(st.integers(0, 2**32 - 1))
def test_a_stand_in_adds_less_to_a_sighting_that_the_contender_claims_already(seed):
    """Against the plain product. A claim of -1 marks a peptide that the contender holds."""
    rng = np.random.default_rng(seed)
    claims = rng.choice([-1.0, 0.0, 0.5, 40.0], (4, 5))
    left = rng.uniform(0.01, 1, 5)
    gain = left + rng.exponential(20, (3, 5))
    ratios = (gain + claims[:, None].clip(0)) / (left + claims[:, None].clip(0))
    expected = np.where(claims[:, None] < 0, 1.0, ratios).prod(axis=2)
    assert np.exp(_log_help(claims, np.log(gain), np.log(left))) == pytest.approx(expected)
