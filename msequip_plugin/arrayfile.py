"""Named arrays in one file, which is mapped into memory rather than read. Nothing is pickled.

The file is the length of a JSON header, the header, each array's bytes, and a CRC-32 of it all.
"""

import json
import mmap
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

Arrays = dict[str, np.ndarray]

_ALIGNMENT = 64
_LENGTH_BYTES, _CHECKSUM_BYTES = 8, 4


def write(file: IO[bytes], arrays: Mapping[str, np.ndarray], notes: Any) -> None:
    """`notes` is anything that JSON holds. An array of objects must be one of strings."""
    checksum = 0
    for piece in _pieces(arrays, notes):
        checksum = zlib.crc32(piece, checksum)
        file.write(piece)
    file.write(checksum.to_bytes(_CHECKSUM_BYTES, "little"))


def read(path: Path, verify: bool = True) -> tuple[Arrays, Any]:
    """The arrays and the notes. Raises OSError, or ValueError if the file is damaged."""
    with open(path, "rb") as file:
        # Copy on write: numba would compile everything a second time for read-only arrays.
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    stored = int.from_bytes(content[-_CHECKSUM_BYTES:], "little")
    # Compiled code does not check bounds, so a damaged array must never reach it.
    if verify and zlib.crc32(content[:-_CHECKSUM_BYTES]) != stored:
        raise ValueError("its checksum is wrong")
    position = _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES], "little")
    header = json.loads(bytes(content[_LENGTH_BYTES:position]))
    arrays = {name: np.array(texts, dtype=object) for name, texts in header["texts"].items()}
    for name, (dtype, shape) in header["numbers"].items():
        position += -position % _ALIGNMENT
        arrays[name] = np.frombuffer(content, dtype, int(np.prod(shape)), position).reshape(shape)
        position += arrays[name].nbytes
    return arrays, header["notes"]


def _pieces(arrays: Mapping[str, np.ndarray], notes: Any) -> Iterator[bytes | memoryview]:
    numbers = {name: array for name, array in arrays.items() if array.dtype != object}
    header = json.dumps(
        {
            "numbers": {name: (array.dtype.str, array.shape) for name, array in numbers.items()},
            "texts": {name: arrays[name].tolist() for name in arrays if name not in numbers},
            "notes": notes,
        }
    ).encode()
    yield len(header).to_bytes(_LENGTH_BYTES, "little") + header
    position = _LENGTH_BYTES + len(header)
    for array in numbers.values():
        yield bytes(-position % _ALIGNMENT)
        yield np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        position += -position % _ALIGNMENT + array.nbytes
