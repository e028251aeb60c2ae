"""Percolator's tab-separated input (PIN), and its output when that is all there is."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.identifiers import NUMBERED_RUN, run_name, split_psm_names
from msequip_plugin.inputs.psms.engines.base import (
    Format,
    RawHits,
    comma_separated,
    from_columns,
    mz_of,
    protein_lists,
    spelled_peptides,
)
from msequip_plugin.inputs.psms.engines.parameters import search_beside
from msequip_plugin.inputs.psms.masses import MASS_TOLERANCE, PRECURSOR_WINDOW
from msequip_plugin.inputs.psms.notation import Spelled, canonical
from msequip_plugin.inputs.tables import OVERFLOW, Table, find_header, read_table
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

_NAME = ("specid", "psmid")
_PROTEINS = ("proteins", "proteinids")
_TEXT = (*_NAME, *_PROTEINS, "peptide", "filename", "scannr")
_NOT_FEATURES = (*_TEXT, "label", "expmass", "calcmass", "rt", "retentiontime")


def is_header(keys: Collection[str]) -> bool:
    """Whether these are the columns of a PIN or of Percolator's output."""
    named = any(key in keys for key in _NAME) and any(key in keys for key in _PROTEINS)
    return named and "peptide" in keys


def read(path: Path) -> RawHits:
    """Read the table. A PIN has no fixed place for the run, the charge or the score."""
    table = read_percolator_table(path)
    rows = identify(table)
    peptides = spelled_peptides(table, "peptide")
    rows["peptide"] = pd.Series(peptides, dtype=object)
    charge = rows["charge"].to_numpy()
    rows["engine_mass"], observed = _neutral_masses(table, peptides, charge)
    rows["precursor_mz"] = mz_of(observed, charge)
    if rows[["engine_mass", "precursor_mz"]].isna().all(axis=None):
        logger.warning(
            "%s gives no peptide masses, so static modifications that it leaves out cannot be "
            "found. The engine's own output is safer.",
            path,
        )
    scores = table.named_numbers(*(key for key in table.titles if key not in _NOT_FEATURES))
    is_comet = "comet" in path.name.lower() or bool(table.find("lnexpect"))
    search = search_beside(path, is_comet=is_comet)
    return RawHits("Percolator table", rows, scores, search, marks_termini=False)


def read_percolator_table(path: Path) -> Table:
    """The cells of a PIN or of Percolator's output, whose proteins run on past the header."""
    kind = "a Percolator table (SpecId or PSMId, Peptide, Proteins)"
    return read_table(path, kind, is_header, _TEXT, runs_on=_PROTEINS)


def identify(table: Table) -> pd.DataFrame:
    """Each row's spectrum, charge, proteins and label, as `RawHits.rows` with no peptides yet."""
    names = table.text(*_NAME, required=True)
    files = table.text("filename")
    is_sage = bool(table.find("lnhyperscore") and table.find("filename"))
    # Sage puts the whole title in ScanNr where that holds no "scan=".
    if is_sage and not all(map(str.isdecimal, table.text("scannr"))):
        names, scans = table.text("scannr", required=True), [-1] * len(table)
    else:
        scans = table.integers("scannr", default=-1).tolist()
    parts = split_psm_names(names)
    charge = np.array([part.charge for part in parts], dtype=np.int64)
    # psm_utils names each row after its spectrum and numbers the scans itself; Sage does the
    # reverse, and its ScanNr is the scan.
    by_number = [name.isdecimal() and bool(file) for name, file in zip(names, files, strict=True)]
    found = [
        scan if numbered else part.scan
        for part, scan, numbered in zip(parts, scans, by_number, strict=True)
    ]
    same = _decoy_searches(names)
    return from_columns(
        run=[
            _run(file) or same.get(part.run, part.run)
            for file, part in zip(files, parts, strict=True)
        ],
        spectrum_id=[str(s) if s >= 0 else name for s, name in zip(found, names, strict=True)],
        scan=np.array(found, dtype=np.int64),
        native_id=[
            str(scan)
            if known < 0 <= scan and "=" not in name and not name.isdecimal()
            else part.native_id
            for scan, known, name, part in zip(scans, found, names, parts, strict=True)
        ],
        charge=np.where(charge > 0, charge, _charge_columns(table)),
        proteins=_proteins(table),
        is_decoy=decoy_flags(table),
    )


def _decoy_searches(names: list[str]) -> dict[str, str]:
    """Crux's make-pin numbers its input files, so a run's decoys may have their own number."""
    numbers: dict[str, set[int]] = {"target": set(), "decoy": set()}
    for name in names:
        if found := re.fullmatch(r"(target|decoy)_(\d+)_\d+_\d+_-?\d+", name):
            numbers[found[1]].add(int(found[2]))
    targets, decoys = numbers["target"], numbers["decoy"]
    if targets & decoys or len(targets) != len(decoys):
        return {}
    pairs = zip(sorted(decoys), sorted(targets), strict=True)
    return {f"{NUMBERED_RUN}{decoy}": f"{NUMBERED_RUN}{target}" for decoy, target in pairs}


def _run(file: str) -> str:
    # Crux's make-pin names the search result that it read when it does not know the spectra.
    return "" if re.search(r"\.(txt|xml|mzid|sqt|pin)$", file, re.IGNORECASE) else run_name(file)


def _proteins(table: Table) -> list[tuple[str, ...]]:
    cells = table.text(*_PROTEINS)
    if table.find("lnhyperscore", "log10evalue"):  # Sage and MSFragger.
        return protein_lists(cell.replace(OVERFLOW, ";") for cell in cells)
    return [comma_separated(cell.replace(OVERFLOW, ",")) for cell in cells]


def decoy_flags(table: Table) -> np.ndarray:
    """The labels of Percolator (1, -1), mokapot (True for targets) or psm_utils, if any."""
    key = table.find("isdecoy", "istarget", "label")
    if key is None:
        names = table.text(*_NAME)
        return np.array([bool(re.match(r"decoy_\d+_\d+_", name)) for name in names], dtype=bool)
    cells = [cell.lower().removesuffix(".0").lstrip("+") for cell in table.text(key)]
    for row, cell in enumerate(cells):
        if cell not in ("1", "true", "-1", "0", "false") and (cell or key == "label"):
            raise table.fault(row, key, f"is '{cell}', not 1, -1, true or false")
    decoy = ("1", "true") if key == "isdecoy" else ("-1", "0", "false")
    return np.array([cell in decoy for cell in cells], dtype=bool)


def _charge_columns(table: Table) -> np.ndarray:
    if table.find("charge", "chargen"):
        return table.integers("charge", "chargen")
    charge = np.zeros(len(table), dtype=np.int64)
    for key in table.titles:
        if found := re.fullmatch(r"(?:charge|z)(\d{1,2})", key):
            charge[table.numbers(key) > 0] = int(found[1])
    # Sage has a column for each charge from 2 to 6, and writes any other in this one.
    return np.where(charge > 0, charge, table.integers("zother", default=0))


def _neutral_masses(
    table: Table, peptides: list[Spelled], charge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """CalcMass and ExpMass, as neutral masses; NaN where the file has none.

    They are MH+ from Crux and Comet, m/z from msgf2pin, and neutral from Sage and MSFragger.
    """
    z = np.where(charge > 0, charge, np.nan)
    masses = np.array([table.numbers("calcmass"), table.numbers("expmass")])
    masses[masses <= 0] = np.nan
    if table.find("log10evalue") and not table.find("calcmass"):  # MSFragger.
        return masses[0], masses[1]
    guide = 1 if np.isnan(masses[0]).all() else 0
    try:
        ours = np.array([canonical(peptide).mass for peptide in peptides])
    except InputError:  # A name that only the user's mapping explains.
        ours = np.array([canonical(Spelled(peptide.sequence)).mass for peptide in peptides])
    readings = [masses - PROTON, (masses - PROTON) * z, masses]

    def fit(reading: np.ndarray) -> tuple[int, int]:
        gap = np.abs(reading[guide] - ours)
        # With a static label on every peptide none agrees, but m/z is still far from a mass.
        return int(np.sum(gap <= MASS_TOLERANCE)), int(np.sum(gap < 0.45 * reading[guide]))

    calculated, observed = max(readings, key=fit)
    # Converters also fill a lone ExpMass with other numbers, only to tell spectra apart.
    if guide and np.sum(np.abs(observed - ours) <= PRECURSOR_WINDOW) < len(ours) / 2:
        observed = calculated
    return calculated, observed


FORMAT = Format("percolator", lambda head: find_header(head, is_header) is not None, read)
