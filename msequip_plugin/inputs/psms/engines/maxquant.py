"""MaxQuant's msms.txt. Its peptides lack their fixed modifications, which its masses include."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.masses import PROTON, WATER
from msequip_plugin.chemistry.modifications import ModifiedPeptide, resolve
from msequip_plugin.errors import InputError, some
from msequip_plugin.inputs.identifiers import run_name
from msequip_plugin.inputs.psms.engines.base import (
    Format,
    RawHits,
    from_columns,
    mz_of,
    protein_lists,
    spelled_peptides,
)
from msequip_plugin.inputs.psms.masses import ISOBARIC_LABELS, MASS_TOLERANCE
from msequip_plugin.inputs.psms.notation import Spelled, canonical, parse_peptide
from msequip_plugin.inputs.tables import Table, find_header, read_table
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

_KIND = "MaxQuant's msms.txt (Raw file, Scan number, Modified sequence)"
_DECOY = ("reverse", "decoy")  # The second from version 2.8.
_TEXT = (
    *("rawfile", "modifiedsequence", "modifications", "proteins", "type", "matches", "masses"),
    *_DECOY,
)
# psm_utils' reader keeps every other column as metadata.
_NOT_METADATA = (
    *("rawfile", "scannumber", "charge", "modifiedsequence", "proteins", "mz", "retentiontime"),
    *("pep", "score", *_DECOY),
)
_PHOSPHO = re.compile(r"(?<=[A-Z_)])p([STY])")
_ISOBARIC_SAMPLE = 200  # Hits. Each gives several b ions.


def _is_header(keys: Collection[str]) -> bool:
    return "rawfile" in keys and "modifiedsequence" in keys


def read(path: Path) -> RawHits:
    """Read the hits that are for their spectrum's own precursor."""
    table = read_table(path, _KIND, _is_header, _TEXT)
    if table.find("identified", "msmsids"):
        raise InputError(f"{path} is another of MaxQuant's tables. Give the msms.txt beside it.")
    for what, left_out in _set_aside(table).items():
        if left_out.any():
            logger.warning("%s: left out %d %s.", path, left_out.sum(), what)
    table = _kept(table)
    scan, charge = table.integers("scannumber"), table.integers("charge")
    peptides = spelled_peptides(table, "modifiedsequence", parse=_peptide)
    # Both columns are calculated from the peptide.
    mass = table.numbers("mass") if table.find("mass") else (table.numbers("mz") - PROTON) * charge
    unexplained = mass - [canonical(Spelled(peptide.sequence)).mass for peptide in peptides]
    unchecked = _lacks_variable_modifications(table, peptides, unexplained)
    precursor_mz = table.numbers("mz") if table.find("mz") else mz_of(mass, charge)
    if label := _omitted_isobaric_label(table, peptides, unexplained):
        logger.warning("%s: added %s on K and the N-terminus, as its b ions show.", path, label)
        peptides = [_with_label(peptide, label) for peptide in peptides]
        sites = np.array([sum(name == label for _, name in one.labels) for one in peptides])
        mass = mass + sites * resolve(label).mass
        precursor_mz = mz_of(mass, charge)
    rows = from_columns(
        run=[run_name(name) for name in table.text("rawfile", required=True)],
        spectrum_id=[str(number) for number in scan],
        scan=scan,
        peptide=peptides,
        charge=charge,
        proteins=protein_lists(table.text("proteins")),
        is_decoy=_decoy_flags(table),
        precursor_mz=precursor_mz,
        engine_mass=np.where(unchecked, np.nan, mass),
        retention_time=60 * table.numbers("retentiontime"),
    )
    return RawHits(
        "msms",
        rows,
        table.named_numbers("score"),
        features=table.named_numbers("deltascore"),
        full_names=_full_names(table),
    )


def metadata(path: Path) -> list[dict[str, str]]:
    """The other cells of each hit that `read` gives, for MS²Rescore 3's `maxquant` generator."""
    table = _kept(read_table(path, _KIND, _is_header, None))
    others = {title: key for key, title in table.titles.items() if key not in _NOT_METADATA}
    cells = pd.DataFrame({title: table.text(key) for title, key in others.items()})
    return cells.to_dict("records") or [{} for _ in table.lines]


def _set_aside(table: Table) -> dict[str, np.ndarray]:
    is_second = [kind.upper().endswith("SECPEP") for kind in table.text("type")]
    return {
        "second peptides, which are not their spectrum's precursor": np.array(is_second, bool),
        "hits with a heavy label, which the file does not name": table.numbers("labelingstate") > 0,
    }


def _kept(table: Table) -> Table:
    return table.only(~np.any(list(_set_aside(table).values()), axis=0))


def _peptide(text: str) -> Spelled:
    """Read `_(ac)AM(ox)pSK_(am)`. What follows the second underscore is on the C-terminus."""
    return parse_peptide(_PHOSPHO.sub(r"\1(ph)", text).removeprefix("_").replace("_(", "-("))


def _decoy_flags(table: Table) -> list[bool]:
    cells = [cell.lower() for cell in table.text(*_DECOY)]
    for row, cell in enumerate(cells):
        if cell not in ("+", "true", "1", "", "-", "false", "0", "nan", "na"):
            raise table.fault(row, table.find(*_DECOY) or "", f"is '{cell}', not + or empty")
    return [cell in ("+", "true", "1") for cell in cells]


def _full_names(table: Table) -> dict[str, str]:
    """Older versions cut a name to two letters. `Modifications` has it whole: `2 Oxidation (M)`."""
    items = {item for cell in set(table.text("modifications")) for item in re.split("[,;]", cell)}
    names = {re.sub(r"^\d+ ", "", item.strip()) for item in items} - {"", "Unmodified"}
    starts = [name[:2].lower() for name in names]
    return {
        start: name for start, name in zip(starts, names, strict=True) if starts.count(start) == 1
    }


def _lacks_variable_modifications(
    table: Table, peptides: list[Spelled], unexplained: np.ndarray
) -> np.ndarray:
    """The modified hits whose mass is that of the peptide with its fixed cysteines alone."""
    is_modified = np.array([bool(peptide.labels) for peptide in peptides], bool)
    cysteines = np.array([peptide.sequence.count("C") for peptide in peptides])
    telling = ~is_modified & (cysteines > 0) & np.isfinite(unexplained)
    fixed = np.median(unexplained[telling] / cysteines[telling]) if telling.any() else 0.0
    lacking = is_modified & (np.abs(unexplained - fixed * cysteines) <= MASS_TOLERANCE)
    if lacking.any():
        logger.warning(
            "%s: the masses of %d modified hits (the first on line %d) leave out their "
            "modifications. They are kept as written, unchecked.",
            table.path,
            lacking.sum(),
            table.lines[lacking.argmax()],
        )
    return lacking


def _omitted_isobaric_label(table: Table, peptides: list[Spelled], unexplained: np.ndarray) -> str:
    """TMT and iTRAQ are neither in the peptides nor in their masses, but the b ions carry them."""
    masses = {label: resolve(label).mass for label in ISOBARIC_LABELS}
    has_reporters = any(key.startswith("reporterintensity") for key in table.titles)
    if not has_reporters or not (unexplained < min(masses.values()) - 1).any():
        return ""
    hits = zip(peptides, table.text("matches"), table.text("masses"), strict=True)
    plain = [hit for hit in hits if not hit[0].labels][:_ISOBARIC_SAMPLE]
    shifts = [shift for hit in plain for shift in _b_ion_shifts(*hit)]
    shift = np.median(shifts) if shifts else np.nan
    label = min(masses, key=lambda name: abs(masses[name] - shift))
    if not abs(masses[label] - shift) <= MASS_TOLERANCE:
        raise InputError(
            f"{table.path} has reporter intensities, but its 'Matches' and 'Masses' show none of "
            f"{some(masses)}. Use the file as it was first written, or another engine's."
        )
    return label


def _b_ion_shifts(peptide: Spelled, ions: str, observed: str) -> list[float]:
    """What each plain b ion with no C or K weighs beyond its residues."""
    shifts = []
    for ion, mz in zip(ions.split(";"), observed.split(";"), strict=False):
        if re.fullmatch(r"b\d+", ion) and re.fullmatch(r"\d+(\.\d*)?", mz):
            residues = peptide.sequence[: int(ion[1:])]
            if re.fullmatch("[^BCJKOUXZ]+", residues):
                shifts.append(float(mz) - (ModifiedPeptide(residues).mass - WATER + PROTON))
    return shifts


def _with_label(peptide: Spelled, label: str) -> Spelled:
    sites = {0} | {at for at, residue in enumerate(peptide.sequence, 1) if residue == "K"}
    free = sorted(sites - {at for at, _ in peptide.labels})
    return Spelled(peptide.sequence, (*peptide.labels, *((at, label) for at in free)))


FORMAT = Format("msms", lambda head: find_header(head, _is_header) is not None, read)
