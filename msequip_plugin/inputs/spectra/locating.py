"""Finding the run that a PSM file means by a name, and that run's spectrum file."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.identifiers import NUMBERED_RUN, run_name
from msequip_plugin.inputs.spectra import EXTENSIONS

# Where a name can go on past its run's: run.comet.txt, run.msgf, run_decoy.
_ADDITION = re.compile(r"\.|[_-](?=(?:target|decoy)s?(?:\.|$))")


def is_unnamed(run: str) -> bool:
    """Whether the PSM file leaves this run's name unsaid."""
    return not run or run.startswith(NUMBERED_RUN)


def rows_by_run(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The positions of each run's rows in a table with the column `run`."""
    groups = table.groupby(table["run"].fillna("").astype(str).to_numpy()).indices
    return {str(run): np.asarray(rows) for run, rows in groups.items()}


class RunNames:
    """The runs that there are, by the names that engines and converters make of them."""

    def __init__(self, runs: Iterable[str]) -> None:
        self._runs = dict.fromkeys(runs)
        self._folded: dict[str, list[str]] = {}
        self._by_stem: dict[str, list[str]] = {}
        for run in self._runs:
            self._folded.setdefault(_folded(run), []).append(run)
            self._by_stem.setdefault(_folded(run).partition(".")[0], []).append(run)

    def spelled(self, name: str) -> list[str]:
        """The runs of that very name; else in another case; else with a URI's escapes decoded."""
        for spelling in (name, run_name(unquote(name))):
            if spelling in self._runs:
                return [spelling]
            if _folded(spelling) in self._folded:
                return self._folded[_folded(spelling)]
        return []

    def meant_by(self, name: str) -> list[str]:
        """As `spelled`; else the longest that starts the name; else all that the name starts.

        Engines name their output after the run, and Percolator's converters cut that at its first dot.
        """
        starts = [name[: found.start()] for found in _ADDITION.finditer(name)]
        found = filter(None, map(self.spelled, [name, *reversed(starts)]))
        return next(found, self._by_stem.get(_folded(name), []))


def _folded(name: str) -> str:
    """File systems differ in case, and in how they compose accents."""
    return unicodedata.normalize("NFC", name).casefold()


def spectrum_files(
    spectra: Path | None, psm_files: Iterable[str]
) -> tuple[dict[str, Path], Sequence[Path]]:
    """The spectrum files by run, none of them opened; and the folders that were listed, if any."""
    if spectra is not None and not spectra.exists():
        # MS²Rescore accepts a file's name without its extension.
        named = _by_run(spectra.parent).get(spectra.name) if spectra.parent.is_dir() else None
        if named is None:
            raise InputError(f"{spectra} does not exist. Give the spectrum file or its folder.")
        spectra = named
    if spectra is not None and not spectra.is_dir():
        return {run_name(spectra.name): spectra}, []
    beside = dict.fromkeys([Path(), *(Path(name).parent for name in psm_files)])
    folders = [spectra] if spectra else list(filter(Path.is_dir, beside))
    files: dict[str, Path] = {}
    for folder in folders:
        files = _by_run(folder) | files
    return files, folders


def _by_run(folder: Path) -> dict[str, Path]:
    """A folder's spectrum files by run, in the preferred format where a run has several."""
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(
            f"The folder {folder} cannot be listed: {error.strerror}. Check its permissions."
        ) from error
    files: dict[str, Path] = {}
    for extension in EXTENSIONS:
        for path in paths:
            if path.name.lower().endswith(extension):
                files.setdefault(run_name(path.name), path)
    return files
