"""Tables of clones, a row at a time."""

import csv
import logging
import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.fasta import checked_letters
from msequip_plugin.inputs.database.read_counts import LISTED_KEYS, count_rank
from msequip_plugin.inputs.sequencing.columns import sources
from msequip_plugin.inputs.sequencing.domains import Dropped
from msequip_plugin.inputs.sequencing.reads import Read
from msequip_plugin.inputs.tables import column_key
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

_TITLE_LINES = 20
_MAX_LINES_OF_A_ROW = 20
_MISSING = frozenset(
    ("", "-", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None", "null", "region_not_covered")
)
_NO, _YES = ("f", "false", "no", "0"), ("t", "true", "yes", "1")
#: The values by which a column says that its row is no clone: AIRR's, Change-O's and MiXCR's.
_FLAWS = {
    "isobserved": (_NO, Dropped.INFERRED),
    **dict.fromkeys(
        ("productive", "functional", "vjinframe", "inframe"), (_NO, Dropped.UNPRODUCTIVE)
    ),
    **dict.fromkeys(
        ("stopcodon", "stop", "vframeshift", "jframeshift"), (_YES, Dropped.UNPRODUCTIVE)
    ),
}
# AIRR's and Change-O's, Cell Ranger's, and MiXCR's.
_SEQUENCE_IDS = ("sequenceid", "contigid", "cloneid")
_CELL_IDS = ("cellid", "cell", "barcode", "tagvaluecell")
# Where a row has both its own id and its clone's, a clone is a lineage, and these count all of that.
_OF_THE_LINEAGE = ("clonecount", "clonesize", "clustersize", "seqcount")
_LIST = re.compile(r"(\d+)(?:,\d+)+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:[, '\u202f]\d{3})+(?:\.\d+)?")
_POINT_OR_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


class _Layout:
    """The columns of a table that matter here."""

    def __init__(self, path: Path, titles: list[str]) -> None:
        keys = list(map(column_key, titles))
        ranks = {key: rank for key in keys if (rank := count_rank(key)) is not None}
        has_lineages = "sequenceid" in keys and ("cloneid" in keys or "clone" in keys)
        own = [key for key in ranks if not (has_lineages and key in _OF_THE_LINEAGE)]
        self.counts = sorted(own, key=ranks.__getitem__)
        self.sequence_id = next((key for key in _SEQUENCE_IDS if key in keys), "")
        # In pRESTO's pipelines a barcode is a molecule's, and in Cell Ranger's tables a cell's.
        cell_ids = [key for key in _CELL_IDS if key != "barcode" or "contigid" in keys]
        self.cell_id = next((key for key in cell_ids if key in keys), "")
        self.completed = 0  #: Rows with some germline in their first sequence.
        self.titles = dict(zip(keys, titles, strict=True))
        self._sources = sources(keys)
        wanted = {*own, *_FLAWS, *(key for one in self._sources for key in one.keys)}
        if twice := [key for key in keys if key in wanted and keys.count(key) > 1]:
            title = self.titles[twice[0]]
            raise InputError(f"{path} has two columns called '{title}'. Remove or rename one.")
        self._places = {key: at for at, key in enumerate(keys) if key in wanted}
        self._ids = {key: keys.index(key) for key in (self.sequence_id, self.cell_id) if key}

    def filled(self, cells: list[str]) -> dict[str, str]:
        row = ((key, cells[at].strip()) for key, at in self._places.items())
        return {key: cell for key, cell in row if cell not in _MISSING}

    def identifier(self, key: str, cells: list[str]) -> str:
        """As it is written: "NA" can be a name."""
        return cells[self._ids[key]].strip() if key else ""

    def sequences(self, row: dict[str, str]) -> list[str]:
        found = [(source, piece) for source in self._sources for piece in source.pieces(row)]
        self.completed += any(source.adds_germline(piece) for source, piece in found[:1])
        return [piece for _, piece in found]


def table_reads(path: Path, lines: Iterator[str]) -> Iterator[Read]:
    numbered = enumerate(lines, 1)
    titles, delimiter = _header(path, numbered)
    layout, used, lists = _Layout(path, titles), Counter[str](), 0
    for number, cells in _rows(path, numbered, titles, delimiter):
        row = layout.filled(cells)
        key = next((key for key in layout.counts if key in row), "")
        title = layout.titles[key] if key else ""
        used[title] += 1
        count = row.get(key, "1")
        if key in LISTED_KEYS and (listed := _LIST.fullmatch(count)):
            count, lists = listed[1], lists + 1
        yield Read(
            sequences=(
                checked_letters(one, path, f"line {number}") for one in layout.sequences(row)
            ),
            copies=_copies(count, f"{path}, line {number}: '{title}'"),
            flaw=_flaw(row),
            sequence_id=layout.identifier(layout.sequence_id, cells),
            cell_id=layout.identifier(layout.cell_id, cells),
        )
    _log_counts(path, used)
    for rows, what in (
        (lists, "list several counts, as pRESTO does, and the first is used"),
        (layout.completed, "have germline residues in FR1 or FR4, where no read reached"),
    ):
        if rows:
            logger.warning("%s: %s rows %s.", path, f"{rows:,}", what)


def _flaw(row: dict[str, str]) -> Dropped | None:
    flaws = (flaw for key, (values, flaw) in _FLAWS.items() if row.get(key, "").lower() in values)
    return next(flaws, None)


def _log_counts(path: Path, used: Counter[str]) -> None:
    uncounted = used.pop("", 0)
    for title, rows in used.most_common():
        logger.info("%s: %s rows have their read count from '%s'.", path, f"{rows:,}", title)
    if uncounted:
        level = logging.WARNING if used else logging.INFO
        logger.log(level, "%s: %s rows have no read count, and count once.", path, f"{uncounted:,}")


def _header(path: Path, lines: Iterator[tuple[int, str]]) -> tuple[list[str], str]:
    """The column titles below any title lines, and the delimiter."""
    for _, line in islice(lines, _TITLE_LINES):
        delimiter = max("\t,;|", key=line.count)
        titles = [title.strip() for title in _cells(line, delimiter)]
        if sources(set(map(column_key, titles))):
            return titles, delimiter
    raise InputError(
        f"{path} is not FASTA or FASTQ, nor a table with a column of sequences, such as AIRR's "
        "'sequence' or MiXCR's 'nSeqVDJRegion'. Those of germlines and ancestors do not count. Give "
        "merged reads, or export one of those columns."
    )


def _rows(
    path: Path, lines: Iterator[tuple[int, str]], titles: list[str], delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and its cells, without blank rows, comments and repeated headers."""
    shortest = len(titles)
    for number, line in lines:
        cells = _cells(line, delimiter)
        if not "".join(cells).strip() or [cell.strip() for cell in cells] == titles:
            continue
        if line[0] == "#" and len(cells) < len(titles):
            continue
        for _ in range(_MAX_LINES_OF_A_ROW):
            if len(cells) >= len(titles) or line.count('"') % 2 == 0:
                break
            line = line.rstrip("\n") + " " + next(lines, (0, ""))[1]  # A quoted cell goes on.
            cells = _cells(line, delimiter)
        is_cut = len(cells) < shortest and not line.endswith("\n")
        if is_cut or "".join(cells[len(titles) :]).strip():
            raise InputError(
                f"{path}, line {number} has {len(cells)} cells under {len(titles)} column names. "
                "Correct that line, or copy the file again if it is truncated."
            )
        shortest = min(shortest, len(cells))
        yield number, cells + [""] * (len(titles) - len(cells))


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\n")
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:  # In MiXCR's columns of qualities, a quote is just a letter.
            pass
    return line.split(delimiter)


def _copies(cell: str, where: str) -> int:
    """MiXCR writes counts as 23.0, and spreadsheets as 23,0 or 1,234."""
    if _POINT_OR_THOUSANDS.fullmatch(cell):
        raise InputError(
            f"{where} is '{cell}', whose point could mark decimals or thousands. Write the counts "
            "as whole numbers, in digits alone."
        )
    plain = re.sub(r"[^\d.]", "", cell) if _THOUSANDS.fullmatch(cell) else cell.replace(",", ".")
    try:
        count = float(plain)
    except ValueError:
        count = math.nan
    if not 0 <= count < math.inf:
        raise InputError(f"{where} is '{cell}', not a number of reads. Correct that line.")
    return math.ceil(count)
