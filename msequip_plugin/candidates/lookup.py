"""Finding keys among keys, and peptides in proteins."""

import numpy as np

from msequip_plugin import ragged
from msequip_plugin.candidates.peptides import (
    grown,
)
from msequip_plugin.inputs.fasta import Proteins
from msequip_plugin.parallel import kernel


def is_among(keys: np.ndarray, known: np.ndarray) -> np.ndarray:
    """As `numpy.isin`, without sorting."""
    return position_among(keys, known) >= 0


def locate(proteins: Proteins, sequences: list[str], limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `limit` places where each sequence starts in the proteins, as offsets and positions."""
    wanted = np.frombuffer("".join(sequences).encode(), np.uint8)
    offsets = ragged.offsets_of(np.array([len(sequence) for sequence in sequences], np.int64))
    row, position = _locate(proteins.residues, proteins.offsets, wanted, offsets, limit)
    return ragged.offsets_by(row, len(sequences)), position[np.argsort(row, kind="stable")]


@kernel
def slot_of(table: np.ndarray, keys: np.ndarray, key: np.uint64) -> int:
    """Where `key` is, or would go, in an open-addressing table of positions in `keys`."""
    slot = int(np.int64(key >> np.uint64(20))) & (len(table) - 1)
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@kernel
def position_among(keys: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each key's position in `known`, or -1. The shorter of the two goes into a hash table."""
    short, long = (keys, known) if len(keys) < len(known) else (known, keys)
    size = 1024
    while size < 3 * len(short):
        size *= 2
    table, found = np.full(size, -1, np.int32), np.full(len(keys), -1, np.int64)
    for position, key in enumerate(short):
        table[slot_of(table, short, key)] = position
    for position, key in enumerate(long):
        other = table[slot_of(table, short, key)]
        if len(keys) >= len(known):
            found[position] = other
        elif other >= 0:
            found[other] = position
    if len(keys) < len(known):  # Repeated keys share the answer of their last occurrence.
        for position, key in enumerate(keys):
            found[position] = found[table[slot_of(table, keys, key)]]
    return found


@kernel
def _locate(
    residues: np.ndarray, bounds: np.ndarray, wanted: np.ndarray, offsets: np.ndarray, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sequences are chained by their first four letters; shorter ones are never found."""
    head, link = np.full(1 << 20, -1, np.int32), np.full(len(offsets), -1, np.int32)
    for row in range(len(offsets) - 1):
        if offsets[row + 1] - offsets[row] >= 4:
            code = 0
            for letter in wanted[offsets[row] : offsets[row] + 4]:
                code = code << 5 | letter & 31
            link[row], head[code] = head[code], row
    seen = np.zeros(len(offsets), np.int64)
    rows, positions, count = np.empty(1024, np.int64), np.empty(1024, np.int64), 0
    for protein in range(len(bounds) - 1):
        code = 0
        for position in range(bounds[protein], bounds[protein + 1]):
            code = (code << 5 | residues[position] & 31) & 0xFFFFF
            start, row, previous = position - 3, head[code], -1
            while row >= 0 and start >= bounds[protein]:
                size, same = offsets[row + 1] - offsets[row], 4
                if start + size <= bounds[protein + 1]:
                    while same < size and residues[start + same] == wanted[offsets[row] + same]:
                        same += 1
                if same == size:
                    rows, positions = grown(rows, count + 1), grown(positions, count + 1)
                    rows[count], positions[count] = row, start
                    count += 1
                    seen[row] += 1
                if seen[row] < limit:
                    previous = row
                elif previous < 0:
                    head[code] = link[row]
                else:
                    link[previous] = link[row]
                row = link[row]
    return rows[:count], positions[:count]
