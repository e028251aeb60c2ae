"""The results of other rescorers (Percolator, mokapot, MS²Rescore)."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from msequip_plugin.errors import InputError, some
from msequip_plugin.inputs.identifiers import NUMBERED_RUN, run_name, split_psm_names
from msequip_plugin.inputs.psms.engines import pin
from msequip_plugin.inputs.psms.engines.base import (
    RawHit,
    from_columns,
    from_records,
    spelled_peptides,
)
from msequip_plugin.inputs.psms.hits import is_decoy_twin
from msequip_plugin.inputs.psms.labels import UnknownLabels, resolved
from msequip_plugin.inputs.psms.notation import Spelled, canonical, parse_peptide
from msequip_plugin.inputs.psms.repair import decoy_rows
from msequip_plugin.inputs.repeats import without_repeats
from msequip_plugin.inputs.spectra.locating import is_unnamed
from msequip_plugin.inputs.tables import Table, find_header, read_table
from msequip_plugin.inputs.text import read_head
from msequip_plugin.inputs.xmlstream import elements, expecting
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

_COLUMNS = [
    *("run", "spectrum_id", "native_id", "charge", "peptidoform", "is_decoy"),
    *("score", "qvalue", "pep"),
]

# Column keys in the tables of MS²Rescore, mokapot, Crux's percolator and Percolator itself.
_SCORE = ("mokapotscore", "percolatorscore", "score")
_QVALUE = ("mokapotqvalue", "percolatorqvalue", "qvalue")
_PEP = ("mokapotpep", "mokapotposteriorerrorprob", "percolatorpep", "posteriorerrorprob", "pep")
_PEPTIDE = ("peptidoform", "peptide", "sequence")
_SPECTRUM = ("spectrumid", "specid", "psmid", "scan", "scannr")
_RUN = ("run", "filename", "file")
_PROTEINS = ("proteinlist", "proteins", "proteinids", "proteinid")
_FLAGS = ("isdecoy", "istarget", "label")
_TEXT = (*_PEPTIDE, *_SPECTRUM, *_RUN, *_PROTEINS, *_FLAGS)


def read_results(paths: Sequence[Path]) -> pd.DataFrame:
    """Read other tools' PSMs, one row each, in file order.

    The columns are run ("" if unknown; "#0", "#1"... if only numbered), spectrum_id, native_id
    (a second identifier, or ""), charge (0 if unknown), peptidoform (canonical), is_decoy, score,
    qvalue and pep. Percolator's and mokapot's tables may leave static modifications out, with no
    mass to recover them from: see `with_static_of`.
    """
    if not paths:
        raise InputError("No result file was given. Name Percolator's or mokapot's PSM table.")
    with without_repeats(paths):
        parts = [_read_file(Path(path)) for path in paths]
    # Each file numbers its runs anew. Decoys are never joined, so theirs need not match the targets'.
    if sum(not part["is_decoy"].all() for part in parts) > 1:
        for number, part in enumerate(parts):
            is_nameless = part["run"].map(is_unnamed).astype(bool)
            part.loc[is_nameless, "run"] = f"{NUMBERED_RUN}{number}" + part["run"]
    results = pd.concat(parts, ignore_index=True)
    results.attrs["source"] = some(paths)
    return results


def _read_file(path: Path) -> pd.DataFrame:
    head = read_head(path)
    if "<percolator_output" in head:
        rows = _from_xml(path)
    elif find_header(head, pin.is_header) and not find_header(head, _is_header):
        raise InputError(
            f"{path} has no q-values: it is Percolator's input, not its output. Give the PSM table "
            "that Percolator or mokapot wrote."
        )
    else:
        kind = "a result of Percolator, mokapot or MS²Rescore (spectrum, peptide, q-value)"
        rows = _from_table(read_table(path, kind, _is_header, _TEXT, runs_on=_PROTEINS))
    if rows.empty:
        logger.warning("%s holds no PSMs.", path)
    try:
        peptides = resolved(rows["peptide"].tolist(), None, str(path))
    except UnknownLabels as error:
        raise InputError(f"{error.finding} Replace each in the file by one of those.") from error
    rows["peptidoform"] = [peptide.proforma for peptide in peptides]
    rows["is_decoy"] = rows["is_decoy"].astype(bool) | _has_only_decoys(rows["proteins"].tolist())
    if not rows["is_decoy"].any() and is_decoy_twin(path):
        logger.info("%s marks no decoys; by its name, all its PSMs are decoys.", path)
        rows["is_decoy"] = True
    return rows[_COLUMNS].astype(
        {"charge": np.int64, "score": float, "qvalue": float, "pep": float}
    )


def _has_only_decoys(proteins: Sequence[tuple[str, ...]]) -> np.ndarray:
    """A piece that starts no list may be the end of a name with a comma, and lacks that name's tag."""
    starts = {names[0] for names in proteins if names}
    whole = [tuple(name for name in names if name in starts) for names in proteins]
    return decoy_rows(whole)[0]


def _is_header(keys: Collection[str]) -> bool:
    return all(any(key in keys for key in group) for group in (_SPECTRUM, _PEPTIDE, _QVALUE))


def _from_table(table: Table) -> pd.DataFrame:
    if table.find(*_SPECTRUM) in ("specid", "psmid"):
        rows = pin.identify(table)
    else:
        rows = from_columns(
            run=[run_name(name) for name in table.text(*_RUN)],
            spectrum_id=table.text(*_SPECTRUM, required=True),
            charge=table.integers("charge", default=0),
            proteins=[_proteins(cell) for cell in table.text(*_PROTEINS)],
            is_decoy=pin.decoy_flags(table),
        )
        if table.find("fileidx") and not table.find(*_RUN):
            rows["run"] = [f"{NUMBERED_RUN}{index}" for index in table.integers("fileidx")]
    suffixes = [re.search(r"/(\d{1,3})$", cell) for cell in table.text(*_PEPTIDE)]
    charges = np.array([int(found[1]) if found else 0 for found in suffixes], dtype=np.int64)
    return rows.assign(
        peptide=pd.Series(spelled_peptides(table, *_PEPTIDE), dtype=object),
        charge=np.where(charges > 0, charges, rows["charge"]),
        score=table.numbers(*_SCORE),
        qvalue=table.numbers(*_QVALUE),
        pep=table.numbers(*_PEP),
    )


def _proteins(cell: str) -> tuple[str, ...]:
    """Names from a Python list as pandas prints it, or from a list with commas."""
    quoted = re.findall(r"'([^'\s]+)[^']*'", cell) if cell.startswith("[") else None
    return tuple(filter(None, re.split(r"[,;\s]+", cell) if quoted is None else quoted))


def _from_xml(path: Path) -> pd.DataFrame:
    hits, figures = [], []
    with expecting(path, "Percolator XML"):
        for tag, psm in elements(path, "psm", "peptide"):
            if tag != "psm":
                continue
            attributes = {key.rpartition("}")[2]: value for key, value in psm.items()}
            spelled = {one.tag.rpartition("}")[2]: one for one in psm}["peptide_seq"].attrib["seq"]
            hits.append(
                RawHit(
                    run="",
                    spectrum_id=attributes["psm_id"],
                    peptide=parse_peptide(spelled),
                    proteins=tuple(one.text or "" for one in psm.iterchildren("{*}protein_id")),
                    is_decoy=attributes.get("decoy") == "true",
                )
            )
            names = ("svm_score", "q_value", "pep")
            figures.append([float(psm.findtext(f"{{*}}{one}") or "nan") for one in names])
    hits = [
        hit._replace(
            run=part.run,
            spectrum_id=str(part.scan) if part.scan >= 0 else hit.spectrum_id,
            native_id=part.native_id,
            charge=part.charge,
        )
        for hit, part in zip(hits, split_psm_names([hit.spectrum_id for hit in hits]), strict=True)
    ]
    return from_records(hits).join(pd.DataFrame(figures, columns=["score", "qvalue", "pep"]))


def with_static_of(peptidoforms: Iterable[str], reference: Iterable[str]) -> list[str]:
    """Put back the static modifications that Crux leaves out of Percolator's tables.

    One counts as static if every such site in the `reference` peptidoforms has it, and as left
    out if no such site in `peptidoforms` does.
    """
    peptidoforms = list(peptidoforms)
    theirs, ours = _labels_by_site(peptidoforms), _labels_by_site(reference)
    missing = {
        site: set.intersection(*found) - set().union(*theirs.get(site, []))
        for site, found in ours.items()
        # A variable modification can be on all of a handful of sites by chance.
        if len(found) >= 5 or site == "C"
    }
    missing = {site: labels for site, labels in missing.items() if labels}
    if not missing:
        return peptidoforms
    named = (f"{label} on {site}" for site, labels in missing.items() for label in sorted(labels))
    logger.info("Added static modifications that the results leave out: %s.", some(named))
    restored = {}
    for text in set(peptidoforms):
        sequence, labels = parse_peptide(text)
        sites = enumerate(["n", *sequence, "c"])
        added = [(at, label) for at, site in sites for label in missing.get(site, ())]
        restored[text] = canonical(Spelled(sequence, (*labels, *added))).proforma
    return [restored[text] for text in peptidoforms]


def _labels_by_site(peptidoforms: Iterable[str]) -> dict[str, list[set[str]]]:
    """The labels at each occurrence of each residue and terminus ("n" and "c")."""
    found: dict[str, list[set[str]]] = {}
    for text in {one for one in peptidoforms if isinstance(one, str) and one}:
        sequence, labels = parse_peptide(text)
        for at, site in enumerate(["n", *sequence, "c"]):
            found.setdefault(site, []).append({label for where, label in labels if where == at})
    return found
