"""FragPipe's psm.tsv, which Philosopher writes."""

import re
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from msequip_plugin.inputs.identifiers import run_name
from msequip_plugin.inputs.psms.engines.base import Format, RawHits, from_columns, protein_lists
from msequip_plugin.inputs.psms.engines.msfragger import listed_peptides
from msequip_plugin.inputs.psms.engines.pin import decoy_flags
from msequip_plugin.inputs.psms.scores import as_features
from msequip_plugin.inputs.tables import find_header, read_table

_MAPPED = ("mappedproteins", "alternativeproteins")
_TEXT = (
    *("spectrum", "spectrumfile", "peptide", "assignedmodifications", "protein", "isdecoy"),
    *_MAPPED,
)
_SCORES = ("hyperscore", "nextscore", "expectation", "xcorr", "deltacn", "spscore")
# Those of psm_utils' reader.
_FEATURES = (
    *("peptidelength", "retention", "observedmass", "observedmz", "calculatedpeptidemass"),
    *("calculatedmz", "deltamass", "numberofmissedcleavages"),
)
_SPECTRUM = re.compile(r"(.+?)\.(\d{1,18})\.\d+\.\d+(?:_\d+)?(?:#.*)?")  # run.first.last.charge
_SEARCH_RESULT = re.compile(r"^interact-?|(?:_rank\d+)?(?:\.mod)?\.pep\.?xml$", re.IGNORECASE)


def _is_header(keys: Collection[str]) -> bool:
    return all(key in keys for key in ("spectrum", "peptide", "assignedmodifications"))


def read(path: Path) -> RawHits:
    """Read by column name: the columns differ by version and by workflow."""
    kind = "FragPipe's psm.tsv (Spectrum, Peptide, Assigned Modifications)"
    table = read_table(path, kind, _is_header, _TEXT)
    names = zip(table.text("spectrum", required=True), table.text("spectrumfile"), strict=True)
    spectra = [_spectrum(name, file) for name, file in names]
    proteins = zip(table.text("protein"), table.text(*_MAPPED), strict=True)
    rows = from_columns(
        run=[run for run, _ in spectra],
        spectrum_id=[identifier for _, identifier in spectra],
        peptide=listed_peptides(table, "assignedmodifications"),
        charge=table.integers("charge"),
        proteins=protein_lists(f"{first};{rest.replace(', ', ';')}" for first, rest in proteins),
        is_decoy=decoy_flags(table),
        precursor_mz=table.numbers("observedmz", "calibratedobservedmz"),
        engine_mass=table.numbers("calculatedpeptidemass", "peptidemass"),
        retention_time=table.numbers("retention"),
        ion_mobility=table.numbers("ionmobility"),
    )
    scores = table.named_numbers(*_SCORES)
    # The columns of an engine that was not used hold zeros.
    scores = scores.loc[:, (scores != 0).any()]
    features = pd.concat([table.named_numbers(*_FEATURES), as_features(scores)], axis="columns")
    return RawHits("FragPipe", rows, scores, features=features)


def _spectrum(name: str, file: str) -> tuple[str, str]:
    """The run and the scan. `Spectrum File` is a search result, which several runs may share."""
    if found := _SPECTRUM.fullmatch(name):
        return run_name(found[1]), str(int(found[2]))
    return _SEARCH_RESULT.sub("", run_name(file)), name


FORMAT = Format("fragpipe", lambda head: find_header(head, _is_header) is not None, read)
