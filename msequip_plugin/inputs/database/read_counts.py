"""Read counts in FASTA and FASTQ headers, as repertoire and amplicon tools write them."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

#: A file's first headers, by which counts that have no key are told from names.
SAMPLE = 100

# Keys without case or underscores. A header with several is read by the earliest group.
_KEYS = (
    # Ours, MiXCR's, pRESTO's and AIRR's.
    "reads readcount readcounts nreads numreads totalreads clonecount dupcount duplicatecount",
    # Molecules, and the reads behind a consensus.
    "umis umicount uniqueumicount uniquemoleculecount conscount consensuscount",
    # USEARCH's, VSEARCH's and OBITools', which could also count something else.
    "size count counts abundance copies copynumber redundancy seqcount clonesize clustersize",
)
_RANK = {key: rank for rank, keys in enumerate(_KEYS) for key in keys.split()}
_NUMBER = r"\d+(?:,\d{3}(?!\d))*(?:\.\d+)?(?:[eE][+-]?\d+)?"
_FIELD = re.compile(rf"\b(\w++)\"?(?: ?= ?|: ?)\"?({_NUMBER})(?![A-Za-z\d])")
#: pRESTO's counts. It lists a field's values between commas, as one for each mate of a pair.
LISTED_KEYS = ("conscount", "consensuscount", "dupcount")
_PRESTO_HEADER = re.compile(r"[^|]*(?:\|[A-Z\d_]+=[^|=]*)+")
_SECOND_VALUE = re.compile(r"\d+,\d")
_ENDS_IN_KEY = re.compile(r"_(reads|count|size)$", re.IGNORECASE)
_NOT_OF_READS = re.compile(r"(?:cdr\d|mutations?|insert)_[a-z]+$", re.IGNORECASE)
# RANK-COUNT from fastx_collapser, and RANK-COUNT-RPM from FASTAptamer.
_RANKED = re.compile(r"(?:\D*_)?(\d+)-(\d+)(?:-[\d.]+)?(?!\S)")
# NAME_xCOUNT from miRDeep2's and seqcluster's collapsers.
_TIMES = re.compile(r"\S*_x(\d+)(?!\S)")


class ReadCounts:
    """Reads the headers of one file, and keeps a tally of the forms that it met."""

    def __init__(self, first_headers: Sequence[str]) -> None:
        self._is_ranked = _is_ranked(first_headers)
        self._has_times = all(map(_TIMES.match, first_headers))
        self._forms: Counter[str] = Counter()
        self._passed_over = ""
        self._headers = self._lists = 0

    def of(self, header: str) -> float:
        """The header's count; NaN if it has none."""
        self._headers += 1
        if not (found := self._keyed(header) or self._unkeyed(header)):
            return math.nan
        form, number = found
        self._forms[form] += 1
        return float(number.replace(",", ""))

    def in_words(self) -> str:
        """For the log."""
        if not self._forms:
            hint = f" ('{self._passed_over}' is not one; write reads=N)" * bool(self._passed_over)
            return f"no header has a read count{hint}"
        forms = ", ".join(f"{form} ({n:,})" for form, n in self._forms.most_common())
        lists = f"; {self._lists:,} list several, and the first is used" * bool(self._lists)
        counted = f"{self._forms.total():,} of {self._headers:,}"
        return f"{counted} sequences have a read count, from {forms}{lists}"

    def _keyed(self, header: str) -> tuple[str, str] | None:
        if "=" not in header and ":" not in header:
            return None
        fields = []
        for field in _FIELD.finditer(header):
            key = field[1]
            if (rank := count_rank(key)) is None and (ending := _ENDS_IN_KEY.search(key)):
                if _ends_the_name(header, field):
                    key, rank = ending[1], count_rank(ending[1])
                else:
                    self._passed_over = field[0]
            if rank is not None:
                fields.append((rank, field.start(), key, field))
        if not fields:
            return None
        *_, key, field = min(fields)
        if _is_list(header, key, field):
            self._lists += 1
            return f"{key}=", field[2].partition(",")[0]
        return f"{key}=", field[2]

    def _unkeyed(self, header: str) -> tuple[str, str] | None:
        if self._is_ranked and (found := _RANKED.match(header)):
            return "RANK-COUNT", found[2]
        if self._has_times and (found := _TIMES.match(header)):
            return "NAME_xCOUNT", found[1]
        return None


def is_count(text: str) -> bool:
    """Whether the text is one whole field, such as `size=15`."""
    field = _FIELD.fullmatch(text)
    return field is not None and count_rank(field[1]) is not None


@lru_cache(maxsize=256)
def count_rank(key: str) -> int | None:
    """Lower for a key that is more surely a read count; None for any other key."""
    return _RANK.get(key.replace("_", "").lower())


def _is_list(header: str, key: str, field: re.Match[str]) -> bool:
    """Anywhere but in pRESTO's fields, a comma before three digits marks thousands."""
    if not _SECOND_VALUE.match(header, field.start(2)):
        return False
    return key.replace("_", "").lower() in LISTED_KEYS or bool(_PRESTO_HEADER.fullmatch(header))


def _ends_the_name(header: str, field: re.Match[str]) -> bool:
    """As in `clone7_size=15`, and not in `clone7 cdr3_size=15` or `clone7;mutation_count=7`."""
    return not re.search(r"[\s;|]", header[: field.start()]) and not _NOT_OF_READS.search(field[1])


def _is_ranked(headers: Sequence[str]) -> bool:
    """Ranks that rise from 1 and counts that fall tell these from names such as plate-well."""
    fields = [found for header in headers if (found := _RANKED.match(header))]
    if len(fields) < max(len(headers), 2):
        return False
    ranks = [int(field[1]) for field in fields if field[0][0].isdigit()]
    counts = [int(field[2]) for field in fields if field[0][0].isdigit()]
    return ranks[:1] == [1] and ranks == sorted(ranks) and counts == sorted(counts, reverse=True)
