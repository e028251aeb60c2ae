"""The elements of mzIdentML 1.2, and the terms of PSI-MS and Unimod that they hold."""

from functools import cache
from typing import TypeAlias

from lxml import etree
from lxml.builder import ElementMaker

from msequip_plugin.chemistry.modifications import Modification, offline_unimod

_NAMESPACE = "http://psidev.info/psi/pi/mzIdentML/1.2"

#: `E.Peptide(child, id="a")` is that element.
E = ElementMaker(namespace=_NAMESPACE, nsmap={None: _NAMESPACE})
Element: TypeAlias = etree._Element

_VOCABULARIES = {
    "PSI-MS": "https://raw.githubusercontent.com/HUPO-PSI/psi-ms-CV/master/psi-ms.obo",
    "UO": "https://raw.githubusercontent.com/bio-ontology-research-group/unit-ontology/master/unit.obo",
    "UNIMOD": "http://www.unimod.org/obo/unimod.obo",
}
_ACCESSIONS = {
    "FASTA format": "MS:1001348",
    "MS2 format": "MS:1001466",
    "Mascot MGF format": "MS:1001062",
    "PSM-level local FDR": "MS:1002351",
    "PSM-level q-value": "MS:1002354",
    "PSM:FDR threshold": "MS:1002260",
    "custom unreleased software tool": "MS:1000799",
    "mass spectrometer file format": "MS:1000560",
    "ms-ms search": "MS:1001083",
    "multiple peak list nativeID format": "MS:1000774",
    "mzML format": "MS:1000584",
    "mzML unique identifier": "MS:1001530",
    "native spectrum identifier format": "MS:1000767",
    "no special processing": "MS:1002495",
    "peak list scans": "MS:1000797",
    "scan number only nativeID format": "MS:1000776",
    "scan start time": "MS:1000016",
    "search engine specific score": "MS:1001153",
    "spectrum title": "MS:1000796",
    "unknown modification": "MS:1001460",
}
#: The search engines that have a term below "analysis software", and its accession.
ENGINES = {
    "Comet": "MS:1002251",
    "FragPipe": "MS:1003429",
    "MS-GF+": "MS:1002048",
    "MSFragger": "MS:1003014",
    "Mascot": "MS:1001207",
    "MaxQuant": "MS:1001583",
    "Sage": "MS:1004007",
    "Tide": "MS:1002575",
    "X!Tandem": "MS:1001476",
}
SECONDS = {"unitCvRef": "UO", "unitAccession": "UO:0000010", "unitName": "second"}


def vocabularies() -> Element:
    return E.cvList(*(E.cv(id=name, fullName=name, uri=uri) for name, uri in _VOCABULARIES.items()))


def term(name: str, value: object = "", **unit: str) -> Element:
    """A term of PSI-MS."""
    accession = _ACCESSIONS.get(name) or ENGINES[name]
    return E.cvParam(cvRef="PSI-MS", accession=accession, name=name, value=str(value), **unit)


def modification_term(change: Modification) -> Element:
    if change.label[0] in "+-":
        return term("unknown modification")
    return E.cvParam(cvRef="UNIMOD", accession=_unimod(change.label), name=change.label)


@cache
def _unimod(name: str) -> str:
    return f"UNIMOD:{offline_unimod().get(name, strict=True).id}"
