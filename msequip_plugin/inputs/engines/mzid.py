"""mzIdentML, from MS-GF+, Crux or any other engine, in one pass."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msequip_plugin.chemistry import PROTON
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.decoys import protein_name
from msequip_plugin.inputs.engines.base import (
    DeclaredSearch,
    Format,
    RawHit,
    RawHits,
    from_records,
    numeric_scores,
)
from msequip_plugin.inputs.engines.static import StaticRule, with_static
from msequip_plugin.inputs.identifiers import run_name, scan_number
from msequip_plugin.inputs.notation import Spelled
from msequip_plugin.inputs.xmlstream import Element, elements, expecting
from msequip_plugin.modifications import resolve

_TRUE = ("true", "1")
_PEPTIDE_TERMINI = {"MS:1001189": "n", "MS:1001190": "c"}
_TIMES = ("scan start time", "retention time", "retention time(s)")


class _Evidence(NamedTuple):
    protein: str
    peptide: str
    is_decoy: bool


class _Document:
    """The parts of the file read so far. The schema puts each before those that refer to it."""

    def __init__(self) -> None:
        self.software: list[str] = []
        self.proteins: dict[str, str] = {}
        self.peptides: dict[str, Spelled] = {}
        self.evidence: dict[str, _Evidence] = {}
        self.runs: dict[str, str] = {}
        self.static: list[StaticRule] = []
        self.search = DeclaredSearch()
        self.hits: list[RawHit] = []
        self.scores: list[dict[str, str]] = []

    def add(self, tag: str, element: Element) -> None:
        get = element.get
        if tag == "PeptideEvidence":
            protein = self.proteins[get("dBSequence_ref")]
            is_decoy = get("isDecoy") in _TRUE
            self.evidence[get("id")] = _Evidence(protein, get("peptide_ref", ""), is_decoy)
        elif tag == "DBSequence":
            self.proteins[get("id")] = protein_name(get("accession", ""))
        elif tag == "Peptide":
            self.peptides[get("id")] = _peptide(element)
        elif tag == "SpectrumIdentificationResult":
            self._add_result(element)
        elif tag == "SpectraData":
            self.runs[get("id")] = run_name(get("location") or get("name", ""))
        elif tag == "AnalysisSoftware":
            self.software.append(get("name") or next(iter(_parameters(element, nested=True)), ""))
        elif tag == "SpectrumIdentificationProtocol":
            self.search, self.static = _search(element), _static_rules(element)

    def _add_result(self, result: Element) -> None:
        about = _parameters(result)
        native_id = result.attrib["spectrumID"]
        if re.fullmatch(r"\d+-\d+", native_id):  # Crux's first and last scan.
            native_id = native_id.partition("-")[0]
        title = about.get("spectrum title", "").strip()
        scan = scan_number(about.get("scan number(s)", ""))
        seconds = _seconds(result)
        for item in result.iterfind("{*}SpectrumIdentificationItem"):
            evidence = [
                self.evidence[reference.get("peptideEvidence_ref")]
                for reference in item.iterfind("{*}PeptideEvidenceRef")
            ]
            charge = abs(int(item.get("chargeState", 0)))
            mass = (float(item.get("calculatedMassToCharge", "nan")) - PROTON) * charge
            mass = mass if mass > 0 else np.nan
            peptide = self.peptides[item.get("peptide_ref") or evidence[0].peptide]
            self.hits.append(
                RawHit(
                    run=self.runs.get(result.get("spectraData_ref"), ""),
                    spectrum_id=title or native_id,
                    # MS-GF+ lists every modification with the peptide; Crux only variable ones.
                    peptide=peptide if self.is_msgf else with_static(peptide, self.static, mass),
                    charge=charge,
                    proteins=tuple(dict.fromkeys([one.protein for one in evidence])),
                    is_decoy=bool(evidence) and all(one.is_decoy for one in evidence),
                    precursor_mz=float(item.get("experimentalMassToCharge", "nan")),
                    engine_mass=mass,
                    retention_time=seconds,
                    scan=scan,
                    native_id=native_id if title else "",
                )
            )
            self.scores.append(_parameters(item))

    @property
    def is_msgf(self) -> bool:
        return "MS-GF+" in self.software


def read(path: Path) -> RawHits:
    """Read every SpectrumIdentificationItem."""
    document = _Document()
    tags = (
        *("AnalysisSoftware", "DBSequence", "Peptide", "PeptideEvidence", "SpectraData"),
        *("SpectrumIdentificationProtocol", "SpectrumIdentificationResult"),
        "ProteinAmbiguityGroup",  # Not used, but freed as it is read.
    )
    with expecting(path, "mzIdentML"):
        for tag, element in elements(path, *tags):
            document.add(tag, element)
    engine = next(filter(None, document.software), "mzIdentML")
    scores = numeric_scores(document.scores)
    return RawHits(engine, from_records(document.hits), scores, document.search)


def _parameters(element: Element, *, nested: bool = False) -> dict[str, str]:
    found = element.iter if nested else element.iterchildren
    return {p.get("name", ""): p.get("value", "") for p in found("{*}cvParam", "{*}userParam")}


def _seconds(result: Element) -> float:
    for parameter in result.iterchildren("{*}cvParam"):
        if parameter.get("name") in _TIMES:
            in_minutes = parameter.get("unitAccession") == "UO:0000031" or parameter.get(
                "unitName", ""
            ).startswith("min")
            try:
                return float(parameter.get("value", "nan")) * (60 if in_minutes else 1)
            except ValueError:  # A range, for merged scans. The spectra have the time too.
                break
    return np.nan


def _peptide(element: Element) -> Spelled:
    letters = list((element.findtext("{*}PeptideSequence") or "").strip())
    labels = []
    for change in element.iterchildren("{*}Modification", "{*}SubstitutionModification"):
        position = int(change.attrib["location"])
        if replacement := change.get("replacementResidue"):
            letters[position - 1] = replacement
        else:
            labels.append((position, _label(change)))
    return Spelled("".join(letters), tuple(labels))


def _label(change: Element) -> str:
    """The Unimod accession if the mass bears it out: engines let users name any mass."""
    mass = change.get("monoisotopicMassDelta")
    for parameter in change.iterchildren("{*}cvParam"):
        accession = parameter.get("accession", "")
        if mass is None:
            return accession if accession.startswith("UNIMOD:") else parameter.attrib["name"]
        try:
            if (
                accession.startswith("UNIMOD:")
                and abs(resolve(accession).mass - float(mass)) < 0.01
            ):
                return accession
        except InputError:  # Newer than our copy of Unimod.
            break
    return f"{float(change.attrib['monoisotopicMassDelta']):.6f}"


def _static_rules(protocol: Element) -> list[StaticRule]:
    rules = []
    for change in protocol.iter("{*}SearchModification"):
        limits = [p.get("accession") for p in change.iterfind("{*}SpecificityRules/{*}cvParam")]
        # A rule for a protein's terminus cannot be applied from the peptide alone.
        if change.get("fixedMod") in _TRUE and all(one in _PEPTIDE_TERMINI for one in limits):
            residues = re.sub("[^A-Z]", "", change.get("residues", ""))
            terminus = _PEPTIDE_TERMINI[limits[0]] if limits else ""
            rules.append(StaticRule(float(change.attrib["massDelta"]), residues, terminus))
    return rules


def _search(protocol: Element) -> DeclaredSearch:
    tolerances = [
        abs(float(parameter.get("value").split()[0]))
        for parameter in protocol.iterfind("{*}ParentTolerance/{*}cvParam[@value]")
        if parameter.get("unitAccession") == "UO:0000169"
    ]
    enzymes = protocol.iterfind("{*}Enzymes/{*}Enzyme[@missedCleavages]")
    # MS-GF+ writes -1 or 1000 for "no limit".
    missed = [n for one in enzymes if 0 <= (n := int(one.get("missedCleavages"))) < 100]
    named = _parameters(protocol, nested=True)
    isotopes = None
    if "MinIsotopeError" in named and "MaxIsotopeError" in named:
        low, high = int(named["MinIsotopeError"]), int(named["MaxIsotopeError"])
        isotopes = tuple(range(max(low, -10), min(high, 10) + 1)) or None
    return DeclaredSearch(max(tolerances, default=None), max(missed, default=None), isotopes)


FORMAT = Format("mzid", lambda head: bool(re.search(r"<(\w+:)?MzIdentML\b", head)), read)
