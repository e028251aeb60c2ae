"""The reading frames of a nucleotide sequence."""

from itertools import product

import numpy as np

from msequip_plugin.chemistry.masses import CODONS

_BASES = "ACGTN"
_COMPLEMENT = str.maketrans("ACGTRYKMBVDH", "TGCAYRMKVBHD")
# Any other letter is an uncertain base, as N is.
_NUMBERS = bytes("ACGT".find(chr(letter).replace("U", "T")) % len(_BASES) for letter in range(256))
_PLACE_VALUES = np.array([25, 5, 1], np.uint8)
#: Proteins are about a third A, C, G, T and N.
_MIN_BASE_SHARE = 0.9


def is_nucleotides(sequence: bytes) -> bool:
    others = len(sequence.translate(None, b"ACGTUN"))
    return others <= (1 - _MIN_BASE_SHARE) * len(sequence)


def six_frames(bases: bytes) -> list[str]:
    """Three frames of each strand, with `*` for a stop and X where the residue is uncertain."""
    if len(bases) < len(_PLACE_VALUES):
        return [""] * 6
    numbers = np.frombuffer(bases.translate(_NUMBERS), np.uint8)
    codons = np.correlate(numbers, _PLACE_VALUES).tobytes()  # The codon at every position.
    forward = codons.translate(_FORWARD).decode()
    reverse = codons.translate(_REVERSE).decode()[::-1]
    return [strand[frame::3] for strand in (forward, reverse) for frame in range(3)]


def coding_bases(sequence: bytes, residues: str) -> str:
    """The bases that encode these residues, on their own strand; empty if there are none."""
    if not is_nucleotides(sequence):
        return ""
    for number, frame in enumerate(six_frames(sequence)):
        if (at := frame.find(residues)) >= 0:
            is_reverse, shift = divmod(number, 3)
            strand = sequence.decode().replace("U", "T")
            if is_reverse:
                strand = strand.translate(_COMPLEMENT)[::-1]
            start = shift + 3 * at
            return strand[start : start + 3 * len(residues)]
    return ""


def _residue(codon: str) -> str:
    choices = product(*(base.replace("N", "ACGT") for base in codon))
    residues = {CODONS["".join(choice)] for choice in choices}
    return residues.pop() if len(residues) == 1 else "X"


def _table(codons: list[str]) -> bytes:
    return "".join(map(_residue, codons)).encode().ljust(256, b"X")


_TRIPLETS = list(map("".join, product(_BASES, repeat=3)))
_FORWARD = _table(_TRIPLETS)
_REVERSE = _table([codon.translate(_COMPLEMENT)[::-1] for codon in _TRIPLETS])
