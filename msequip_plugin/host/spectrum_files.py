"""For each run, a spectrum file that the host's own generators can read."""

import logging
from pathlib import Path

import numpy as np
from ms2rescore_rs import get_precursor_info

from msequip_plugin.host.handover import Handover
from msequip_plugin.inputs.spectra.runs import Runs
from msequip_plugin.results.files import write_together

logger = logging.getLogger(__name__)


class SpectrumFiles:
    """Stands in for the host's `infer_spectrum_path`.

    That takes any file whose name starts with the run's, so run_1 may get the spectra of run_10.
    And the host reads neither gzip nor MS2 files, and keeps one spectrum for each title.
    """

    def __init__(self, handover: Handover, scratch: Path) -> None:
        self._linked, self._titles, self._scratch = handover.linked, handover.titles, scratch
        self._found: dict[str, Path] = {}
        self._has_copied = False

    def __call__(self, configured_path: object, run_name: str) -> Path:
        if run_name not in self._found:
            self._found[run_name] = self._find(self._linked.runs.names.index(run_name))
        return self._found[run_name]

    def _find(self, number: int) -> Path:
        runs, path = self._linked.runs, self._linked.paths[number]
        own = np.flatnonzero(runs.run == number)
        if _titles_in(path).issuperset(self._titles[own]):
            return path
        logger.log(
            logging.DEBUG if self._has_copied else logging.INFO,
            "MS²Rescore gets a temporary MGF copy of each file that it cannot read, such as %s.",
            path,
        )
        self._has_copied = True
        copy = self._scratch / f"{number}.mgf"
        run = self._linked.select(own).load()
        blocks = (_mgf_block(run, at, title).encode() for at, title in enumerate(self._titles[own]))
        write_together({copy: lambda file: file.writelines(blocks)})
        return copy


def _titles_in(path: Path) -> set[str]:
    """The spectra that the host finds in the file."""
    if path.suffix.lower() not in (".mgf", ".mzml"):
        return set()
    try:
        return set(get_precursor_info(str(path)))
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic in its Rust code is not an Exception.
        return set()


def _mgf_block(runs: Runs, spectrum: int, title: str) -> str:
    lines = [
        "BEGIN IONS",
        f"TITLE={title}",
        f"PEPMASS={np.nan_to_num(runs.precursor_mz[spectrum])}",
    ]
    if runs.charge[spectrum]:
        lines.append(f"CHARGE={runs.charge[spectrum]}+")
    if np.isfinite(runs.retention_time[spectrum]):
        lines.append(f"RTINSECONDS={runs.retention_time[spectrum]}")
    peaks = slice(*runs.offsets[spectrum : spectrum + 2])
    lines += map("{:.6f} {:.7g}".format, runs.mz[peaks].tolist(), runs.intensity[peaks].tolist())
    return "\n".join([*lines, "END IONS\n"])
