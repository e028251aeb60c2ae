"""mzIdentML, from MS-GF+, Crux or any other engine, in one pass."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.chemistry.modifications import C_TERM, N_TERM, resolve
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.decoys import protein_name
from msequip_plugin.inputs.identifiers import run_name, scan_number
from msequip_plugin.inputs.psms.declared import (
    PROTEIN_N_TERM,
    DeclaredModification,
    DeclaredSearch,
    merged_search,
    on_sites,
    specificity_of,
    whole_number,
)
from msequip_plugin.inputs.psms.engines.base import (
    Format,
    RawHit,
    RawHits,
    from_records,
    numeric_scores,
)
from msequip_plugin.inputs.psms.engines.parameters import search_beside
from msequip_plugin.inputs.psms.engines.static import StaticRule, with_static
from msequip_plugin.inputs.psms.notation import Spelled
from msequip_plugin.inputs.xmlstream import Element, elements, expecting

_TRUE = ("true", "1")
_PEPTIDE_TERMINI = {"MS:1001189": "n", "MS:1001190": "c"}
_PLACES = {"MS:1001189": N_TERM, "MS:1001190": C_TERM, "MS:1002057": PROTEIN_N_TERM}
# MS-GF+ cites the PSI-MS terms, but has no proline rule (Enzyme.java).
_MSGF_ENZYMES = {
    "tryp": "trypsin/p",
    "chymotrypsin": "chymotrypsin/p",
    "lysc": "lys-c/p",
    "argc": "arg-c/p",
    "gluc": "glu-c/p",
}
_NO_LIMIT = 1000  # Older versions of MS-GF+ write this many missed cleavages, and newer ones -1.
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
        self.mutants: set[str] = set()
        self.evidence: dict[str, _Evidence] = {}
        self.runs: dict[str, str] = {}
        self.static: list[StaticRule] = []
        self.searches: list[DeclaredSearch] = []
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
            if element.find("{*}SubstitutionModification") is not None:
                self.mutants.add(get("id"))
        elif tag == "SpectrumIdentificationResult":
            self._add_result(element)
        elif tag == "SpectraData":
            self.runs[get("id")] = run_name(get("location") or get("name", ""))
        elif tag == "AnalysisSoftware":
            self.software.append(get("name") or next(iter(_parameters(element, nested=True)), ""))
        elif tag == "SpectrumIdentificationProtocol":
            self.searches.append(_search(element, self.is_msgf))
            self.static = _static_rules(element)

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
            peptide_id = item.get("peptide_ref") or evidence[0].peptide
            peptide = self.peptides[peptide_id]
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
                    is_mutant=peptide_id in self.mutants,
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
    search = merged_search(document.searches)
    if search.enzyme is None and not any(document.software):
        # Crux names neither itself nor the enzyme, and lists only what its hits happen to carry.
        search = search_beside(path, is_comet=False)
    return RawHits(engine, from_records(document.hits), scores, search)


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


def _search(protocol: Element, is_msgf: bool) -> DeclaredSearch:
    tolerances = [
        abs(float(parameter.get("value").split()[0]))
        for parameter in protocol.iterfind("{*}ParentTolerance/{*}cvParam[@value]")
        if parameter.get("unitAccession") == "UO:0000169"
    ]
    enzymes = protocol.findall("{*}Enzymes/{*}Enzyme")
    missed = [whole_number(one.get("missedCleavages")) for one in enzymes]
    named = _parameters(protocol, nested=True)
    isotopes = None
    if "MinIsotopeError" in named and "MaxIsotopeError" in named:
        low, high = int(named["MinIsotopeError"]), int(named["MaxIsotopeError"])
        isotopes = tuple(range(max(low, -10), min(high, 10) + 1)) or None
    enzyme = _enzyme(enzymes, is_msgf)
    is_semi = any(one.get("semiSpecific") in _TRUE for one in enzymes)
    specificity = "semi" if is_semi else enzyme and "full"
    has_modifications = (is_msgf and enzyme) or protocol.find("{*}ModificationParams") is not None
    return DeclaredSearch(
        precursor_tolerance_ppm=max(tolerances, default=None),
        missed_cleavages=max((n for n in missed if n is not None and n < _NO_LIMIT), default=None),
        isotope_errors=isotopes,
        enzyme=enzyme,
        specificity=specificity_of(named.get("NumTolerableTermini")) or specificity,
        min_length=whole_number(named.get("MinPepLength")),
        max_length=whole_number(named.get("MaxPepLength")),
        modifications=tuple(_modifications(protocol)) if has_modifications else None,
        max_variable_modifications=whole_number(named.get("MaxNumModifications")),
    )


def _enzyme(enzymes: list[Element], is_msgf: bool) -> str | None:
    patterns = [(one.findtext("{*}SiteRegexp") or "").replace(" ", "").strip() for one in enzymes]
    if len(enzymes) != 1:
        return "|".join(patterns) if enzymes and all(patterns) else None
    own_name = enzymes[0].get("id", "").lower()
    if is_msgf and own_name in _MSGF_ENZYMES:
        return _MSGF_ENZYMES[own_name]
    name = next(iter(_parameters(enzymes[0], nested=True)), None) or enzymes[0].get("name")
    return patterns[0] or name


def _modifications(protocol: Element) -> Iterator[DeclaredModification]:
    for change in protocol.iter("{*}SearchModification"):
        limits = [p.get("accession") for p in change.iterfind("{*}SpecificityRules/{*}cvParam")]
        if all(one in _PLACES for one in limits):
            residues = re.sub("[^A-Z]", "", change.get("residues", ""))
            terminus = _PLACES[limits[0]] if limits else ""
            mass, is_fixed = float(change.attrib["massDelta"]), change.get("fixedMod") in _TRUE
            yield from on_sites(mass, residues, terminus, is_fixed=is_fixed)


FORMAT = Format("mzid", lambda head: bool(re.search(r"<(\w+:)?MzIdentML\b", head)), read)
