"""The ways that engines spell a modified peptide, read into a sequence and labelled sites."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from msequip_plugin.errors import InputError
from msequip_plugin.modifications import ModifiedPeptide, modified_peptide


class Spelled(NamedTuple):
    """A peptide as a file gives it. Position 0 is the N-terminus, length + 1 the C-terminus."""

    sequence: str
    labels: tuple[tuple[int, str], ...] = ()


_FLANKED = re.compile(r"[A-Z_*\[\]-]?\.(.+)\.[A-Z_*\[\]-]?")
_TAG = r"\[((?:[^\[\]]|\[[^\[\]]*\])+)\]"
_PIECE = re.compile(
    rf"([A-Z])|{_TAG}|\(((?:[^()]|\([^()]*\))+)\)|([+-]\d+(?:\.\d+)?)|(-|[nc](?=\[))"
)
_FIXED_RULE = re.compile(rf"<{_TAG}@([^>]+)>")
_NUMBER = re.compile(r"[+-]?\d+(?:\.\d*)?")


@lru_cache(maxsize=1 << 16)
def parse_peptide(text: str) -> Spelled:
    """Read ProForma, `K.n[42.01]PEPM[16]K.A`, `+42.011PEPM+15.995K` or `[UNIMOD:1]PEPK`."""
    if text.isascii() and text.isalpha() and text.isupper():
        return Spelled(text)
    body = re.sub(r"/-?\d+$", "", _FIXED_RULE.sub("", text)).strip("_")
    if flanked := _FLANKED.fullmatch(body):
        body = flanked[1]
    letters: list[str] = []
    labels: list[tuple[int, str]] = []
    past_end = read = 0
    for piece in _PIECE.finditer(body):
        if piece[1] and past_end:
            break
        read += len(piece[0])
        if piece[1]:
            letters.append(piece[1])
        elif piece[5]:
            past_end = int(bool(letters))
        else:
            labels.append((len(letters) + past_end, piece[2] or piece[3] or piece[4]))
    if read != len(body) or not letters:
        raise InputError(
            f"'{text}' is not a peptide in capitals with each modification as a mass or a name on "
            "one site, such as PEPM[15.9949]K. Have the engine write masses, not symbols."
        )
    for label, targets in _FIXED_RULE.findall(text):
        sites = enumerate(["N-term", *letters, "C-term"])
        labels += [(position, label) for position, site in sites if site in targets.split(",")]
    return Spelled("".join(letters), tuple(labels))


def canonical(peptide: Spelled, mapping: Mapping[str, str] | None = None) -> ModifiedPeptide:
    """Resolve a peptide's labels, after renaming them by the user's `mapping`."""
    sequence, labels = peptide
    if not (sequence.isascii() and sequence.isalpha() and sequence.isupper()):
        raise InputError(f"'{sequence}' is not a peptide sequence in capital letters.")
    if not labels:
        return ModifiedPeptide(sequence)
    return modified_peptide(sequence, [(at, _renamed(label, mapping)) for at, label in labels])


def _renamed(label: str, mapping: Mapping[str, str] | None) -> str:
    if not mapping:
        return label
    if label not in mapping and _NUMBER.fullmatch(label):
        # Users copy masses from psm_utils' output, which adds a sign and drops zeros.
        same = (key for key in mapping if _NUMBER.fullmatch(key) and float(key) == float(label))
        label = next(same, label)
    return mapping.get(label, label)
