"""Reading MS2 spectra. A new format is a module here and an entry in `_FORMATS`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.spectra import mgf, ms2, mzml
from msequip_plugin.inputs.spectra.collect import to_runs
from msequip_plugin.inputs.spectra.runs import Runs
from msequip_plugin.inputs.text import read_chunks, read_head
from msequip_plugin.runtime.fingerprints import of_file
from msequip_plugin.runtime.log_replay import recorded_logger
from msequip_plugin.runtime.tasks import Stored, distribute, on_cluster

logger = recorded_logger(__name__)

_FORMATS = {".mzml": mzml, ".mgf": mgf, ".ms2": ms2}

#: The endings of spectrum files, by preference: mzML says most about how a spectrum was taken.
EXTENSIONS = tuple(extension + packed for extension in _FORMATS for packed in ("", ".gz"))


def read_spectra(path: Path) -> Runs:
    """Read every MS2 spectrum of an MGF, mzML or MS2 file, which may be gzipped.

    Spectra that the model does not fit are kept, with the reason in `Runs.unusable`.
    """
    path = Path(path)
    head = read_head(path)
    reader = next((module for module in _FORMATS.values() if module.recognises(head)), None)
    if reader is None:
        is_empty = not next(read_chunks(path), "").strip()
        raise InputError(
            f"{path} is {'empty' if is_empty else 'not an MGF, mzML or MS2 file'}. Convert the "
            "run to one of those formats, with peak picking."
        )
    return to_runs(path, reader.read(path))


def read_all(paths: Sequence[Path]) -> dict[Path, Stored[Runs]]:
    """Read each file as a task of its own."""
    return dict(zip(paths, distribute("Reading spectra", _read, _tasks(paths)), strict=True))


def read_readable(paths: Sequence[Path]) -> dict[Path, Stored[Runs]]:
    """As `read_all`, for files that may have no part in the job: a faulty one is passed over."""
    read: list[Stored[Any]] = distribute("Reading spectra", _read_or_explain, _tasks(paths))
    readable = {}
    for path, stored in zip(paths, read, strict=True):
        if isinstance(fault := stored.load(), str):
            logger.warning("%s No PSM file names it, so it is passed over.", fault)
        else:
            readable[path] = stored
    return readable


def _tasks(paths: Sequence[Path]) -> list[tuple["_File"]]:
    """A worker need not start in our folder."""
    return [(_File(path.absolute() if on_cluster() else path),) for path in paths]


@dataclass(frozen=True)
class _File:
    path: Path

    @property
    def identity(self) -> tuple[str, str]:
        try:
            return str(self.path.absolute()), of_file(self.path)
        except OSError:  # Reading it will say why.
            return str(self.path), ""


def _read(file: _File) -> Runs:
    return read_spectra(file.path)


def _read_or_explain(file: _File) -> Runs | str:
    try:
        return read_spectra(file.path)
    except InputError as error:
        return str(error)
