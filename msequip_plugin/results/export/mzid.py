"""The accepted PSMs as mzIdentML 1.2, by its schema and by the rules of the PSI's validator."""

import logging
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd
from lxml import etree

from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.chemistry.modifications import parse_proforma
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.tables import column_key
from msequip_plugin.results.export.accepted import Export
from msequip_plugin.results.export.mzid_sequences import DATABASE, Sequences
from msequip_plugin.results.export.mzid_terms import (
    ENGINES,
    SECONDS,
    E,
    Element,
    term,
    vocabularies,
)
from msequip_plugin.results.export.psms import accepted_psms, file_name, protein_names
from msequip_plugin.results.results import Results
from msequip_plugin.results.words import counted

logger = logging.getLogger(__name__)

_SOFTWARE, _PROTOCOL, _LIST = "Software_1", "Protocol_1", "List_1"
#: The terms for a spectrum file, and for the ids of its spectra.
_FORMATS = {
    "mgf": ("Mascot MGF format", "multiple peak list nativeID format"),
    "mzml": ("mzML format", "mzML unique identifier"),
    "ms2": ("MS2 format", "scan number only nativeID format"),
}
_UNKNOWN_FORMAT = ("mass spectrometer file format", "native spectrum identifier format")
_NOT_IN_A_URI = re.compile(r"%(?![0-9A-Fa-f]{2})|[][:]|#(?=.*#)")
_NOT_IN_XML = r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]"
_STARTS = r"(?:[1-9]\d*)?(?:;(?:[1-9]\d*)?)*"


def as_mzid(results: Results, level: float) -> Export:
    """With no date, the same results give the same bytes."""
    summary = results.summary
    table = _located(accepted_psms(results, level), summary.get("spectrum_files", {}))
    _check(table)
    runs = table.drop_duplicates("run")
    run_ids = {run: f"SpectraData_{number}" for number, run in enumerate(runs["run"], 1)}
    sequences = Sequences()
    spectra = _spectrum_results(table, run_ids, sequences)
    root = E.MzIdentML(
        vocabularies(),
        E.AnalysisSoftwareList(_software(summary)),
        sequences.collection(),
        E.AnalysisCollection(_analysis(run_ids)),
        E.AnalysisProtocolCollection(_protocol(level)),
        E.DataCollection(
            E.Inputs(
                _database(summary.get("settings", {}).get("fasta", "unknown")),
                *(_spectra_data(psm, run_ids[psm.run]) for psm in runs.itertuples()),
            ),
            E.AnalysisData(E.SpectrumIdentificationList(*spectra, id=_LIST)),
        ),
        id="msequip",
        version="1.2.0",
    )
    content = etree.tostring(root, encoding="utf-8", xml_declaration=True, pretty_print=True)
    return Export(content, counted(len(table), "PSM"))


def _located(table: pd.DataFrame, files: Mapping[str, Mapping[str, str]]) -> pd.DataFrame:
    """With each PSM's `file` and its `format`, which are empty if the results do not give them."""
    table = table.reindex(columns=table.columns.union(["spectrum_index", "protein_starts"]))
    if table["spectrum_index"].isna().any():
        files = {}
    return table.assign(
        file=[files.get(run, {}).get("name", "") for run in table["run"]],
        format=[files.get(run, {}).get("format", "") for run in table["run"]],
        protein_starts=table["protein_starts"].astype("string").fillna(""),
    )


def _check(table: pd.DataFrame) -> None:
    for column in ("run", "spectrum_id", "proteins"):
        if len(unfit := table[column][table[column].str.contains(_NOT_IN_XML)]):
            raise InputError(
                f"{unfit.iloc[0]!r} holds a control character, which XML cannot. Take it out of "
                f"the column {column} of psms.tsv."
            )
    if table["precursor_mz"].isna().any():
        logger.warning("The results lack precursor m/z, so it is NaN. Score the run again for it.")
    if not table["format"].isin(_FORMATS).all():
        logger.warning(
            "The results do not locate their spectra and peptides, so the file will not pass the "
            "PSI's validator. Score the run again for one that does."
        )
    elif unplaced := sum(None in _starts(psm).values() for psm in table.itertuples()):
        logger.warning(
            "In %s the peptide has no position in a protein that the engine names, which the PSI's "
            "validator will report. Check that the FASTA is the one that was searched.",
            counted(unplaced, "PSM"),
        )


def _starts(psm: Any) -> dict[str, int | None]:
    """Where the peptide starts in each of its proteins. Cells that were edited say nothing."""
    names, starts = psm.proteins.split(";"), psm.protein_starts.split(";")
    if len(names) != len(starts) or not re.fullmatch(_STARTS, psm.protein_starts):
        return dict.fromkeys(protein_names(psm.proteins))
    return {name: int(start) if start else None for name, start in zip(names, starts, strict=True)}


def _spectrum_results(
    table: pd.DataFrame, run_ids: Mapping[str, str], sequences: Sequences
) -> list[Element]:
    """A spectrum may occur only once, so the matches of its several precursors go together."""
    results: dict[tuple[str, int], Element] = {}
    # psm_utils reads no time at all unless the first PSM has one.
    timed_first = table.sort_values("retention_time", key=pd.Series.isna, kind="stable")
    for psm in timed_first.itertuples():
        spectrum = psm.run, psm.spectrum_index if psm.format else psm.Index
        if spectrum not in results:
            results[spectrum] = _spectrum_result(psm, run_ids[psm.run])
        earlier_items = len(results[spectrum].findall("{*}SpectrumIdentificationItem"))
        results[spectrum].insert(earlier_items, _item(psm, sequences))
    return list(results.values())


def _spectrum_result(psm: Any, run_id: str) -> Element:
    result = E.SpectrumIdentificationResult(
        term("peak list scans", psm.scan),
        id=f"SIR_{psm.Index}",
        spectrumID=psm.spectrum_id,
        spectraData_ref=run_id,
    )
    if psm.format == "mgf":
        result.set("spectrumID", f"index={psm.spectrum_index}")
        result.append(term("spectrum title", psm.spectrum_id))
    if not math.isnan(psm.retention_time):
        result.append(term("scan start time", psm.retention_time, **SECONDS))
    return result


def _item(psm: Any, sequences: Sequences) -> Element:
    peptide = parse_proforma(psm.peptidoform)
    evidence = [sequences.evidence(peptide, *place) for place in _starts(psm).items()]
    return E.SpectrumIdentificationItem(
        *(E.PeptideEvidenceRef(peptideEvidence_ref=one) for one in evidence),
        term("search engine specific score", psm.log_bf),
        term("PSM-level q-value", psm.psm_qvalue),
        term("PSM-level local FDR", psm.psm_fdr),
        E.userParam(name="n_proteins", value=str(psm.n_proteins), type="xsd:string"),
        id=f"SII_{psm.Index}",
        peptide_ref=sequences.peptide(peptide),
        chargeState=str(psm.charge),
        experimentalMassToCharge=str(psm.precursor_mz).replace("nan", "NaN"),
        calculatedMassToCharge=f"{peptide.mass / psm.charge + PROTON:.6f}",
        rank="1",
        passThreshold="true",
    )


def _software(summary: Mapping[str, Any]) -> Element:
    """The rules ask for a term of PSI-MS, which has none for us. So it is that of the search."""
    searched_by = column_key(summary.get("engine", "")).removeprefix("crux")
    engine = next((name for name in ENGINES if searched_by.startswith(column_key(name))), None)
    name = term(engine) if engine else term("custom unreleased software tool", "msequip-plugin")
    return E.AnalysisSoftware(
        E.SoftwareName(name),
        E.Customizations(
            "The matches and error rates are msequip-plugin's, from rescoring a search."
        ),
        id=_SOFTWARE,
        name="msequip-plugin",
        version=summary.get("msequip_plugin_version", "unknown"),
    )


def _analysis(run_ids: Mapping[str, str]) -> Element:
    return E.SpectrumIdentification(
        *(E.InputSpectra(spectraData_ref=one) for one in run_ids.values()),
        E.SearchDatabaseRef(searchDatabase_ref=DATABASE),
        id="Identification_1",
        spectrumIdentificationProtocol_ref=_PROTOCOL,
        spectrumIdentificationList_ref=_LIST,
    )


def _protocol(level: float) -> Element:
    return E.SpectrumIdentificationProtocol(
        E.SearchType(term("ms-ms search")),
        E.AdditionalSearchParams(term("no special processing")),
        E.Threshold(term("PSM:FDR threshold", level)),
        id=_PROTOCOL,
        analysisSoftware_ref=_SOFTWARE,
    )


def _database(fasta: str) -> Element:
    return E.SearchDatabase(
        E.FileFormat(term("FASTA format")),
        E.DatabaseName(E.userParam(name=Path(fasta).name)),
        id=DATABASE,
        location=quote(fasta),
    )


def _spectra_data(psm: Any, run_id: str) -> Element:
    """Of the run that the PSM is from."""
    file_format, id_format = _FORMATS.get(psm.format, _UNKNOWN_FORMAT)
    return E.SpectraData(
        E.FileFormat(term(file_format)),
        E.SpectrumIDFormat(term(id_format)),
        id=run_id,
        name=psm.run,
        location=_uri(psm.file or file_name(psm.run)),
    )


def _uri(name: str) -> str:
    """Escape no more than the schema demands, because readers take the location as it stands."""
    return _NOT_IN_A_URI.sub(lambda found: quote(found[0]), name)
