"""Protein sequences from FASTA, in flat arrays."""

import re
import string
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.decoys import usual_tag
from msequip_plugin.inputs.text import read_chunks
from msequip_plugin.recording import recorded_logger

logger = recorded_logger(__name__)

# Starting from the equals sign lets the search skip ahead.
_READS = re.compile(
    r"=(?i:(?<=[\W_](?:reads|count)=)|(?<=[\W_]size=))(\d+(?:,\d{3})*(?:\.\d+)?(?:[eE]\+?\d+)?)"
)
_COMMENT = re.compile(r"^[ \t]*[;#].*$", re.MULTILINE)
_HEADER = re.compile(r"\n[ \t]*>")
_UPPER = bytes.maketrans(string.ascii_lowercase.encode(), string.ascii_uppercase.encode())
_LAYOUT = string.whitespace.encode()
_GAPS_AND_NUMBERS = b"-.~0123456789"
_ALLOWED = string.ascii_uppercase.encode() + b"*"
_AMBIGUOUS = "BJOUXZ*"


@dataclass(frozen=True)
class Proteins:
    """A FASTA file's sequences. Protein i is `residues[offsets[i]:offsets[i + 1]]`."""

    names: Sequence[str]  #: Each header's first word, made distinct.
    residues: np.ndarray  #: uint8 upper-case ASCII; may hold B, J, O, U, X, Z and inner `*`.
    offsets: np.ndarray  #: int64.
    is_decoy: np.ndarray  #: bool.
    reads: np.ndarray  #: float64 from `reads=`, `size=` or `count=` in the header; or NaN.
    path: Path
    key: str = ""  #: The fingerprint of the file and how it was read, where that is known.

    def __len__(self) -> int:
        return len(self.names)

    def sequence(self, i: int) -> str:
        """Protein i's residues."""
        return self.residues[self.offsets[i] : self.offsets[i + 1]].tobytes().decode()


def read_fasta(path: Path, decoy_tag: str | None = None) -> Proteins:
    """Read proteins. Decoys are those whose name has `decoy_tag` or one of the usual tags."""
    path = Path(path)
    names: list[str] = []
    sequences: list[bytes] = []
    reads: list[float] = []
    empty = stripped = 0
    for record in _records(path):
        header, _, body = record.partition("\n")
        if ";" in body or "#" in body:
            body = _COMMENT.sub("", body)
        sequence = body.encode().translate(_UPPER, _LAYOUT)
        if not sequence.isalpha():
            bare = sequence.translate(None, _GAPS_AND_NUMBERS)
            stripped += len(bare) < len(sequence)
            sequence = bare.rstrip(b"*")
            if foreign := sequence.translate(None, _ALLOWED).decode():
                raise InputError(
                    f"{path}: the sequence of '{header.strip()[:60]}' holds '{foreign[0]}', which "
                    "is not a residue. Remove it, and start each header on a new line with '>'."
                )
        if not sequence:
            empty += 1
            continue
        words = header.split(maxsplit=1)
        names.append(words[0] if words else "unnamed")
        sequences.append(sequence)
        count = _READS.search(header)
        reads.append(float(count[1].replace(",", "")) if count else np.nan)
    if not names:
        raise InputError(f"{path} holds no sequences. Give the protein FASTA that was searched.")
    if empty:
        logger.warning("%s: skipped %d headers with no sequence.", path, empty)
    if stripped:
        logger.info("%s: removed gaps or position numbers from %d sequences.", path, stripped)

    is_decoy = [usual_tag(name) is not None for name in names]
    if decoy_tag:
        is_decoy = [
            usual or _has_tag(name, decoy_tag) for name, usual in zip(names, is_decoy, strict=True)
        ]
    if len(set(names)) < len(names):
        kept = _merge_or_rename(path, names, sequences, reads)
        names, sequences = [names[i] for i in kept], [sequences[i] for i in kept]
        reads, is_decoy = [reads[i] for i in kept], [is_decoy[i] for i in kept]
    offsets = np.cumsum([0, *map(len, sequences)], dtype=np.int64)
    joined = bytearray().join(sequences)
    _check_alphabet(path, joined)
    logger.info("%s: %d proteins, %d of them decoys.", path, len(names), sum(is_decoy))
    residues = np.frombuffer(joined, dtype=np.uint8)
    return Proteins(names, residues, offsets, np.array(is_decoy), np.array(reads), path)


def _has_tag(name: str, tag: str) -> bool:
    return name.startswith(tag) or name.endswith(tag) or f"|{tag}" in name


def _records(path: Path) -> Iterator[str]:
    """Each header and its sequence lines, without the `>`."""
    pending: list[str] = []
    started = False
    for chunk in read_chunks(path):
        rest, *records = _HEADER.split("\n" + chunk)
        if not started and (stray := _COMMENT.sub("", rest).strip()):
            what = "FASTQ reads" if stray[0] == "@" else f"'{stray.splitlines()[0][:40]}'"
            raise InputError(
                f"{path} is not FASTA: it starts with {what}, not with a '>' header. Give protein "
                "sequences, each under a line such as >name."
            )
        pending.append(rest)
        if records:
            if started:
                yield "".join(pending)
            yield from records[:-1]
            pending, started = [records[-1]], True
    if started:
        yield "".join(pending)


def _merge_or_rename(
    path: Path, names: list[str], sequences: list[bytes], reads: list[float]
) -> list[int]:
    """Rename other sequences of a name and add up the reads of equal ones; return those to keep."""
    taken = set(names)
    first: dict[tuple[str, bytes], int] = {}
    uses: dict[str, int] = {}
    renamed = 0
    for i, (name, sequence) in enumerate(zip(names, sequences, strict=True)):
        original = first.setdefault((name, sequence), i)
        if original != i:
            if not np.isnan(reads[i]):
                reads[original] = float(np.nansum([reads[original], reads[i]]))
        elif name not in uses:
            uses[name] = 1
        else:
            while names[i] in taken:
                uses[name] += 1
                names[i] = f"{name}#{uses[name]}"
            taken.add(names[i])
            renamed += 1
    logger.warning(
        "%s repeats names: merged %d entries with the same sequence, and added #2, #3... to %d "
        "with another.",
        path,
        len(names) - len(first),
        renamed,
    )
    return list(first.values())


def _check_alphabet(path: Path, residues: bytearray) -> None:
    # Proteins are about a third A, C, G, T and N.
    if len(residues) >= 20 and len(residues.translate(None, b"ACGTUN")) < 0.1 * len(residues):
        raise InputError(
            f"{path} holds nucleotide sequences: over 90% of its letters are A, C, G, T, U or N. "
            "Translate them to proteins first."
        )
    if found := [f"{residues.count(ord(c)):,} {c}" for c in _AMBIGUOUS if ord(c) in residues]:
        logger.warning("%s holds %s; peptides with these are skipped.", path, ", ".join(found))
