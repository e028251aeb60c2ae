"""To and from psm_utils' PSM objects, mending what its readers get wrong."""

import difflib
import math
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.chemistry.modifications import parse_proforma
from msequip_plugin.errors import InputError, some
from msequip_plugin.inputs.database.decoys import protein_name
from msequip_plugin.inputs.identifiers import plain_title, run_name
from msequip_plugin.inputs.psms import scores as scoring
from msequip_plugin.inputs.psms.declared import DeclaredSearch, merged_search
from msequip_plugin.inputs.psms.engines import ALIASES, FORMATS
from msequip_plugin.inputs.psms.engines.base import RawHit, from_records, numeric_scores
from msequip_plugin.inputs.psms.notation import canonical, parse_peptide
from msequip_plugin.inputs.psms.repair import Hits, decoy_rows, repair
from msequip_plugin.inputs.text import read_blocks, read_chunks
from msequip_plugin.runtime.log_replay import recorded_logger

if TYPE_CHECKING:  # Importing psm_utils takes over a second.
    from psm_utils import PSM, PSMList

logger = recorded_logger(__name__)

# What a PSM has no field for travels in its provenance data, under this prefix.
_OURS = "msequip_"
_CARRIED = ("engine_score", "evalue", "engine_mass", "scan", "native_id", "likely_run", "is_mutant")
_NO_FILE = "The PSM list"
# The feature in which each of psm_utils' readers leaves the engine's mass for the peptide.
_MASS_FEATURES = {"sage": "calcmass", "FragPipe": "Calculated Peptide Mass"}


def to_psms(hits: Hits) -> "PSMList":
    """One PSM for each row, in order. `PSM.score` is higher for better hits."""
    from psm_utils import PSM, PSMList

    shared = {f"{_OURS}decoy_tag": hits.decoy_tag} if hits.decoy_tag else {}
    declared = cache(DeclaredSearch.as_json)
    names, spell = list(hits.features), cache(parsable)
    rows: Iterable[Any] = hits.table.itertuples()
    psms = [
        PSM(
            peptidoform=spell(row.peptidoform) + (f"/{row.charge}" if row.charge else ""),
            spectrum_id=row.spectrum_id,
            run=row.run or None,
            is_decoy=row.is_decoy,
            score=row.score,
            precursor_mz=None if math.isnan(row.precursor_mz) else row.precursor_mz,
            retention_time=None if math.isnan(row.retention_time) else row.retention_time,
            ion_mobility=None if math.isnan(row.ion_mobility) else row.ion_mobility,
            protein_list=list(row.proteins),
            rank=row.rank,
            source=hits.engine,
            provenance_data={f"{_OURS}filename": hits.files[row.file]}
            | shared
            | {f"{_OURS}search": declared(row.search)}
            | {_OURS + key: str(getattr(row, key)) for key in _CARRIED},
            metadata={},
            rescoring_features=dict(zip(names, features, strict=True)),
        )
        for row, features in zip(rows, hits.features.to_numpy().tolist(), strict=True)
    ]
    return PSMList(psm_list=psms)


def parsable(peptidoform: str) -> str:
    """pyteomics reads one modification on a terminus, so any others go on its residue."""
    if "][" not in peptidoform:
        return peptidoform
    peptide = parse_proforma(peptidoform)
    last, spellings = len(peptide.sequence), []
    for kept in (0, -1):
        parts = ["", *peptide.sequence, ""]
        for position, change in peptide.modifications:
            labels = change.label.split("][")
            parts[position] += f"[{labels.pop(kept)}]"
            parts[min(max(position, 1), last)] += "".join(f"[{label}]" for label in labels)
        head, tail = parts[0] and parts[0] + "-", parts[-1] and "-" + parts[-1]
        spellings.append(head + "".join(parts[1:-1]) + tail)
    return next((one for one in spellings if parse_proforma(one) == peptide), spellings[0])


def hits_from_psms(
    psm_list: "PSMList",
    *,
    decoy_pattern: str | None = None,
    modification_mapping: Mapping[str, str] | None = None,
    source: str | None = None,
) -> Hits:
    """One row for each PSM, in order, from any of psm_utils' readers or from `to_psms`."""
    psms = list(psm_list)
    provenance = [psm.provenance_data or {} for psm in psms]
    file, files = pd.factorize(np.array([source or _file_name(one) for one in provenance], object))
    source = source or some(files) or _NO_FILE
    if not psms:
        raise InputError(f"{source} holds no PSMs. Check that the search found any.")
    try:
        rows = from_records([_raw_hit(psm, modification_mapping) for psm in psms])
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    engine = ", ".join(dict.fromkeys(psm.source for psm in psms if psm.source)) or "unknown"
    features = scoring.label_blind(numeric_scores([psm.rescoring_features or {} for psm in psms]))
    written = np.array([psm.score for psm in psms], dtype=float)
    searches, parsed = [DeclaredSearch()] * len(psms), cache(DeclaredSearch.from_json)
    if all(f"{_OURS}search" in one for one in provenance):
        carried = (
            np.array([one.get(_OURS + key) or "nan" for one in provenance], dtype=float)
            for key in ("engine_score", "evalue")
        )
        scores = scoring.Scores(written, *carried)
        searches = [parsed(one[f"{_OURS}search"]) for one in provenance]
    else:
        named = numeric_scores([_engine_scores(psm) for psm in psms])
        is_decoy = (
            rows["is_decoy"].to_numpy() | decoy_rows(list(rows["proteins"]), decoy_pattern)[0]
        )
        scores = _stock_scores(
            written, pd.concat([named, features], axis=1), is_decoy, engine, source
        )
        extra = scoring.as_features(named)
        features = features.join(extra[[name for name in extra if name not in features]])
    hits = repair(
        rows,
        scores,
        features,
        engine=engine,
        search=merged_search(list(dict.fromkeys(searches))),
        marks_termini=engine not in ("X!Tandem", "percolator"),
        source=source,
        decoy_pattern=decoy_pattern,
        modification_mapping=modification_mapping,
    )
    return replace(
        hits,
        table=hits.table.assign(search=searches, file=file),
        decoy_tag=provenance[0].get(f"{_OURS}decoy_tag") or hits.decoy_tag,
        files=tuple(files),
    )


def _file_name(provenance: dict[str, str]) -> str:
    return next((name for key, name in provenance.items() if key.endswith("filename")), _NO_FILE)


def _raw_hit(psm: "PSM", mapping: Mapping[str, str] | None) -> RawHit:
    metadata, provenance = psm.metadata or {}, psm.provenance_data or {}
    peptide = parse_peptide(psm.peptidoform.proforma)
    charge = psm.peptidoform.precursor_charge or 0
    spectrum_id, precursor_mz = str(psm.spectrum_id), psm.precursor_mz or np.nan
    mass = float(provenance.get(f"{_OURS}engine_mass") or "nan")
    if f"{_OURS}engine_mass" not in provenance and psm.source in _MASS_FEATURES:
        mass = float((psm.rescoring_features or {}).get(_MASS_FEATURES[psm.source]) or "nan")
    if charge and (calculated := float(metadata.get("calculatedMassToCharge") or 0)):
        mass = (calculated - PROTON) * charge
    if charge and metadata.get("xtandem_delta"):
        spectrum_id = plain_title(spectrum_id)
        # psm_utils divides MH+ by the charge, but MS²Rescore may since have put the true m/z in.
        observed = canonical(peptide, mapping).mass + float(metadata["xtandem_delta"])
        mended = precursor_mz + PROTON * (charge - 1) / charge
        if not abs(precursor_mz - (observed / charge + PROTON)) < 0.1:
            precursor_mz = mended
    native_id = provenance.get(f"{_OURS}native_id") or metadata.get("mzid_spectrum_id")
    return RawHit(
        run=run_name(psm.run or ""),
        spectrum_id=spectrum_id,
        peptide=peptide,
        charge=charge,
        proteins=tuple(dict.fromkeys(filter(None, map(protein_name, psm.protein_list or ())))),
        is_decoy=bool(psm.is_decoy),
        precursor_mz=precursor_mz,
        engine_mass=mass,
        retention_time=np.nan if psm.retention_time is None else psm.retention_time,
        scan=int(provenance.get(f"{_OURS}scan") or -1),
        native_id=native_id or "",
        ion_mobility=psm.ion_mobility or np.nan,
        likely_run=provenance.get(f"{_OURS}likely_run", ""),
        is_mutant=provenance.get(f"{_OURS}is_mutant") == "True",
    )


def _engine_scores(psm: "PSM") -> dict[str, str]:
    """The scores that the X!Tandem, mzIdentML and pepXML readers leave in the metadata."""
    metadata = psm.metadata or {}
    if "xtandem_hyperscore" in metadata:
        return {key: metadata.get(f"xtandem_{key}", "") for key in ("hyperscore", "nextscore")}
    return {
        key.removeprefix("search_score_"): value
        for key, value in metadata.items()
        if key.startswith(("search_score_", "MS-GF:", "SEQUEST:", "Comet:"))
        or key.endswith(("IonCurrentRatio", "IonCurrent", "ErrorTop7", "MatchedMainIons"))
    }


def _stock_scores(
    written: np.ndarray, named: pd.DataFrame, is_decoy: np.ndarray, engine: str, source: str
) -> scoring.Scores:
    named = named.loc[:, ~named.columns.duplicated()]
    if np.isnan(written).all() and len(named.columns):  # A PIN, read with no `score_column`.
        return scoring.main_scores(named, source)
    if engine == "X!Tandem" and "hyperscore" in named and (written != named["hyperscore"]).any():
        # psm_utils has already taken -log of the e-value.
        return scoring.Scores(written, np.exp(-written), np.exp(-written))
    if engine == "MS-GF+" and ((written >= 0) & (written <= 1)).all():
        lower = True
    else:
        lower = scoring.lower_is_better(written, is_decoy)
    if not lower:
        return scoring.Scores(written, written, scoring.evalues(named))
    logger.info("%s: lower scores are better.", source)
    score = -written if (written < 0).any() else scoring.minus_log(written)
    return scoring.Scores(score, written, scoring.evalues(named))


def is_binary_format(path: Path) -> bool:
    """Whether the name is that of one of psm_utils' formats that are not text."""
    return path.name.lower().removesuffix(".gz").endswith((".parquet", ".cbor", ".msf"))


def read_with_psm_utils(path: Path, filetype: str, options: Mapping[str, Any]) -> "PSMList":
    """Read a format that we leave to psm_utils, which takes neither gzip nor other encodings."""
    import psm_utils.io

    if filetype != "infer" and filetype not in psm_utils.io.READERS:
        known = sorted({*FORMATS, *ALIASES, *psm_utils.io.READERS})
        nearest = difflib.get_close_matches(filetype, known, cutoff=0)
        raise InputError(
            f"'{filetype}' is not a PSM file type. Use 'infer', or a name such as {some(nearest)}."
        )
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, path.stem if path.suffix.lower() == ".gz" else path.name)
        with open(plain, "wb") as file:
            binary = is_binary_format(path)
            file.writelines(read_blocks(path) if binary else map(str.encode, read_chunks(path)))
        try:
            if filetype == "infer":  # Some of its patterns fit only a name with no folder.
                filetype = psm_utils.io._infer_filetype(plain.name)
        except psm_utils.io.PSMUtilsIOException:
            raise InputError(
                f"{path} is not a PSM file that we recognise, by its content or by its name. "
                "Give a search engine's output, or name its type (`psm_file_type`)."
            ) from None
        try:
            return psm_utils.io.read_file(plain, filetype=filetype, **options)
        except Exception as error:  # Its readers let out whatever their parsers raise.
            is_missing = isinstance(error, KeyError)
            cause = f"it lacks {error}" if is_missing else f"{type(error).__name__}: {error}"
            raise InputError(
                f"{path} cannot be read as '{filetype}' ({cause}). Check "
                "that the file is whole, and name its type (`psm_file_type`) if that is wrong."
            ) from error
