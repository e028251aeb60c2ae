"""What the built-in networks are told about each cleavage site."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from msequip_plugin.candidates.peptides import (
    LETTER,
    RESIDUE,
    SIDE_SHIFT,
    TERMINUS,
    Alphabet,
    Peptides,
)
from msequip_plugin.chemistry import RESIDUES
from msequip_plugin.parallel import kernel
from msequip_plugin.prediction.ions import site_offsets

OXIDISED_M, BEYOND_END = 20, 21
SYMBOLS = 22
_WINDOW = 4  # Residues on each side of the site.
_MAX_DISTANCE, _MAX_CHARGE = 12, 5

# Each slot picks one row of the first layer: the window, two residues at each terminus, the
# distances to both termini and to the nearest basic residues, and the precursor's charge.
_RESIDUE_SLOTS = 2 * _WINDOW + 4
SLOTS = _RESIDUE_SLOTS + 5
CATEGORIES = _RESIDUE_SLOTS * SYMBOLS + 4 * (_MAX_DISTANCE + 1) + _MAX_CHARGE
NUMBERS = 2 * BEYOND_END + 14
INSTRUMENT = NUMBERS - 1  #: Marks training data from a second instrument; 0 in use.

_R, _K, _H = (RESIDUES.index(letter) for letter in "RKH")
_ACTS_LIKE = {
    ("M", "Oxidation"): OXIDISED_M,
    ("N", "Deamidated"): RESIDUES.index("D"),
    ("Q", "Deamidated"): RESIDUES.index("E"),
    ("C", "Carbamidomethyl"): RESIDUES.index("C"),
}


@dataclass(frozen=True)
class SiteFeatures:
    """One row per cleavage site; peptide i has the rows `offsets[i]:offsets[i + 1]`."""

    offsets: np.ndarray
    categories: np.ndarray
    numbers: np.ndarray


def site_features(peptides: Peptides, charge: np.ndarray) -> SiteFeatures:
    offsets = site_offsets(peptides)
    categories = np.empty((offsets[-1], SLOTS), np.int16)
    numbers = np.zeros((offsets[-1], NUMBERS), np.float32)
    symbol, unfamiliar = _symbols(peptides.alphabet)
    tables = (symbol, unfamiliar, peptides.alphabet.masses)
    _fill(peptides.tokens, peptides.offsets, charge, tables, categories, numbers)
    return SiteFeatures(offsets, categories, numbers)


@cache
def _symbols(alphabet: Alphabet) -> tuple[np.ndarray, np.ndarray]:
    """Each residue's symbol, and whether it carries a modification that no symbol stands for.

    Such a residue is predicted as its unmodified form until adaptation learns the difference.
    """
    codes = np.arange(RESIDUE + 1)
    symbol, unfamiliar = codes & LETTER, codes > LETTER
    for code, change in enumerate(alphabet.side_chain, start=1):
        for (letter, label), familiar in _ACTS_LIKE.items():
            if label == change.label:
                residue = RESIDUES.index(letter) | code << SIDE_SHIFT
                symbol[residue], unfamiliar[residue] = familiar, False
    return symbol, unfamiliar


@kernel
def _fill(
    tokens: np.ndarray,
    offsets: np.ndarray,
    charge: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    categories: np.ndarray,
    numbers: np.ndarray,
) -> None:
    symbol_of, unfamiliar, masses = tables
    total, before = np.empty(BEYOND_END, np.float32), np.empty(BEYOND_END, np.float32)
    for peptide in range(len(charge)):
        own = tokens[offsets[peptide] : offsets[peptide + 1]]
        length, z = len(own), charge[peptide]
        total[:], before[:] = 0, 0
        mass = mass_before = odd = odd_before = 0.0
        for token in own:
            total[symbol_of[token & RESIDUE]] += 1
            mass += masses[token]
            odd += unfamiliar[token & RESIDUE]
        mobile = z - total[_R] - 0.6 * total[_K] - 0.4 * total[_H]
        for site in range(1, length):
            row = offsets[peptide] - peptide + site - 1
            before[symbol_of[own[site - 1] & RESIDUE]] += 1
            mass_before += masses[own[site - 1]]
            odd_before += unfamiliar[own[site - 1] & RESIDUE]

            for slot in range(_RESIDUE_SLOTS):
                place = site - _WINDOW + slot
                if slot >= 2 * _WINDOW:
                    place = (0, 1, length - 2, length - 1)[slot - 2 * _WINDOW]
                symbol = symbol_of[own[place] & RESIDUE] if 0 <= place < length else BEYOND_END
                categories[row, slot] = slot * SYMBOLS + symbol
            left = right = 0
            for distance in range(min(_MAX_DISTANCE, length), 0, -1):
                if distance <= site and own[site - distance] & LETTER in (_R, _K, _H):
                    left = distance
                if site + distance <= length and own[site + distance - 1] & LETTER in (_R, _K, _H):
                    right = distance
            first = _RESIDUE_SLOTS * SYMBOLS
            for slot, distance in enumerate((site, length - site, left, right)):
                categories[row, _RESIDUE_SLOTS + slot] = first + min(distance, _MAX_DISTANCE)
                first += _MAX_DISTANCE + 1
            # No training data has 1+ precursors: they start out as 2+ with a proton fewer.
            categories[row, SLOTS - 1] = first + min(max(z, 2), _MAX_CHARGE) - 1

            for symbol in range(BEYOND_END):
                numbers[row, symbol] = 0.5 * before[symbol]
                numbers[row, BEYOND_END + symbol] = 0.5 * (total[symbol] - before[symbol])
            rest = numbers[row, 2 * BEYOND_END :]
            rest[0], rest[1] = length / 10 - 1.3, 2 * site / length - 1
            rest[2], rest[3] = mass_before / 700 - 1, (mass - mass_before) / 700 - 1
            rest[4], rest[5] = mass / z / 300 - 2, mobile - 1
            rest[6], rest[7] = odd_before, odd - odd_before
            rest[8] = unfamiliar[own[site - 1] & RESIDUE]
            rest[9] = unfamiliar[own[site] & RESIDUE]
            rest[10], rest[11] = own[0] & TERMINUS != 0, own[length - 1] & TERMINUS != 0
            rest[12] = z == 1
