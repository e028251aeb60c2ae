"""What file names and spectrum identifiers say about the run, the scan and the charge."""

import math
import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

#: Starts the name of a run that a file gives only by number, as Crux's PIN identifiers do.
NUMBERED_RUN = "#"

#: X!Tandem adds this to a spectrum's number for each further charge that it tries (saxhandler.cpp).
NEXT_CHARGE = 100_000_000

_EXTENSION = re.compile(r"(\.(mgf|mzml|mzxml|mz5|ms2|cms2|bms2|raw|wiff|d|pkl))?(\.gz)?$", re.I)
_SCAN_FORMS = (
    re.compile(r"^(\d+)(?:-\d+)?$"),
    re.compile(r"(?<![a-z])scan(?:s|id|_?number)?\s*[=:#_ ]\s*(\d+)", re.I),
    re.compile(r"\.(\d+)\.\d+\.\d*(?:\.dta)?(?:\s|$)"),  # run.first.last.charge
)
_CRUX_ID = re.compile(r"(?:target|decoy)_(\d+)_(\d+)_(\d+)_-?\d+")
# Percolator's converters write FILE_[MASS_]SCAN_CHARGE_RANK (Reader.cpp), with the mass only under
# --id-with-exp-mass. msgf2pin puts MS-GF+'s own SII_SPECTRUM_RANK after FILE.
_MSGF_ID = re.compile(r"(.*?)_?SII_(\d{1,18})_\d+_(?:[\d.]+_)?(-?\d{1,18})_(\d+)_\d+")
_SEQUEST_ID = re.compile(r"(.+)_(\d{1,18})_(\d{1,2})_\d+")
_WITH_MASS = re.compile(r"(.+)_(\d{3,5}(?:\.\d{1,3})?)((?:_\d+){3})")
# Percolator's converters name a run after the engine's output: run.msgf, run.decoy.
_SEARCH_SUFFIX = re.compile(r"(?:(?:^|\.)(?:target|decoy|msgf|msgfplus))+$")
_DTA_ID = re.compile(r"(.+)\.(\d{1,18})\.\d+\.(\d{1,2})(?:_\d+)?")


@cache
def run_name(location: str) -> str:
    """A spectrum file's name without folder or extensions, from a path of any system."""
    name = re.split(r"[/\\]", location.strip().rstrip("/\\"))[-1]
    return _EXTENSION.sub("", name, count=1)


def scan_number(identifier: str) -> int:
    """The scan in a native id, a dta-style name, a title or a bare number; -1 if none."""
    for form in _SCAN_FORMS:
        if (found := form.search(identifier)) and len(found[1]) < 19:
            return int(found[1])
    return -1


def index_number(identifier: str) -> int:
    """The position from 0 in an identifier such as `index=12`; -1 if none."""
    found = re.search(r"(?<![a-z])index[=:]\s*(\d{1,18})", identifier, re.I)
    return int(found[1]) if found else -1


def plain_title(title: str) -> str:
    """An MGF title without the retention time that X!Tandem appends to it."""
    return title.partition("RTINSECONDS=")[0].strip() or title.strip()


class PsmName(NamedTuple):
    """The parts of a PSM's name in Percolator's files."""

    run: str
    scan: int
    charge: int
    #: MS-GF+'s index of the spectrum. Where it knew no scan, msgf2pin's is a mere count of results.
    native_id: str = ""


def split_psm_name(name: str) -> PsmName | None:
    """Read the PSM names of Crux, Comet, MSFragger, msgf2pin, sqt2pin and tandem2pin."""
    if found := _CRUX_ID.fullmatch(name):
        return PsmName(NUMBERED_RUN + found[1], int(found[2]), int(found[3]))
    if found := _MSGF_ID.fullmatch(name):
        index = f"index={int(found[2]) - 1}"
        return PsmName(_searched_run(found[1]), int(found[3]), int(found[4]), index)
    if found := _DTA_ID.fullmatch(name) or _SEQUEST_ID.fullmatch(name):
        return PsmName(_searched_run(found[1]), int(found[2]) % NEXT_CHARGE, int(found[3]))
    return None


def split_psm_names(names: Sequence[str]) -> list[PsmName]:
    """The names of one file, with no scan for those of no known form.

    A number that ends the run's name looks like a mass, but has far fewer values than there are PSMs.
    """
    parts = [found for found in map(_WITH_MASS.fullmatch, names) if found]
    decimals = {found[2] for found in parts if "." in found[2]}
    if len(parts) == len(names) and len(decimals) > math.sqrt(len(names)):
        names = [found[1] + found[3] for found in parts]
    return [split_psm_name(name) or PsmName("", -1, 0) for name in names]


def _searched_run(file: str) -> str:
    return run_name(_SEARCH_SUFFIX.sub("", file))
