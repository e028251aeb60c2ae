"""The edits of a peptide that keep its mass, derived from residue masses."""

from typing import NamedTuple

import numpy as np

from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.peptides import (
    ISOLEUCINE,
    LETTER,
    LEUCINE,
    grown,
)
from msequip_plugin.chemistry import RESIDUES
from msequip_plugin.parallel import kernel, leaf

EDITS = (
    "isoleucine_leucine",
    "adjacent_swap",
    "local_rearrangement",
    "isobaric_replacement",
    "compensating_substitutions",
    "moved_modification",
    "near_isobaric",
    "other_precursor_mass",
)
I_OR_L, SWAP, _REARRANGEMENT, _REPLACEMENT, _COMPENSATING, _MOVED, _NEAR, OTHER_MASS = range(
    len(EDITS)
)
#: The edits that only another sequence explains. Modifications and isotopes mimic the later ones.
REARRANGED = (SWAP, _REARRANGEMENT, _REPLACEMENT, _COMPENSATING)
_SAME_MASS = 0.002
_MODIFIED_SHARE = 0.1  # How much rarer a variably modified residue is taken to be.
# Orders of three or four residues that move both outer ones.
_ORDERS = np.array([[2, 1, 0, 3], [1, 2, 0, 3], [2, 0, 1, 3], [1, 2, 3, 0], [3, 0, 1, 2]])


class Pieces(NamedTuple):
    """Every run of one or two residues, by mass. The second token of a single is -1."""

    mass: np.ndarray
    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray
    plain: np.ndarray  #: Each letter's token, with its fixed modification.
    cleaved: np.ndarray  #: Whether a letter can stand at the end that the enzyme recognises.
    keep_first: bool


def replacement_pieces(index: PeptideIndex) -> Pieces:
    """New residues are weighted by how common they are in the database."""
    letters, rules = np.arange(len(RESIDUES)), index.rules
    frequency = index.digest.frequencies
    plain = letters | rules.fixed[0]
    tokens, weights = [plain], [frequency]
    for bits in rules.variable[rules.place == 0]:
        tokens.append((letters | bits)[bits > 0])
        weights.append(_MODIFIED_SHARE * frequency[bits > 0])
    token, weight = np.concatenate(tokens), np.concatenate(weights)
    first = np.concatenate([token, np.repeat(token, len(token))])
    second = np.concatenate([np.full(len(token), -1), np.tile(token, len(token))])
    # Two residues in place of one are as likely as one, for a residue of average frequency.
    weight = np.concatenate([weight / len(RESIDUES), np.outer(weight, weight).ravel()])
    mass = rules.masses[first] + np.where(second >= 0, rules.masses[second], 0)
    order = np.argsort(mass, kind="stable")
    enzyme = index.space.enzyme
    sites = enzyme.before or enzyme.after if index.space.enzymatic_ends else RESIDUES
    cleaved = np.array([letter in sites for letter in RESIDUES])
    columns = (mass[order], first[order], second[order], weight[order])
    return Pieces(*columns, plain, cleaved, rules.keep_first)


@kernel
def list_edits(
    own: np.ndarray, masses: np.ndarray, pieces: Pieces, room: np.ndarray, out: np.ndarray
) -> tuple[np.ndarray, int]:
    """List a peptide's edits, eight numbers each.

    They are: the kind, the piece (or -1), the first position changed, how many residues go from
    there, and up to four tokens that come instead (-1 ends them). A negative count marks two
    separate substitutions, the second that far after the first. `room` holds each precursor
    window, less the peptide's mass.
    """
    length, count = len(own), 0
    for at in range(length):
        here = own[at]
        out = grown(out, 8 * (count + 40 + length))
        if at + 1 < length and here != own[at + 1]:
            count = _note(out, count, SWAP, -1, at, 2, own[at + 1], here, -1, -1)
        for order in _ORDERS:
            size = 3 if order[3] == 3 else 4
            if at + size > length:
                continue
            new = own[at + order[0]], own[at + order[1]], own[at + order[2]]
            last = own[at + order[3]] if size == 4 else -1
            if new[0] != here and own[at + order[size - 1]] != own[at + size - 1]:
                count = _note(out, count, _REARRANGEMENT, -1, at, size, *new, last)
        if here != pieces.plain[here & LETTER]:
            for to in range(length):
                if own[to] <= LETTER:
                    left, moved = pieces.plain[here & LETTER], own[to] | here & ~LETTER
                    pair = (left, moved) if at < to else (moved, left)
                    count = _note(out, count, _MOVED, -1, min(at, to), -abs(to - at), *pair, -1, -1)

        for new_token in pieces.plain:
            shift = masses[new_token] - masses[here]
            fits = abs(shift) <= _SAME_MASS
            for window in range(room.shape[1]):
                fits |= room[0, window] <= shift <= room[1, window]
            if not fits:
                count = _note(out, count, OTHER_MASS, -1, at, 1, new_token, -1, -1, -1)

        for other in range(at, length):
            there = own[other] if other > at else -1
            mass = masses[here] + (masses[there] if other > at else 0.0)
            for window in range(room.shape[1]):
                low, high = room[0, window], room[1, window]
                shifted = low > 0.3 or high < -0.3
                if shifted and other > at + 1:
                    continue
                if not shifted:  # The engine's own hit may lie just outside the window.
                    low, high = min(low, -1e-6), max(high, 1e-6)
                start = np.searchsorted(pieces.mass, mass + low)
                stop = np.searchsorted(pieces.mass, mass + high)
                out = grown(out, 8 * (count + stop - start))
                for piece in range(start, stop):
                    first, second = pieces.first[piece], pieces.second[piece]
                    pairs = other > at and second >= 0
                    unchanged = first == here or (second if second >= 0 else first) == there
                    if unchanged or (pairs and shifted) or (other > at + 1 and not pairs):
                        continue
                    if pairs and first == there and second == here and other <= at + 2:
                        continue  # Listed above, as a swap or a rearrangement.
                    if (
                        pairs
                        and first & LETTER == here & LETTER
                        and second & LETTER == there & LETTER
                    ):
                        continue  # A moved modification.
                    kind = _COMPENSATING if other > at + 1 else _REPLACEMENT
                    if not pairs and abs(pieces.mass[piece] - mass) > _SAME_MASS:
                        kind = _NEAR
                    elif other == at and second < 0 and first + here == ISOLEUCINE + LEUCINE:
                        kind = I_OR_L
                    size = at - other if other > at + 1 else other - at + 1
                    count = _note(out, count, kind, piece, at, size, first, second, -1, -1)
    return out, count


@leaf
def _note(
    out: np.ndarray, count: int, kind: int, piece: int, at: int, size: int,
    a: int, b: int, c: int, d: int,
) -> int:  # fmt: skip
    slot = out[8 * count : 8 * count + 8]
    slot[0], slot[1], slot[2], slot[3] = kind, piece, at, size
    slot[4], slot[5], slot[6], slot[7] = a, b, c, d
    return count + 1


@leaf
def apply_edit(own: np.ndarray, edit: np.ndarray, out: np.ndarray) -> int:
    """Write the edited residues, and return their number."""
    at, size = edit[2], edit[3]
    for position in range(at if size > 0 else len(own)):
        out[position] = own[position]
    if size < 0:
        out[at], out[at - size] = edit[4], edit[5]
        return len(own)
    length = at
    for slot in range(4, 8):
        if edit[slot] >= 0:
            out[length] = edit[slot]
            length += 1
    for position in range(at + size, len(own)):
        out[length] = own[position]
        length += 1
    return length
