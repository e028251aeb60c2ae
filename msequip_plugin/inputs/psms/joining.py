"""Joining another rescorer's results to the spectra of our own table of PSMs."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from msequip_plugin.errors import InputError, some
from msequip_plugin.inputs.repeats import without_repeats
from msequip_plugin.inputs.spectra.locating import RunNames, is_unnamed, rows_by_run
from msequip_plugin.inputs.spectra.pairing import MAX_UNLINKED, EngineMatches, Links, Pairing, Psms
from msequip_plugin.inputs.spectra.runs import Headers
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

_OTHER_CHARGE = 0.15  # Of the mass. Taking 6+ for 5+ moves it by a fifth.
# What a table's rows have where it lacks the column.
_UNKNOWN = {"sequence": "", "peptide_mass": np.nan, "precursor_mz": np.nan, "charge": 0}
_UNKNOWN_OF_RESULTS = _UNKNOWN | {"native_id": "", "scan": -1}
_UNKNOWN_OF_SPECTRA = _UNKNOWN | {"n_peaks": 1, "spectrum_index": np.nan}

#: The links of one run of the results to each run of ours that it is of.
_Joins = dict[str, Links]


def join_results(results: pd.DataFrame, spectra: pd.DataFrame) -> np.ndarray:
    """For each result, its position among the rows of `spectra`; -1 if it has none.

    `results` are those of `read_results`, and `spectra` the rows of psms.tsv. The joins are checked
    by the `sequence` and `peptide_mass` that both are given: for a spectrum, those of the engine's hit.
    """
    source = results.attrs.get("source", "the other tool's file")
    results, spectra = (
        _completed(results, _UNKNOWN_OF_RESULTS),
        _completed(spectra, _UNKNOWN_OF_SPECTRA),
    )
    our_rows, their_rows = rows_by_run(spectra), rows_by_run(results)
    ours = {run: spectra.iloc[rows] for run, rows in our_rows.items()}
    theirs = {run: Psms(results.iloc[rows]) for run, rows in their_rows.items()}
    names = RunNames(ours)
    meant = {run: [] if is_unnamed(run) else names.meant_by(run) for run in theirs}

    joins = {run: _joins(theirs[run], meant[run], ours) for run in theirs}
    lost = {run: psms for run, psms in theirs.items() if not joins[run]}
    for run, fitting in _fitting_runs(lost, ours).items():
        if len(fitting) > 1:
            raise InputError(
                f"The results in {source} do not name their runs, and their scans and masses do "
                f"not tell {some(fitting)} apart. Give results with a file name or run column."
            )
        # Results that never name a run can be of several.
        joins[run] = _joins(theirs[run], fitting or (list(ours) if len(theirs) == 1 else []), ours)
        if not joins[run] and (meant[run] or is_unnamed(run)):
            raise InputError(
                f"The results in {source} do not belong to these spectra: over {MAX_UNLINKED:.0%} "
                f"of them (such as '{theirs[run].table['spectrum_id'].iloc[0]}') name no spectrum "
                f"of {some(meant[run] or ours)} whose precursor has their peptide's mass. Give the "
                "results of the same runs."
            )
    if theirs and not any(joins.values()):
        raise InputError(
            f"The results in {source} are of the runs {some(theirs)}, and the spectra of "
            f"{some(ours)}, whose precursors they do not fit. Give the results of the same runs."
        )

    joined = np.full(len(results), -1, dtype=np.int64)
    with without_repeats([*ours, *theirs]):
        for run, found in joins.items():
            for name, links in found.items():
                is_linked = links.spectrum >= 0
                joined[their_rows[run][is_linked]] = our_rows[name][links.spectrum[is_linked]]
                logger.info("%s: %d results linked by %s.", name, links.confirmed, links.method)
            if found and not is_unnamed(run) and not set(found) <= set(meant[run]):
                logger.warning(
                    "Run %s of %s is taken to be '%s', by its masses.", run, source, some(found)
                )
    if left_out := int((joined < 0).sum()):
        logger.warning(
            "%d of the results in %s name none of our spectra, or one whose precursor has another "
            "mass (such as '%s'). They are left out.",
            *(left_out, source, results["spectrum_id"].iloc[int((joined < 0).argmax())]),
        )
    return joined


def _completed(table: pd.DataFrame, unknown: Mapping[str, object]) -> pd.DataFrame:
    return table.assign(**{name: value for name, value in unknown.items() if name not in table})


def _joins(psms: Psms, runs: Sequence[str], ours: Mapping[str, pd.DataFrame]) -> _Joins:
    """Empty if too few link. Among several runs, a result goes to the only one where it is close."""
    found = {run: _pairing(ours[run]).link(psms) for run in runs}
    whole = [run for run, links in found.items() if links.is_enough]
    if len(whole) == 1 and (len(runs) == 1 or found[whole[0]].close == len(psms)):
        return {whole[0]: found[whole[0]]}
    homes = sum((links.is_close for links in found.values()), np.zeros(len(psms), np.int64))
    if len(runs) == 1 or np.mean(homes != 1) > MAX_UNLINKED:
        return {run: found[run] for run in whole} if len(whole) == 1 else {}
    return {
        run: links._replace(spectrum=np.where(links.is_close & (homes == 1), links.spectrum, -1))
        for run, links in found.items()
        if (links.is_close & (homes == 1)).any()
    }


def _fitting_runs(
    theirs: Mapping[str, Psms], ours: Mapping[str, pd.DataFrame]
) -> dict[str, list[str]]:
    fitting: dict[str, list[str]] = {run: [] for run in theirs}
    for name in ours if theirs else ():
        pairing = _pairing(ours[name])
        for run, psms in theirs.items():
            if not pairing.may_hold(psms.sample):
                continue
            links = pairing.link(psms.sample)
            # A name that is none of ours may well be another run's.
            if links.is_enough if is_unnamed(run) else links.is_proven:
                fitting[run].append(name)
    return fitting


def _pairing(spectra: pd.DataFrame) -> Pairing:
    """One run's rows of psms.tsv, as its file gave them. Earlier releases wrote fewer columns."""
    unknown = np.full(len(spectra), np.nan)

    def numbers(column: str, default: float | np.ndarray) -> np.ndarray:
        values = pd.to_numeric(spectra[column], errors="coerce").to_numpy(float, na_value=np.nan)
        return np.where(np.isnan(values), default, values)

    run = Headers(
        names=("",),
        run=np.zeros(len(spectra), np.int32),
        spectrum_id=spectra["spectrum_id"].astype(str).to_numpy(object),
        scan=numbers("scan", -1).astype(np.int64),
        precursor_mz=numbers("precursor_mz", np.nan),
        charge=numbers("charge", 0).astype(np.int64),
        retention_time=unknown,
        isolation_above=unknown,
        scan_range=np.column_stack([unknown, unknown]),
        offsets=ragged.offsets_of(numbers("n_peaks", 1).astype(np.int64)),
        file_index=numbers("spectrum_index", np.arange(len(spectra))).astype(np.int64),
    )
    gaps = np.abs(run.precursor_mass - numbers("peptide_mass", np.nan))
    # A hit at another charge than its spectrum's lies far off, and says nothing of the window.
    widest = np.max(gaps[gaps < _OTHER_CHARGE * run.precursor_mass], initial=0)
    return Pairing(run, engine=EngineMatches(spectra["sequence"].to_numpy(object), widest))
