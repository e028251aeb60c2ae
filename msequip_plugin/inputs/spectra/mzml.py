"""mzML 1.1, streamed, decoding the peaks of MS2 spectra only."""

import base64
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.identifiers import scan_number
from msequip_plugin.inputs.spectra import numpress
from msequip_plugin.inputs.spectra.collect import ELECTRON_BASED, ION_TRAP, Spectrum
from msequip_plugin.inputs.xmlstream import Element, elements, expecting

#: The most that one array may unpack to: 8 million peaks in double precision.
MAX_ARRAY_BYTES = 64 << 20

Terms = dict[str, dict[str, str]]  # Each cvParam's attributes, by accession.

_MS_LEVEL, _MSN_SPECTRUM, _PROFILE_SPECTRUM = "MS:1000511", "MS:1000580", "MS:1000128"
_NEGATIVE_SCAN, _START_TIME, _FILTER = "MS:1000129", "MS:1000016", "MS:1000512"
_SCAN_LOW, _SCAN_HIGH, _TITLE = "MS:1000501", "MS:1000500", "MS:1000796"
_SELECTED_MZ, _CHARGE, _POSSIBLE_CHARGE = "MS:1000744", "MS:1000041", "MS:1000633"
_ISOLATION_TARGET, _ISOLATION_UPPER = "MS:1000827", "MS:1000829"
_MZ_ARRAY, _INTENSITY_ARRAY = "MS:1000514", "MS:1000515"
_NO_COMPRESSION = "MS:1000576"
# Alone, after dropping low bits, and after each MS-Numpress codec.
_ZLIB = {"MS:1000574", "MS:1003088", "MS:1002746", "MS:1002747", "MS:1002748"}
_COMPRESSIONS = {_NO_COMPRESSION, *_ZLIB, *numpress.CODECS}
_TYPES = {"MS:1000523": "<f8", "MS:1000521": "<f4", "MS:1000522": "<i8", "MS:1000519": "<i4"}
_ELECTRON_METHODS = {
    "MS:1002631": "EThcD spectrum",
    "MS:1000250": "ECD spectrum",
    "MS:1003294": "EAD spectrum",
    "MS:1003182": ELECTRON_BASED,
    "MS:1000598": ELECTRON_BASED,
}
_ION_TRAPS = {"MS:1000264", "MS:1000082", "MS:1000291", "MS:1000078", "MS:1000083"}


def recognises(head: str) -> bool:
    """Whether a file that starts with `head` is mzML."""
    return re.search(r"<(\w+:)?(indexed)?mzML\b", head) is not None


def read(path: Path) -> Iterator[Spectrum]:
    """Yield each MS2 spectrum."""
    groups: dict[str, Terms] = {}
    is_ion_trap: dict[str, bool] = {}
    tags = ("referenceableParamGroup", "instrumentConfiguration", "spectrum", "chromatogram")
    position = 0
    with expecting(path, "mzML"):
        for tag, element in elements(path, *tags, "offset"):
            if tag == "referenceableParamGroup":
                groups[element.attrib["id"]] = _terms(element, groups)
            elif tag == "instrumentConfiguration":
                # In a hybrid, the last analyser is the one that measures.
                analysers = sorted(
                    element.iter("{*}analyzer"), key=lambda a: int(a.get("order", 0))
                )
                last = _terms(analysers[-1], groups) if analysers else {}
                is_ion_trap[element.attrib["id"]] = not _ION_TRAPS.isdisjoint(last)
            elif tag == "spectrum":
                terms = _terms(element, groups)
                if _value(terms, _MS_LEVEL, 2 if _MSN_SPECTRUM in terms else 1) == 2:
                    spectrum = _spectrum(path, element, terms, groups, is_ion_trap)
                    yield spectrum._replace(file_index=position)
                position += 1


def _terms(element: Element, groups: dict[str, Terms], *, nested: bool = False) -> Terms:
    """An element's terms with those of the groups that it refers to. The first of each counts."""
    terms: Terms = {}
    if element is not None:
        children = element.iter if nested else element.iterchildren
        for child in children("{*}cvParam", "{*}referenceableParamGroupRef"):
            if reference := child.get("ref"):
                terms = groups[reference] | terms
            else:
                terms.setdefault(child.get("accession"), dict(child.attrib))
    return terms


def _value(terms: Terms, accession: str, default: float = np.nan) -> float:
    return float(terms.get(accession, {}).get("value") or default)


def _spectrum(
    path: Path, element: Element, terms: Terms, groups: dict[str, Terms], traps: dict[str, bool]
) -> Spectrum:
    identifier = element.attrib["id"]
    scan = element.find("{*}scanList/{*}scan")
    precursor = element.find("{*}precursorList/{*}precursor")
    terms = terms | _terms(scan, groups, nested=True) | _terms(precursor, groups, nested=True)

    target = _value(terms, _ISOLATION_TARGET)
    precursor_mz = _value(terms, _SELECTED_MZ, target)
    # The window is centred on its target, which need not be the monoisotopic peak.
    above = _value(terms, _ISOLATION_UPPER) + (target - precursor_mz if target > 0 else 0)
    charge = _value(terms, _CHARGE, 0)
    if not charge and _POSSIBLE_CHARGE in terms:
        possible = element.findall(f".//{{*}}cvParam[@accession='{_POSSIBLE_CHARGE}']")
        charge = _value(terms, _POSSIBLE_CHARGE, 0) if len(possible) == 1 else 0
    time = terms.get(_START_TIME, {})
    in_minutes = time.get("unitAccession") == "UO:0000031" or time.get("unitName") == "minute"

    run: Element = next(element.iterancestors("{*}run"), {})
    configuration = None if scan is None else scan.get("instrumentConfigurationRef")
    in_trap = traps.get(configuration or run.get("defaultInstrumentConfigurationRef", ""), False)
    title = terms.get(_TITLE, {}).get("value", "")
    return Spectrum(
        identifier,
        *_peaks(path, element, groups),
        scan=scan_number(identifier if scan_number(identifier) >= 0 else title),
        precursor_mz=precursor_mz,
        charge=min(abs(int(charge)), 999),
        retention_time=_value(terms, _START_TIME) * (60 if in_minutes else 1),
        isolation_above=above,
        scan_range=(_value(terms, _SCAN_LOW), _value(terms, _SCAN_HIGH)),
        unusable=_unusable(terms, in_trap),
        says_profile=_PROFILE_SPECTRUM in terms,
    )


def _unusable(terms: Terms, in_trap: bool) -> str:
    for accession, reason in _ELECTRON_METHODS.items():
        if accession in terms:
            return reason
    # The filter line is the instrument's own word; some converters give all scans one analyser.
    filter_line = terms.get(_FILTER, {}).get("value", "")
    if filter_line.startswith("ITMS") or (
        in_trap and not filter_line.startswith(("FTMS", "ASTMS"))
    ):
        return ION_TRAP
    return "negative-ion spectrum" if _NEGATIVE_SCAN in terms else ""


def _peaks(
    path: Path, spectrum: Element, groups: dict[str, Terms]
) -> tuple[np.ndarray, np.ndarray]:
    arrays = {_MZ_ARRAY: np.empty(0), _INTENSITY_ARRAY: np.empty(0)}
    where = f"{path}, spectrum '{spectrum.get('id')}'"
    for array in spectrum.iter("{*}binaryDataArray"):
        terms = _terms(array, groups)
        for kind in arrays.keys() & terms.keys():
            length = array.get("arrayLength") or spectrum.get("defaultArrayLength", "0")
            arrays[kind] = _decode(array.findtext("{*}binary") or "", terms, length, where)
    mz, intensity = arrays.values()
    if len(mz) != len(intensity):
        raise InputError(
            f"{where} has {len(mz)} m/z values and {len(intensity)} intensities. Convert the "
            "run again."
        )
    return mz, intensity


def _decode(text: str, terms: Terms, length: str, where: str) -> np.ndarray:
    for accession, term in terms.items():
        if "compression" in term.get("name", "") and accession not in _COMPRESSIONS:
            raise InputError(
                f"{where} uses {term['name']}, which is not supported. Convert the run again "
                "with zlib, MS-Numpress or no compression."
            )
    try:
        data = base64.b64decode(text)
        if data and not _ZLIB.isdisjoint(terms):
            stream = zlib.decompressobj()
            data = stream.decompress(data, MAX_ARRAY_BYTES)
            if not stream.eof:
                raise ValueError(f"cut short, or over {MAX_ARRAY_BYTES >> 20} MB")
        if codecs := [numpress.CODECS[term] for term in terms if term in numpress.CODECS]:
            if 8 * int(length) > MAX_ARRAY_BYTES:
                raise ValueError(f"over {MAX_ARRAY_BYTES >> 20} MB")
            return numpress.unpack(data, codecs[0], int(length))
        kinds = [kind for accession, kind in _TYPES.items() if accession in terms]
        if not kinds:
            raise ValueError("no number type is given")
        return np.frombuffer(data, dtype=kinds[0])
    except (ValueError, zlib.error) as error:
        raise InputError(f"{where} has damaged peaks ({error}). Convert the run again.") from error
