from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from builders import noise_spectra, peptides_of, proteins_of

from msequip_plugin.candidates import variants
from msequip_plugin.candidates.edits import EDITS, OTHER_MASS
from msequip_plugin.candidates.index import build_index
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.candidates.variants import find_variants, listed_neighbours
from msequip_plugin.chemistry import ISOTOPE_STEP, RESIDUE_MASSES, RESIDUES
from msequip_plugin.modifications import parse_proforma
from msequip_plugin.validation.experiment import SPACE


@pytest.fixture
def edits_of(rng, monkeypatch):
    """Every variant of a peptide, unscreened, with its kind of edit."""
    monkeypatch.setattr(variants, "_MOST", 9999)

    def find(text, listed=(), isotope=0, space=SPACE):
        peptide = peptides_of([text])
        space = replace(space, isotope_errors=(0, 1) if isotope else (0,))
        built = build_index(proteins_of([*peptide.sequences(), *listed]), space, SPACE.alphabet)
        spectra = noise_spectra(peptide.masses + isotope * ISOTOPE_STEP, rng)
        first = np.zeros(1, np.int64)
        anchor = Candidates(first, peptide, np.zeros(1, bool), first, np.full(1, -np.inf))
        found = find_variants(built, spectra, anchor, first, 20.0)
        kinds = dict(zip(found.peptides.proforma(), np.array(EDITS)[found.edit], strict=True))
        return kinds, found, listed_neighbours(built, spectra, anchor, first)[0]

    return find


def test_each_kind_of_edit_is_derived_from_masses(edits_of):
    kinds, found, _ = edits_of("SNQTIADVM[Oxidation]GAY")
    assert kinds["SNQTLADVM[Oxidation]GAY"] == "isoleucine_leucine"
    assert kinds["NSQTIADVM[Oxidation]GAY"] == "adjacent_swap"
    assert kinds["SQTNIADVM[Oxidation]GAY"] == "local_rearrangement"
    assert kinds["SGGQTIADVM[Oxidation]GAY"] == "isobaric_replacement"
    assert kinds["SNQTIADVM[Oxidation]QY"] == "isobaric_replacement"
    assert kinds["SNQTIGEVM[Oxidation]GAY"] == "isobaric_replacement"
    assert kinds["TNQTIGDVM[Oxidation]GAY"] == "compensating_substitutions"
    assert kinds["SNQTIADVMGAY[Oxidation]"] == "moved_modification"
    anchor = peptides_of(["SNQTIADVM[Oxidation]GAY"]).masses[0]
    assert kinds["SNQTIAEVM[Oxidation]GAY"] == "other_precursor_mass"
    assert (
        (np.abs(found.peptides.masses / anchor - 1) > 10e-6) == (found.edit == OTHER_MASS)
    ).all()
    assert np.bincount(found.edit, found.share)[:6] == pytest.approx(1)


def test_no_substitution_of_one_or_two_residues_is_missed(edits_of):
    sequence = "SDGTVAEHPY"
    masses = {**RESIDUE_MASSES, "C": RESIDUE_MASSES["C"] + 57.021464}
    reach, expected = 10e-6 * peptides_of([sequence]).masses[0], set()
    for (i, j), (a, b) in product(combinations(range(9), 2), product(RESIDUES, repeat=2)):
        if abs(masses[a] + masses[b] - masses[sequence[i]] - masses[sequence[j]]) <= reach:
            expected.add(sequence[:i] + a + sequence[i + 1 : j] + b + sequence[j + 1 :])
    kinds = edits_of(sequence, space=replace(SPACE, variable=()))[0]
    found = [
        parse_proforma(text).sequence for text in kinds if kinds[text] != "other_precursor_mass"
    ]
    same_length = {one for one in found if len(one) == 10 and one[-1] == "Y"}
    two_changes = {one for one in same_length if sum(map(str.__ne__, one, sequence)) <= 2}
    assert two_changes == expected - {sequence}


def test_an_isotope_error_lets_in_a_change_of_one_unit(edits_of):
    long = "SGGSTNAPGKEREGVSSISRSAGY"
    assert edits_of(long, isotope=1)[0][long.replace("N", "D")] == "near_isobaric"
    assert edits_of(long)[0][long.replace("N", "D")] == "other_precursor_mass"


def test_listed_siblings_and_ends_that_the_enzyme_cannot_make_are_left_out(edits_of):
    kinds, found, neighbours = edits_of("SDGTIAEHPL", listed=["DSGTIAEHPL", "SDGTLAEHPL"])
    assert not {"DSGTIAEHPL", "SDGTLAEHPL", "SDGTIAEHPI", "SDGTIAEHLP"} & set(kinds)
    assert found.exposure[0, :2].tolist() == [0, 1]
    assert np.array(EDITS)[neighbours].tolist() == ["isoleucine_leucine", "adjacent_swap"]
