"""Writing and reading result files. A reader never sees half a file."""

import os
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO

import pandas as pd

from msequip_plugin.errors import InputError

#: Of the tables and the summary. It stands in the summary, as `format_version`.
FORMAT_VERSION = 1

Writer = Callable[[IO[bytes]], object]

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def result_path(prefix: str | Path, name: str) -> Path:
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
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.part") for path in writers}
    try:
        for path, write in writers.items():
            with open(drafts[path], "wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            os.replace(draft, path)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def text_writer(text: str) -> Writer:
    return lambda file: file.write(text.encode())


def table_writer(table: pd.DataFrame) -> Writer:
    """Tab-separated UTF-8. Text that would pass for a formula gets a leading apostrophe."""

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    def write(file: IO[bytes]) -> None:
        text = {name: table[name].map(guarded) for name in table if table[name].dtype.kind == "O"}
        table.assign(**text).to_csv(
            file, sep="\t", index=False, float_format="%.6g", lineterminator="\n"
        )

    return write


def unguarded(cell: str) -> str:
    """A cell of one of our tables, as it was before `table_writer` made it safe."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be written ({error.strerror or error}). Choose another place for the "
        "output, free some space, or close the program that holds the file."
    )
