"""The PSMs as we read and link them, in a form that the host takes with no settings of its own."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from psm_utils import PSM, PSMList

from msequip_plugin import job
from msequip_plugin.candidates.inference import require_engine_peptides
from msequip_plugin.chemistry.modifications import resolve
from msequip_plugin.confidence.qvalues import competition_qvalues
from msequip_plugin.errors import InputError, SettingsError, some
from msequip_plugin.inputs.database.stored_fasta import names_with_commas, open_fasta
from msequip_plugin.inputs.psms.engines import FORMATS, maxquant
from msequip_plugin.inputs.psms.hits import ANY_FORMAT, Hits, hits_from_psms, read_hits, to_psms
from msequip_plugin.inputs.psms.labels import UnknownLabels
from msequip_plugin.inputs.psms.notation import Spelled, canonical, parse_peptide
from msequip_plugin.inputs.psms.psm_lists import read_with_psm_utils
from msequip_plugin.inputs.spectra.linking import Linked, load_runs
from msequip_plugin.inputs.spectra.runs import Headers
from msequip_plugin.inputs.text import read_head
from msequip_plugin.job import working
from msequip_plugin.settings import Settings

logger = logging.getLogger(__name__)

#: The provenance key of a PSM's position among the linked spectra. The host filters the PSMs and
#: may rename them, but keeps this.
SPECTRUM = "msequip_spectrum"

# What we have already done to the PSMs, and the host must not do again.
_DONE: dict[str, Any] = {
    "psm_id_pattern": None,
    "psm_id_rt_pattern": None,
    "psm_id_im_pattern": None,
    "modification_mapping": {},
    "fixed_modifications": {},
    "lower_score_is_better": False,
}
_EARLIER_SCORE = "before_rescoring_score"


@dataclass(frozen=True)
class Handover:
    psms: PSMList
    config: dict[str, Any]  #: The host's [ms2rescore] table for these PSMs.
    linked: Linked
    titles: np.ndarray  #: Of each spectrum, and distinct within its run.


def hand_over(config: Mapping[str, Any], settings: Settings) -> Handover:
    """Read and link everything, so that faulty input shows before the host's slow generators."""
    job.require_files(settings)
    hits, originals = _read(config, settings)
    if not hits.table["is_decoy"].any():
        raise InputError(
            f"{hits.source} has no decoys, and MS²Rescore needs them. Set id_decoy_pattern if they "
            "were missed, or use `msequip score`, which makes its own."
        )
    tag = settings.decoy_tag or hits.decoy_tag
    require_engine_peptides(hits, open_fasta(settings.fasta, tag, settings.cache_dir))
    with working(settings):
        linked = load_runs(
            hits,
            Path(config["spectrum_path"]) if config["spectrum_path"] else None,
            psm_id_pattern=config["psm_id_pattern"],
            spectrum_id_pattern=config["spectrum_id_pattern"],
        )
        linked = replace(linked, files=tuple(file.held() for file in linked.files))
    runs, kept = linked.runs, linked.spectrum >= 0
    spectrum, table = linked.spectrum[kept], hits.table[kept]
    titles = _distinct_titles(runs)
    names, pattern = _cut(titles, runs.run, spectrum, config["spectrum_id_pattern"])
    mobility = _from_identifiers(table, config, "psm_id_im_pattern")
    table = table.assign(
        run=np.array(runs.names, dtype=object)[runs.run[spectrum]],
        spectrum_id=names,
        scan=runs.scan[spectrum],
        charge=np.where(table["charge"] > 0, table["charge"], runs.charge[spectrum]),
        precursor_mz=runs.precursor_mz[spectrum],
        retention_time=_times(table, runs.retention_time[spectrum], config),
    )
    psms = to_psms(replace(hits, table=table, features=hits.features[kept]))
    qvalues, metadata = _qvalues(table, spectrum), _maxquant_metadata(config)
    for i, (psm, row) in enumerate(zip(psms, np.flatnonzero(kept).tolist(), strict=True)):
        if originals:
            _carry_over(originals[row], psm)
        if metadata:
            psm.metadata = metadata[row]
        if mobility is not None:
            psm.ion_mobility = float(mobility[i])
        psm.qvalue = float(qvalues[i])
        psm.provenance_data[SPECTRUM] = str(spectrum[i])
    changes = {key: value for key, value in _DONE.items() if key in config}
    changes["spectrum_id_pattern"] = pattern
    changes["spectrum_path"] = config["spectrum_path"] or str(linked.paths[0].parent)
    return Handover(psms, {**config, **changes}, linked, titles)


def _psm_files(config: Mapping[str, Any]) -> list[Path]:
    return list({Path(name).resolve(): Path(name) for name in config["psm_file"]}.values())


def _maxquant_metadata(config: Mapping[str, Any]) -> list[dict[str, str]]:
    """Row for row, if the hits are from msms.txt."""
    paths = _psm_files(config)
    if not all(maxquant.FORMAT.recognises(read_head(path)) for path in paths):
        return []
    return [cells for path in paths for cells in maxquant.metadata(path)]


def _read(config: Mapping[str, Any], settings: Settings) -> tuple[Hits, list[PSM]]:
    """The hits; and row for row psm_utils' own PSMs, if the format is one that we leave to it."""
    paths = _psm_files(config)
    filetype, options = config["psm_file_type"].lower(), config["psm_reader_kwargs"]
    try:
        hits = read_hits(
            [Path(name) for name in config["psm_file"]],
            filetype=filetype,
            decoy_pattern=config["id_decoy_pattern"] or job.decoy_pattern(settings),
            modification_mapping=config["modification_mapping"],
            reader_kwargs=options,
            names_with_commas=names_with_commas(settings.fasta, settings.cache_dir),
        )
    except UnknownLabels as error:
        raise InputError(
            f"{error.finding} Put a Unimod name or a mass for each NAME, in the config's "
            f"[ms2rescore] table: modification_mapping = {error.table}"
        ) from error
    hits = _with_fixed(hits, config["fixed_modifications"])
    heads = [read_head(path) for path in paths]
    if filetype in FORMATS or any(f.recognises(head) for f in FORMATS.values() for head in heads):
        return hits, []
    filetype = "infer" if filetype == ANY_FORMAT else filetype
    originals = [psm for path in paths for psm in read_with_psm_utils(path, filetype, options)]
    if len(originals) != len(hits):
        logger.warning("The metadata of %s cannot be passed on to MS²Rescore.", hits.source)
        return hits, []
    return _with_engine_scores(hits, originals, config), originals


def _with_engine_scores(hits: Hits, originals: list[PSM], config: Mapping[str, Any]) -> Hits:
    """A rescored score has seen the decoy labels and our features, so it must not be a feature."""
    table = hits.table
    earlier = pd.to_numeric(
        pd.Series([(psm.provenance_data or {}).get(_EARLIER_SCORE) for psm in originals]),
        errors="coerce",
    ).to_numpy(float)
    written = np.array([psm.score for psm in originals], dtype=float)
    if np.isfinite(earlier).all() and not np.allclose(earlier, written):
        logger.warning(
            "%s was rescored before, and lacks the hits that lost then. The engine's scores are "
            "restored and our features computed anew; the engine's own output is the better input.",
            hits.source,
        )
        restored = [
            psm.model_copy(update={"score": score})
            for psm, score in zip(originals, earlier.tolist(), strict=True)
        ]
        # Read again, for the direction of the score.
        again = hits_from_psms(
            PSMList(psm_list=restored),
            decoy_pattern=config["id_decoy_pattern"],
            modification_mapping=config["modification_mapping"],
            source=hits.source,
        ).table
        table = table.assign(score=again["score"], engine_score=again["engine_score"])
    elif config.get("lower_score_is_better") and (table["score"] == written).all():
        table = table.assign(score=-written)
    return replace(hits, table=table)


def _with_fixed(hits: Hits, rules: Mapping[str, Any]) -> Hits:
    """The host's fixed_modifications, where a site lacks them and no mass says that it should.

    The host would add them blindly, and so a second time to peptides that we have mended.
    """
    if not rules:
        return hits
    wanted = []
    for label, sites in rules.items():
        sites = [sites] if isinstance(sites, str) else sites
        if not isinstance(sites, list) or not all(isinstance(site, str) for site in sites):
            raise SettingsError(
                f'fixed_modifications gives {label} the sites {sites!r}. Write them like ["C"].'
            )
        wanted += [(site, resolve(label).label) for site in sites]
    table = hits.table.copy()
    unchecked = table["engine_mass"].isna()
    peptides = {}
    for text in table.loc[unchecked, "peptidoform"].unique():
        sequence, labels = parse_peptide(text)
        sites = enumerate(["N-term", *sequence, "C-term"])
        added = {(at, label) for at, site in sites for on, label in wanted if on == site}
        peptides[text] = canonical(Spelled(sequence, (*labels, *sorted(added - set(labels)))))
    fixed = [peptides[text] for text in table.loc[unchecked, "peptidoform"]]
    if fixed:
        table.loc[unchecked, "peptide_mass"] = [peptide.mass for peptide in fixed]
        table.loc[unchecked, "peptidoform"] = [peptide.proforma for peptide in fixed]
    return replace(hits, table=table)


def _distinct_titles(runs: Headers) -> np.ndarray:
    """The host keeps one spectrum for each title, so a run that repeats one goes by position."""
    titles, renamed = runs.spectrum_id.copy(), []
    for number, name in enumerate(runs.names):
        own = runs.run == number
        if len(set(titles[own]) - {""}) < own.sum():
            renamed.append(name)
            titles[own] = [f"index={position}" for position in range(own.sum())]
    if renamed:
        logger.warning(
            "Some spectra of %s have no title of their own. MS²Rescore's tables name them all "
            "index=0, index=1, ...",
            some(renamed),
        )
    return titles


def _cut(
    titles: np.ndarray, run: np.ndarray, spectrum: np.ndarray, pattern: str | None
) -> tuple[np.ndarray, str | None]:
    """The host's name for each hit's spectrum, and the spectrum_id_pattern that finds it."""
    if pattern:
        matches = map(re.compile(pattern).search, titles)
        parts = pd.DataFrame({"run": run, "part": [found and found[1] for found in matches]})
        unfit = (parts["part"].isna() | parts.duplicated(keep=False)).to_numpy()
        if not unfit[spectrum].any():
            return parts["part"].to_numpy(object)[spectrum], pattern
        logger.warning(
            "spectrum_id_pattern does not tell the spectra apart: whole titles are used."
        )
    return titles[spectrum], None


def _from_identifiers(
    table: pd.DataFrame, config: Mapping[str, Any], setting: str
) -> np.ndarray | None:
    """The numbers that one of the host's patterns takes from the PSMs' own identifiers."""
    if not config.get(setting):
        return None
    parts = table["spectrum_id"].str.extract(config[setting], expand=False)
    values = pd.to_numeric(parts, errors="coerce").to_numpy(float)
    if np.isnan(values).any():
        example = table["spectrum_id"].iloc[int(np.isnan(values).argmax())]
        logger.warning(
            "%s finds no number in '%s': the spectra's values are used.", setting, example
        )
        return None
    return values


def _times(table: pd.DataFrame, seconds: np.ndarray, config: Mapping[str, Any]) -> np.ndarray:
    """From the pattern, else the spectra (in minutes, as the host reads them), else the PSMs."""
    if (given := _from_identifiers(table, config, "psm_id_rt_pattern")) is not None:
        return given
    own = table["retention_time"].to_numpy(float)
    return own if np.isnan(own).sum() < np.isnan(seconds).sum() else seconds / 60


def _qvalues(table: pd.DataFrame, spectrum: np.ndarray) -> np.ndarray:
    """After competition in each spectrum, and 1 for the hits that lose it.

    The host calibrates DeepLC on the PSMs at 1%, but counts the decoys of every rank, so that with
    several hits for each spectrum it may find none.
    """
    score = table["score"].to_numpy(float)
    order = np.lexsort((~table["is_decoy"].to_numpy(), -score, spectrum))
    best = order[np.unique(spectrum[order], return_index=True)[1]]
    qvalues = np.ones(len(table))
    qvalues[best] = competition_qvalues(score[best], table["is_decoy"].to_numpy()[best])
    return qvalues


def _carry_over(original: PSM, psm: PSM) -> None:
    """What the host's generators and tables use, and our table of hits has no column for."""
    psm.collection = original.collection
    psm.metadata = dict(original.metadata or {})
    psm.provenance_data = {**(original.provenance_data or {}), **psm.provenance_data}
