"""The tab-separated files of Crux's Tide and Comet, versions 3 and 4."""

import re
from collections.abc import Collection
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.decoys import protein_name, usual_tag
from msequip_plugin.inputs.identifiers import run_name
from msequip_plugin.inputs.psms.engines.base import Format, RawHits, comma_separated, from_columns
from msequip_plugin.inputs.psms.engines.parameters import search_beside
from msequip_plugin.inputs.psms.notation import Spelled, parse_peptide
from msequip_plugin.inputs.tables import Table, column_key, find_header, read_table
from msequip_plugin.inputs.text import read_head

# Where a column has several names, the last is that of Comet outside Crux.
_PEPTIDE = ("modifiedsequence", "sequence", "modifiedpeptide")
_PROTEINS = ("proteinid", "protein")
_MASS = ("peptidemass", "calcneutralmass")
_TEXT = (*_PEPTIDE, *_PROTEINS, "file", "modifications", "targetdecoy")
_SCORES = (
    *("xcorr score", "xcorr", "tailor score", "delta_cn", "delta_lcn", "sp score", "sp rank"),
    *("e-value", "refactored xcorr", "exact p-value", "res-ev score", "res-ev p-value"),
    *("combined p-value", "b/y ions matched", "b/y ions total", "b/y ions fraction"),
    *("b/y ion repeat match", "ions_matched", "ions_total", "distinct matches/spectrum"),
    "total matches/spectrum",
)
_LISTED = re.compile(r"(\d+)_([SV])_([+-]?\d+(?:\.\d*)?)(?:_([ncNC]))?")
_START_IN_PROTEIN = re.compile(r"\(\d+\)(?:,|$)")
# The run's name, unless -N gave the output another.
_COMET_TITLE = re.compile(r'\s*"?CometVersion[^\t,;\n]*([\t,;])"?(.*?)"?\1')


def _is_header(keys: Collection[str]) -> bool:
    # Loose enough for a file that has lost a column, so that the message can name it.
    names = ("scan", "charge", "sequence", "modifiedpeptide")
    marks = ("xcorrscore", "refactoredxcorr", "spectrumprecursormz", "expneutralmass")
    return sum(key in keys for key in names) >= 2 and any(key in keys for key in marks)


def read(path: Path) -> RawHits:
    """Read by column name: the columns differ by version and by score function."""
    table = read_table(path, "a Crux tab file (scan, charge, sequence)", _is_header, _TEXT)
    if not table.find("modifications", *_MASS):
        raise InputError(
            f"{path} has neither a 'modifications' nor a 'peptide mass' column, so its static "
            "modifications cannot be known. Search again without --brief-output."
        )
    scan, charge = table.integers("scan"), table.integers("charge")
    precursor_mz = table.numbers("spectrumprecursormz")
    if not table.find("spectrumprecursormz"):
        neutral = table.numbers("spectrumneutralmass", "expneutralmass")
        precursor_mz = neutral / np.maximum(charge, 1) + PROTON
    counts = table.integers("proteincount", default=0).tolist()
    proteins = list(map(cache(_proteins), table.text(*_PROTEINS), counts))
    has_only_decoys = list(map(cache(_has_only_decoys), proteins, counts))
    title = _COMET_TITLE.match(read_head(path))
    rows = from_columns(
        run=[run_name(name) for name in table.text("file", required="file" in table.titles)],
        spectrum_id=[str(number) for number in scan],
        scan=scan,
        charge=charge,
        peptide=_peptides(table),
        proteins=proteins,
        is_decoy=np.logical_or(_decoy_flags(table), has_only_decoys),
        precursor_mz=precursor_mz,
        engine_mass=table.numbers(*_MASS),
        retention_time=table.numbers("retentiontime", "retentiontimesec"),
        likely_run=run_name(title[2]) if title else "",
    )
    keys = {name: column_key(name) for name in _SCORES}
    scores = {name: table.numbers(key) for name, key in keys.items() if table.find(key)}
    engine = "Comet" if table.find("evalue") else "Crux Tide"
    search = search_beside(path, is_comet=engine == "Comet")
    return RawHits(engine, rows, pd.DataFrame(scores, index=rows.index), search)


def _proteins(cell: str, count: int) -> tuple[str, ...]:
    """A comma can be within a name. Tide marks each name's end, and Comet gives their `count`."""
    if count == 1 or _START_IN_PROTEIN.search(cell):
        return tuple(filter(None, map(protein_name, _START_IN_PROTEIN.split(cell))))
    return comma_separated(cell)


def _has_only_decoys(pieces: tuple[str, ...], count: int) -> bool:
    """Of `count` names that commas have cut into more pieces, whether each has a tag."""
    return 0 < count < len(pieces) and sum(map(bool, map(usual_tag, pieces))) >= count


def _decoy_flags(table: Table) -> list[bool]:
    labels = [label.lower() for label in table.text("targetdecoy")]
    if table.find("targetdecoy"):
        for row, label in enumerate(labels):
            if label not in ("target", "decoy"):
                raise table.fault(row, "targetdecoy", f"is '{label}', not 'target' or 'decoy'")
    return [label == "decoy" for label in labels]


def _peptides(table: Table) -> list[Spelled]:
    cells = list(
        zip(table.text(*_PEPTIDE, required=True), table.text("modifications"), strict=True)
    )
    peptides = {}
    for pair in dict.fromkeys(cells):
        try:
            peptides[pair] = _peptide(*pair)
        except ValueError:
            raise table.fault(
                cells.index(pair),
                "modifications",
                f"is '{pair[1]}', not a list such as 5_S_57.0215 that fits {pair[0]}",
            ) from None
        except InputError as error:
            line = table.lines[cells.index(pair)]
            raise InputError(f"{table.path}, line {line}: {error}") from error
    return [peptides[pair] for pair in cells]


def _peptide(spelled: str, listed: str) -> Spelled:
    """Static modifications are only in the list; variable ones are in the sequence as well."""
    if listed in ("", "-"):
        return parse_peptide(spelled)
    # With the list at hand, the symbols that old versions put in the sequence are not needed.
    sequence, inline = parse_peptide(re.sub(r"[*#@^~$%&!?]", "", spelled))
    static: list[tuple[int, str]] = []
    variable: list[tuple[int, str]] = []
    for item in listed.split(","):
        found = _LISTED.fullmatch(item.strip())
        if not found or int(found[1]) > len(sequence) + 1:
            raise ValueError(item)
        terminus = (found[4] or "").lower()
        position = {"n": 0, "c": len(sequence) + 1}.get(terminus, int(found[1]))
        (static if found[2] == "S" else variable).append((position, found[3]))
    return Spelled(sequence, (*static, *(variable if len(variable) >= len(inline) else inline)))


FORMAT = Format("crux", lambda head: find_header(head, _is_header) is not None, read)
