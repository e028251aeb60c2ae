"""Writing and reading result files. A reader never sees half a file."""

import csv
import os
import re
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import IO

import pandas as pd

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.text import read_text
from msequip_plugin.results.drafts import drafts_of

#: Of the tables and the summary. It stands in the summary, as `format_version`.
FORMAT_VERSION = 3

Writer = Callable[[IO[bytes]], object]

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_ROWS_AT_ONCE = 20_000
_FLAGS = ("in_database", "overlaps_cdr3")
_COUNTS = ("scan", "charge", "rank", "group", "lineage", "spectrum_index")
_NUMBERS = re.compile(r"^log_bf|(?:fdr|qvalue|_pep|_score|_error|probability|posterior|coverage)$")
_MEASURED = ("precursor_mz", "retention_time")  # These keep more digits.


def result_path(prefix: str | Path, name: str) -> Path:
    if str(prefix)[-1:] in ("", "/", os.sep):
        raise InputError(
            f"The output prefix '{prefix}' names no file. Use one such as '{prefix}run'."
        )
    return Path(f"{prefix}.msequip.{name}")


def prepare_folder(path: Path) -> None:
    """Make sure, before any long work, that `path` can be written."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path.parent):
            pass
    except OSError as error:
        raise _unwritable(path, error) from None
    if path.is_dir():
        raise InputError(f"{path} is a folder, and a result must go there. Choose another name.")


def write_together(writers: Mapping[Path, Writer]) -> None:
    """Write every file under a temporary name, and only then put them all in place."""
    try:
        with drafts_of(writers) as drafts:
            for path, write in writers.items():
                with open(drafts[path], "wb") as file:
                    write(file)
                    file.flush()
                    os.fsync(file.fileno())
            for path, draft in drafts.items():
                os.replace(draft, path)
    except OSError as error:
        raise _unwritable(path, error) from None


def text_writer(text: str) -> Writer:
    return lambda file: file.write(text.encode())


def table_writer(table: pd.DataFrame) -> Writer:
    """Tab-separated UTF-8. Text that would pass for a formula gets a leading apostrophe."""

    def write(file: IO[bytes]) -> None:
        file.write(_lines([table.columns]))
        for start in range(0, len(table), _ROWS_AT_ONCE):
            rows = table.iloc[start : start + _ROWS_AT_ONCE]
            file.write(_lines(zip(*(_cells(column) for _, column in rows.items()), strict=True)))

    return write


def row_lines(rows: Iterable[Iterable[object]]) -> Iterator[bytes]:
    """As `table_writer` writes them, for a table that is never whole in memory."""
    remaining = iter(rows)
    while some := list(islice(remaining, _ROWS_AT_ONCE)):
        yield _lines(map(guarded, row) for row in some)


def guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _cells(column: pd.Series) -> list[object]:
    """pandas takes four times as long over the same text."""
    cells = column.astype(object).where(column.notna(), None).tolist()
    if column.dtype.kind == "f":
        form = ".10g" if column.name in _MEASURED else ".6g"
        return [None if cell is None else format(cell, form) for cell in cells]
    return list(map(guarded, cells)) if column.dtype.kind == "O" else cells


def read_result_table(path: Path, required: Collection[str] = ()) -> pd.DataFrame:
    """One of our tables, as it was before `table_writer`. Names such as "1" or "NA" stay text."""
    text = read_text(path)
    header = text.partition("\n")[0]
    separator = next((mark for mark in "\t;," if mark in header), "\t")
    try:
        table = pd.read_csv(StringIO(text), sep=separator, dtype=str, na_filter=False)
        if missing := [name for name in required if name not in table]:
            raise ValueError(f"it has no column {missing[0]}")
        return pd.DataFrame({name: _typed(name, table[name]) for name in table})
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{path} is not a table as msequip wrote it ({error}). Use the unedited file, or score "
            "the run again."
        ) from None


def empty_table(columns: Collection[str]) -> pd.DataFrame:
    return pd.DataFrame({name: _typed(name, pd.Series([], dtype=object)) for name in columns})


def _typed(name: str, cells: pd.Series) -> pd.Series:
    known = cells.astype(object).where(cells != "", None)
    if name in _FLAGS:
        return known.str.lower().map({"true": True, "false": False}).astype("boolean")
    if name in _COUNTS or name.startswith("n_"):
        return pd.to_numeric(known).astype("Int64")
    if _NUMBERS.search(name) or name in _MEASURED:
        return pd.to_numeric(known.str.replace(",", ".")).astype(float)
    is_guarded = known.str.match(f"'{_FORMULA.pattern}", na=False)
    return known.mask(is_guarded, known.str[1:])


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be written ({error.strerror or error}). Choose another place for the "
        "output, free some space, or close the program that holds the file."
    )
