"""Linking each hit to its spectrum, and confirming the link by precursor mass."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from msequip_plugin.errors import InputError, some
from msequip_plugin.inputs.identifiers import run_name
from msequip_plugin.inputs.psms.repair import Hits
from msequip_plugin.inputs.repeats import without_repeats
from msequip_plugin.inputs.spectra import read_all, read_readable
from msequip_plugin.inputs.spectra.collect import MIN_PEAKS_TO_JUDGE
from msequip_plugin.inputs.spectra.locating import RunNames, is_unnamed, rows_by_run, spectrum_files
from msequip_plugin.inputs.spectra.pairing import BY_PATTERNS, Links, Pairing, Patterns, Psms
from msequip_plugin.inputs.spectra.runs import Headers, Runs, join_runs
from msequip_plugin.runtime.log_replay import recorded_logger
from msequip_plugin.runtime.tasks import Stored

logger = recorded_logger(__name__)


@dataclass(frozen=True)
class Linked:
    """The spectra of the runs that the hits name."""

    runs: Headers
    spectrum: np.ndarray  #: int64 position in `runs` for each hit; -1 if it has none.
    paths: tuple[Path, ...]  #: The file of each of `runs.names`.
    files: tuple[Stored[Runs], ...]  #: What was read of each, with the peaks.

    def select(self, spectra: np.ndarray) -> "Selection":
        """`spectra` are rising positions in `runs`."""
        run = self.runs.run[spectra]
        numbers, starts = np.unique(run, return_index=True)
        within = spectra - np.searchsorted(self.runs.run, run)
        return Selection(
            names=tuple(self.runs.names[number] for number in numbers),
            files=tuple(self.files[number] for number in numbers),
            rows=tuple(np.split(within, starts[1:])),
            charge=self.runs.charge[spectra],
            precursor_mz=self.runs.precursor_mz[spectra],
            unusable=self.runs.unusable[spectra],
        )


@dataclass(frozen=True)
class Selection:
    """Some spectra of some runs. It is small, and whoever needs their peaks loads them."""

    names: tuple[str, ...]
    files: tuple[Stored[Runs], ...]
    rows: tuple[np.ndarray, ...]  #: Within each file.
    # With what the hits have added to the files' own:
    charge: np.ndarray
    precursor_mz: np.ndarray
    unusable: np.ndarray

    def load(self) -> Runs:
        """Its runs are numbered from 0."""
        parts = [file.load().take(rows) for file, rows in zip(self.files, self.rows, strict=True)]
        runs = join_runs(parts)
        return replace(
            runs,
            names=self.names,
            charge=self.charge,
            precursor_mz=self.precursor_mz,
            unusable=self.unusable,
        )


def load_runs(
    hits: Hits,
    spectra: Path | None,
    *,
    psm_id_pattern: str | None = None,
    spectrum_id_pattern: str | None = None,
) -> Linked:
    """Read the runs that `hits` name from a file or a folder, and link the hits to them.

    With no path, look in the current folder and beside the PSM files. The patterns are
    MS²Rescore's: each has one capturing group, and hits and spectra pair where those are equal.
    """
    patterns = Patterns(
        _pattern("psm_id_pattern", psm_id_pattern),
        _pattern("spectrum_id_pattern", spectrum_id_pattern),
    )
    rows_of = dict(sorted(rows_by_run(hits.table).items()))
    table = hits.table.assign(file=np.array(hits.files, dtype=object)[hits.table["file"]])
    psms = {name: Psms(table.iloc[rows]) for name, rows in rows_of.items()}
    files, folders = spectrum_files(Path(spectra) if spectra else None, hits.files)
    paths = _by_name(psms, files, folders) if folders else _in_one_file(psms, files)
    with without_repeats([*files.values(), *map(Path.absolute, files.values()), *hits.files]):
        read = read_all(list(dict.fromkeys(paths.values())))

        def link(name: str) -> Links:
            return Pairing(read[paths[name]].load(), patterns).link(psms[name])

        links = {name: link(name) for name in paths}
        # The file of a run with no name was only a guess.
        misled = {name for name in paths if is_unnamed(name) and not links[name].is_enough}
        if lost := {name: psms[name] for name in psms if name not in paths or name in misled}:
            read |= read_readable([path for path in files.values() if path not in read])
            paths |= _by_precursors(lost, read, patterns)
            links |= {name: link(name) for name in lost}

        used = sorted(set(paths.values()), key=lambda path: run_name(path.name))
        headers = {path: read[path].load().headers() for path in used}
        for name, own in psms.items():
            _check_links(links[name], own.table, headers[paths[name]], paths[name], patterns)
        _check_usable(headers)

    starts = dict(zip(used, np.cumsum([0, *map(len, headers.values())]), strict=False))
    spectrum = np.full(len(hits), -1, dtype=np.int64)
    for name, rows in rows_of.items():
        within = links[name].spectrum
        spectrum[rows] = np.where(within >= 0, within + starts[paths[name]], -1)
    runs = _completed(join_runs(list(headers.values())), hits.table, spectrum)
    return Linked(runs, spectrum, tuple(used), tuple(read[path] for path in used))


def _pattern(setting: str, text: str | None) -> re.Pattern[str] | None:
    if not text:
        return None
    try:
        pattern = re.compile(text)
    except re.error as error:
        raise InputError(
            f"`{setting}` ('{text}') is not a regular expression: {error}. Correct or remove it."
        ) from error
    if not pattern.groups:
        raise InputError(
            f"`{setting}` ('{text}') has no capturing group. Put brackets around the part that "
            r"identifies the spectrum, as in scan=(\d+), or remove it."
        )
    return pattern


def _source(*tables: pd.DataFrame) -> str:
    """The PSM files that these hits are from."""
    return some(dict.fromkeys(name for table in tables for name in table["file"].unique()))


def _in_one_file(psms: Mapping[str, Psms], files: Mapping[str, Path]) -> dict[str, Path]:
    (path,) = files.values()
    names = RunNames(files)
    others = [name for name in psms if not is_unnamed(name) and not names.meant_by(name)]
    if others and len(psms) > 1:
        raise InputError(
            f"{_source(*(own.table for own in psms.values()))} has PSMs of {len(psms)} runs "
            f"({some(map(repr, psms))}), but {path} is one file. Give the folder that holds a "
            "spectrum file for each run."
        )
    if others:
        logger.warning("The PSMs name the run '%s'; using %s for it.", others[0], path)
    return dict.fromkeys(psms, path)


def _by_name(
    psms: Mapping[str, Psms], files: Mapping[str, Path], folders: Sequence[Path]
) -> dict[str, Path]:
    """The file of each run that has just one by its name, or else by what its PSM file suggests."""
    names, paths, missing = RunNames(files), {}, []
    for name, own in psms.items():
        first = own.table.iloc[0]
        clues = [first["likely_run"], Path(first["file"]).name] if is_unnamed(name) else [name]
        runs: list[str] = next(filter(None, map(names.meant_by, filter(None, clues))), [])
        if len(runs) == 1:
            paths[name] = files[runs[0]]
        elif not runs and not (files and is_unnamed(name)):
            missing.append(name)
    if missing:
        raise InputError(
            f"There is no MGF, mzML or MS2 file for the run {some(map(repr, missing))} of "
            f"{_source(*(psms[name].table for name in missing))} in "
            f"{some(folder.resolve() for folder in folders)}"
            f"{f' (it has {some(map(repr, files))})' if files else ''}. Give the spectrum file, "
            "or a folder with files named as they were in the search."
        )
    return paths


def _by_precursors(
    psms: Mapping[str, Psms], read: Mapping[Path, Stored[Runs]], patterns: Patterns
) -> dict[str, Path]:
    """For each run that no name places, the one file that a sample of its hits fits."""
    if len(read) == 1:
        return dict.fromkeys(psms, *read)
    fitting: dict[str, list[Path]] = {name: [] for name in psms}
    for path, stored in read.items():
        pairing = Pairing(stored.load(), patterns)
        for name, own in psms.items():
            if pairing.may_hold(own.sample) and pairing.link(own.sample).is_enough:
                fitting[name].append(path)
    for name, paths in fitting.items():
        table = psms[name].table
        said = table["likely_run"].iloc[0] if is_unnamed(name) else name
        finding = f"fits no file called '{said}'" if said else "does not name its run"
        if len(paths) != 1:
            raise InputError(
                f"{_source(table)} {finding}. It fits {'each' if paths else 'none'} of "
                f"{some(path.name for path in paths or read) or 'the files'}. Give the spectrum "
                "file that was searched, or name the PSM file after it."
            )
        logger.info("%s %s. Its precursors fit '%s'.", _source(table), finding, paths[0].name)
    return {name: paths[0] for name, paths in fitting.items()}


def _check_links(
    links: Links, table: pd.DataFrame, run: Headers, path: Path, patterns: Patterns
) -> None:
    total, absent = len(table), len(table) - links.named
    method = links.method or "nothing"
    logger.info(
        "%s: %d MS2 spectra; %d hits linked by %s.", path, len(run), links.confirmed, method
    )
    if any(patterns) and method != BY_PATTERNS and links.is_enough:
        logger.warning("%s: the identifier patterns do not pair it with the PSMs: ignored.", path)
    if links.confirmed == total:
        return
    example = table["spectrum_id"].iloc[int((links.spectrum < 0).argmax())]
    finding = (
        f"of {total:,} hits, {absent:,} name no spectrum in the file and "
        f"{links.named - links.confirmed:,} name one with another precursor mass, or several "
        f"(such as '{example}'; the file's first spectrum is '{run.spectrum_id[0]}')"
    )
    if not links.is_enough:
        raise InputError(
            f"The spectra in {path} do not belong to the PSMs in {_source(table)}: {finding}. Give "
            "the file that was searched; if this is it, set `psm_id_pattern` and "
            "`spectrum_id_pattern`."
        )
    logger.warning("%s: %s. Those hits are left out.", path, finding)


def _check_usable(headers: Mapping[Path, Headers]) -> None:
    """Set aside each run with no spectrum that the model fits. Fail if that leaves none."""
    findings = {}
    for path, run in headers.items():
        reasons = Counter(run.unusable[run.unusable != ""]).most_common()
        counts = some(f"{count:,} × {reason}" for reason, count in reasons)
        is_judged = np.diff(run.offsets) >= MIN_PEAKS_TO_JUDGE
        if reasons and (run.unusable != "")[is_judged].all():
            findings[path] = f"has no spectrum that the model fits ({counts})"
            run.unusable[run.unusable == ""] = reasons[0][0]
        elif reasons:
            logger.warning("%s: these spectra will not be scored: %s.", path, counts)
    if len(findings) == len(headers):
        path, finding = next(iter(findings.items()))
        raise InputError(
            f"{path} {finding}{', nor has any other run' * (len(findings) > 1)}. It needs "
            "centroided, high-resolution HCD or CID spectra: convert with peak picking and full "
            "precision, or rescore this run without the plugin."
        )
    for path, finding in findings.items():
        logger.warning("%s %s. The run is set aside.", path, finding)


def _completed(runs: Headers, table: pd.DataFrame, spectrum: np.ndarray) -> Headers:
    """Take a charge or a precursor that a spectrum lacks from its best hit."""
    by_score = table.assign(spectrum=spectrum)[spectrum >= 0].sort_values("score", kind="stable")
    filled = {}
    for column, name in (("charge", "single charge"), ("precursor_mz", "precursor m/z")):
        values = filled[column] = getattr(runs, column).copy()
        lacking = ~(values > 0)
        if lacking.any():
            best = by_score[by_score[column] > 0].drop_duplicates("spectrum", keep="last")
            best = best[lacking[best["spectrum"]]]
            values[best["spectrum"]] = best[column]
            logger.warning(
                "%d spectra have no %s; %d of them take that of their best hit.",
                lacking.sum(),
                name,
                len(best),
            )
    return replace(runs, charge=filled["charge"], precursor_mz=filled["precursor_mz"])
