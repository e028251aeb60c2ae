"""What results keep for an export to point into the spectrum files and the proteins."""

import pandas as pd
from builders import proteins_of
from searches import PROTEINS

from msequip_plugin.chemistry.modifications import parse_proforma
from msequip_plugin.results.locations import protein_starts


def test_starts_count_from_one_and_follow_the_named_proteins():
    proteins = proteins_of(["MKPEPTIDEKPEPTIDEK", "PEPTLDEK", PROTEINS[0]])
    first, second, third = proteins.names
    psms = pd.DataFrame(
        [
            ("[Acetyl]-PEPTIDEK", f"{second};{first}"),
            (None, None),
            ("PEPTIDEK", f"{third};absent;{first}"),
            ("PEPTIDEK", "absent"),
        ],
        columns=["peptidoform", "proteins"],
    )
    assert protein_starts(psms, proteins).to_dict() == {0: "1;3", 2: ";;3", 3: None}


def test_a_job_locates_every_match(nanobody_run, nanobody_results):
    results, spectra = nanobody_results[0], nanobody_run.files.spectra
    assert results.summary["spectrum_files"] == {
        spectra.stem: {"name": spectra.name, "format": "mgf"}
    }
    titles = [line[6:] for line in spectra.read_text().splitlines() if line.startswith("TITLE=")]
    assert [titles[at] for at in results.psms["spectrum_index"]] == list(
        results.psms["spectrum_id"]
    )
    for psm in results.psms.dropna(subset="peptidoform").itertuples():
        peptide = parse_proforma(psm.peptidoform).sequence
        for name, start in zip(psm.proteins.split(";"), psm.protein_starts.split(";"), strict=True):
            assert nanobody_run.database[name][int(start) - 1 :].startswith(peptide)
