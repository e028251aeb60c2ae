"""What file names and spectrum identifiers say about the run, the scan and the charge."""

import re
from functools import cache
from typing import NamedTuple

#: Starts the name of a run that a file gives only by number, as Crux's PIN identifiers do.
NUMBERED_RUN = "#"

_EXTENSION = re.compile(r"(\.(mgf|mzml|mzxml|mz5|ms2|cms2|bms2|raw|wiff|d|pkl))?(\.gz)?$", re.I)
_SCAN_FORMS = (
    re.compile(r"^(\d+)(?:-\d+)?$"),
    re.compile(r"(?<![a-z])scan(?:s|id|_?number)?\s*[=:#_ ]\s*(\d+)", re.I),
    re.compile(r"\.(\d+)\.\d+\.\d*(?:\.dta)?(?:\s|$)"),  # run.first.last.charge
)
_CRUX_ID = re.compile(r"(?:target|decoy)_(\d+)_(\d+)_(\d+)_-?\d+")
_MSGF_ID = re.compile(r"(.*?)_?SII_\d+_\d+_(-?\d+)_(\d+)_\d+")
_SEQUEST_ID = re.compile(r"(.+)_(\d+)_(\d{1,2})_\d+")
# Percolator's converters name a run after the engine's output: run.msgf, run.decoy.
_SEARCH_SUFFIX = re.compile(r"(?:(?:^|\.)(?:target|decoy|msgf|msgfplus))+$")
_DTA_ID = re.compile(r"(.+)\.(\d+)\.\d+\.(\d{1,2})(?:_\d+)?")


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


def split_psm_name(name: str) -> PsmName | None:
    """Read the PSM names of Crux, msgf2pin, Comet, sqt2pin and MSFragger."""
    if found := _CRUX_ID.fullmatch(name):
        return PsmName(NUMBERED_RUN + found[1], int(found[2]), int(found[3]))
    for form in (_MSGF_ID, _DTA_ID, _SEQUEST_ID):
        if (found := form.fullmatch(name)) and len(found[2]) < 19:
            return PsmName(run_name(_SEARCH_SUFFIX.sub("", found[1])), int(found[2]), int(found[3]))
    return None
