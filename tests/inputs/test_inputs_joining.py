"""Percolator's rows find their spectra, however its converters named them."""

import numpy as np
import pandas as pd
import pytest
from input_samples import mass, mz, table, write
from searches import TRYPSIN, digested

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.identifiers import split_psm_names
from msequip_plugin.results.comparison import with_tool

PEPTIDES = list(dict.fromkeys(digested(TRYPSIN, 120)))
COUNT = 40
POSITIONS = np.arange(COUNT)
INDICES = POSITIONS + POSITIONS // 4 + 1  # A survey scan comes before every fourth.
SCANS = 1000 + 3 * INDICES


def psms(run="run", peptides=PEPTIDES[:COUNT], **columns):
    """Our table, in which the engine found nothing: only masses can confirm a join."""
    return pd.DataFrame(
        {
            "run": run,
            "spectrum_id": [f"spot {chr(65 + at % 26)}{chr(65 + at // 26)}" for at in POSITIONS],
            "scan": SCANS,
            "charge": 2,
            "peptidoform": None,
            "engine_peptidoform": None,
            "precursor_mz": [mz(one) for one in peptides],
            "spectrum_index": INDICES,
            "n_peaks": 50,
        }
        | columns
    )


def pout(path, names, peptides=PEPTIDES[:COUNT], proteins="A"):
    rows = [
        {
            "PSMId": name,
            "score": 1,
            "q-value": 0.001,
            "peptide": f"K.{one}.A",
            "proteinIds": proteins,
        }
        for name, one in zip(names, peptides, strict=True)
    ]
    return write(path, table(rows[::-1]))


def joined(ours, *paths):
    return with_tool(ours, "percolator", paths)["percolator_peptidoform"].tolist()


def named(form, peptides=PEPTIDES[:COUNT]):
    return [
        form.format(
            position=at + 1,
            index=INDICES[at],
            sii=INDICES[at] + 1,
            scan=SCANS[at],
            rank=COUNT - at,
            other_charge=INDICES[at] + 100_000_000 * (at % 2),
            mass=f"{mass(peptides[at]) + 1.007:g}",
        )
        for at in POSITIONS
    ]


FORMS = {
    "msgf2pin": "run_SII_{sii}_1_{scan}_2_1",
    "msgf2pin, no scans, mzML": "run_SII_{sii}_1_{rank}_2_1",
    "msgf2pin, no scans, MGF": "run_SII_{position}_1_{rank}_2_1",
    "msgf2pin -z": "run_SII_{sii}_1_{mass}_{rank}_2_1",
    "old msgf2pin": "SII_{sii}_1_{rank}_2_1",
    "tandem2pin, mzML": "run_{index}_2_1",
    "tandem2pin, MGF": "run_{position}_2_1",
    "tandem2pin, guessed charges": "run_{other_charge}_2_1",
    "tandem2pin -z": "run_{mass}_{index}_2_1",
    "tandem2pin, the output's name": "output_{index}_2_1",
    "sqt2pin -z": "run_{mass}_{scan}_2_1",
    "Comet": "C:\\data\\run_{scan}_2_1",
    "Crux": "target_0_{scan}_2_1",
    "MSFragger": "run.{scan}.{scan}.2_1",
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    "titles", [{}, {"spectrum_id": (POSITIONS + 1).astype(str)}], ids=["", "1"]
)
def test_every_converters_names(tmp_path, form, titles):
    ours = pd.concat(
        [psms("blank", PEPTIDES[COUNT : 2 * COUNT]), psms(**titles)], ignore_index=True
    )
    assert joined(ours, pout(tmp_path / "a", named(form))) == [None] * COUNT + PEPTIDES[:COUNT]


def test_a_scan_is_not_taken_for_a_title_that_is_a_number(tmp_path):
    scans = POSITIONS + 1 + POSITIONS // 20
    ours = psms(spectrum_id=(POSITIONS + 1).astype(str), scan=scans)
    names = [f"run_{scan}_2_1" for scan in scans]
    assert joined(ours, pout(tmp_path / "a", names)) == PEPTIDES[:COUNT]


def test_crux_counts_only_the_spectra_with_peaks(tmp_path):
    ours = psms(n_peaks=[0] + [50] * (COUNT - 2) + [0], scan=POSITIONS + 1)
    ours = pd.concat([ours[:1], ours], ignore_index=True).assign(spectrum_index=range(COUNT + 1))
    names = [f"target_0_{number}_2_1" for number in range(1, COUNT - 1)]
    path = pout(tmp_path / "a", names, PEPTIDES[1 : COUNT - 1])
    assert joined(ours, path) == [None, None, *PEPTIDES[1 : COUNT - 1], None]


def test_neighbours_in_a_file_sorted_by_mass_are_told_apart(tmp_path):
    peptides = [f"PEPTIDEK[+{100 + 0.3 * at:.4f}]" for at in POSITIONS]
    ours = psms(peptides=peptides, scan=POSITIONS + 2)
    assert joined(ours, pout(tmp_path / "a", named("run_{position}_2_1"), peptides)) == peptides


def test_a_run_name_that_ends_in_a_number_holds_no_mass():
    names = [f"{run}_{scan}_2_1" for run in ("a_100.5", "a_200.5") for scan in range(9)]
    assert {name.run for name in split_psm_names(names)} == {"a_100.5", "a_200.5"}


@pytest.mark.parametrize("form", ["s_{scan}_2_1", "target_0_{scan}_2_1"])
@pytest.mark.parametrize("in_one_file", [True, False])
def test_runs_that_the_names_do_not_tell_apart(tmp_path, form, in_one_file):
    """The converters cut s.1 and s.2 at the dot, and Crux numbers each search's run 0."""
    first, second = PEPTIDES[:COUNT], PEPTIDES[COUNT : 2 * COUNT]
    ours = pd.concat([psms("s.1", first), psms("s.2", second)], ignore_index=True)
    paths = [pout(tmp_path / "b", named(form), second), pout(tmp_path / "a", named(form), first)]
    if in_one_file:
        paths = [pout(tmp_path / "c", named(form) * 2, first + second)]
    assert joined(ours, *paths) == first + second


def test_the_results_of_another_run_are_refused(tmp_path):
    path = pout(tmp_path / "a", named("run_{scan}_2_1"), PEPTIDES[COUNT : 2 * COUNT])
    with pytest.raises(InputError, match=r"do not belong.*peptide's mass"):
        joined(psms(), path)


def test_a_row_of_another_mass_is_left_out_and_counted(tmp_path, caplog):
    path = pout(tmp_path / "a", named("run_{scan}_2_1"), ["WWWWWWK", *PEPTIDES[1:COUNT]])
    assert joined(psms(), path) == [None, *PEPTIDES[1:COUNT]]
    assert "1 of the results" in caplog.text


def test_the_engines_sequence_vouches_for_a_row_without_its_modifications(tmp_path):
    modified = [f"{one}[+{200 + at}]" for at, one in enumerate(PEPTIDES[:COUNT])]
    ours = psms(peptides=modified, engine_peptidoform=modified)
    assert joined(ours, pout(tmp_path / "a", named("run_{index}_2_1"))) == PEPTIDES[:COUNT]


def test_a_wide_search_widens_the_check(tmp_path):
    def lighter(shift):
        return [f"{one[::-1]}[-{shift}]" for one in PEPTIDES[:COUNT]]

    path = pout(tmp_path / "a", named("run_{scan}_2_1"))
    ours = psms(peptides=lighter(5.5), engine_peptidoform=lighter(11.2))
    assert joined(ours, path) == PEPTIDES[:COUNT]
    with pytest.raises(InputError, match="do not belong"):
        joined(ours.assign(engine_peptidoform=lighter(5.5)), path)


def test_one_run_in_two_files(tmp_path):
    names = named("target_0_{scan}_2_1")
    halves = [pout(tmp_path / str(at), names[at::2], PEPTIDES[at:COUNT:2]) for at in (0, 1)]
    assert joined(psms(), *halves) == PEPTIDES[:COUNT]


def test_results_of_format_1_are_checked_by_the_engines_peptides(tmp_path):
    isomers = [one[::-1] for one in PEPTIDES[:COUNT]]
    ours = psms(engine_peptidoform=isomers).drop(
        columns=["precursor_mz", "spectrum_index", "n_peaks"]
    )
    path = pout(tmp_path / "a", named("run_SII_{position}_1_{rank}_2_1"))
    assert joined(ours, path) == PEPTIDES[:COUNT]
    with pytest.raises(InputError, match="do not belong"):
        joined(ours, pout(tmp_path / "b", named("run_{rank}_2_1")))


def test_a_file_with_no_targets_joins_nothing(tmp_path, caplog):
    decoys = pout(tmp_path / "a", named("run_{scan}_2_1"), proteins="DECOY_A")
    empty = write(tmp_path / "b", decoys.read_text().partition("\n")[0] + "\n")
    assert joined(psms(), decoys) == joined(psms(), empty) == [None] * COUNT
    assert "holds only decoys" in caplog.text
    assert "holds no PSMs" in caplog.text


def test_decoys_with_a_comma_in_their_name_are_not_joined(tmp_path):
    names = named("run_{scan}_2_1")
    targets = pout(tmp_path / "a", names[1:], PEPTIDES[1:COUNT], "a|V*01,V*02")
    decoys = pout(tmp_path / "b", names[:1], PEPTIDES[:1], "DECOY_a|V*01,V*02")
    assert joined(psms(), targets, decoys) == [None, *PEPTIDES[1:COUNT]]
