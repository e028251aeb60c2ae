"""What every PSM reader returns, and the interface that it has."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.decoys import protein_name
from msequip_plugin.inputs.psms.declared import DeclaredSearch
from msequip_plugin.inputs.psms.notation import Spelled, parse_peptide
from msequip_plugin.inputs.tables import Table

# A semicolon may also stand in a description ("a; b") or in a name ("clone7;size=12").
_BETWEEN_PROTEINS = re.compile(r";(?! |\w+=)")


class RawHit(NamedTuple):
    """One match as its file gives it."""

    run: str
    spectrum_id: str
    peptide: Spelled
    charge: int = 0
    proteins: tuple[str, ...] = ()
    is_decoy: bool = False  #: The file's own flag.
    precursor_mz: float = np.nan
    engine_mass: float = np.nan  #: The peptide's neutral mass according to the engine.
    retention_time: float = np.nan  #: Seconds.
    scan: int = -1  #: If the file gives one beside `spectrum_id`.
    native_id: str = ""  #: A second identifier, if `spectrum_id` is a title.
    ion_mobility: float = np.nan
    likely_run: str = ""  #: If the file gives a name that need not be its run's.
    is_mutant: bool = False  #: Whether the engine changed a residue of the database's sequence.


@dataclass(frozen=True)
class RawHits:
    """One file's matches, before any repair."""

    engine: str
    rows: pd.DataFrame  #: The fields of `RawHit`.
    scores: pd.DataFrame  #: Floats, under the names that the engine gives them.
    search: DeclaredSearch = field(default_factory=DeclaredSearch)
    #: False if the format writes an N-terminal modification like one of the first residue.
    marks_termini: bool = True
    features: pd.DataFrame | None = None  #: For rescoring. By default they are made of `scores`.
    full_names: Mapping[str, str] = field(default_factory=dict)  #: Of the file's short labels.


class Format(NamedTuple):
    """A PSM file format."""

    name: str  #: psm_utils' name for it, if it has one.
    recognises: Callable[[str], bool]  #: Given the start of a file.
    read: Callable[[Path], RawHits]


def from_records(hits: Sequence[RawHit]) -> pd.DataFrame:
    """`RawHits.rows`, for readers that go hit by hit."""
    return pd.DataFrame(hits, columns=RawHit._fields)


def from_columns(**columns: Any) -> pd.DataFrame:
    """`RawHits.rows`, for readers that go column by column."""
    rows = pd.DataFrame(columns)
    for name, default in RawHit._field_defaults.items():
        if name not in rows:
            rows[name] = [default] * len(rows)
    return rows


def numeric_scores(scores: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """`RawHits.scores` from each hit's named values, leaving out those that are not numbers."""
    table = pd.DataFrame(scores, index=range(len(scores)))
    numbers = {name: _floats(table[name].to_numpy()) for name in table.columns}
    return pd.DataFrame(numbers, index=table.index).dropna(axis="columns", how="all")


def _floats(values: np.ndarray) -> np.ndarray:
    try:
        return values.astype(float)
    except (TypeError, ValueError):
        return pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float)


def spelled_peptides(
    table: Table, *keys: str, parse: Callable[[str], Spelled] = parse_peptide
) -> list[Spelled]:
    """A table's column of peptides, in any engine's notation."""
    peptides = []
    for line, cell in zip(table.lines, table.text(*keys, required=True), strict=True):
        try:
            peptides.append(parse(cell))
        except InputError as error:
            raise InputError(f"{table.path}, line {line}: {error}") from error
    return peptides


def protein_lists(cells: Iterable[str]) -> list[tuple[str, ...]]:
    """The names in each list of proteins that semicolons separate."""

    @cache
    def names(cell: str) -> tuple[str, ...]:
        listed = map(protein_name, _BETWEEN_PROTEINS.split(cell))
        return tuple(dict.fromkeys(filter(None, listed)))

    return [names(cell) for cell in cells]


def comma_separated(cell: str) -> tuple[str, ...]:
    """The pieces of a list, repeats and all: a comma may prove to be within a name."""
    return tuple(filter(None, map(protein_name, cell.split(","))))


def mz_of(mass: np.ndarray, charge: np.ndarray) -> np.ndarray:
    """The m/z of neutral masses; NaN where the charge is unknown."""
    return mass / np.where(charge > 0, charge, np.nan) + PROTON
