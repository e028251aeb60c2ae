"""Proteins kept on disk by the content of their FASTA, so that only the first job parses it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msequip_plugin import ragged
from msequip_plugin.errors import InputError
from msequip_plugin.fingerprints import fingerprint, of_code, of_file
from msequip_plugin.inputs.fasta import Proteins, read_fasta
from msequip_plugin.recording import recording, replay
from msequip_plugin.store import Store

_COLUMNS = ("residues", "offsets", "is_decoy", "reads")


class _Names(Sequence[str]):
    """Decoded as they are asked for: a repertoire has millions, and a job shows few."""

    def __init__(self, text: np.ndarray, offsets: np.ndarray) -> None:
        self._text, self._offsets = text.data, offsets.data

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, position: Any) -> Any:
        at = range(len(self))[position]
        if isinstance(at, range):
            return [self[one] for one in at]
        return str(self._text[self._offsets[at] : self._offsets[at + 1]], "utf-8")


def open_fasta(path: Path, decoy_tag: str | None, cache_dir: Path | None) -> Proteins:
    """As `read_fasta`, with its warnings, whether the file is parsed or not."""
    store, key = Store(cache_dir, "index"), _key(path, decoy_tag)
    if key and (entry := store.load(key)):
        arrays, notes = entry
        replay([(level, text.replace(notes["path"], str(path), 1)) for level, text in notes["log"]])
        names = _Names(arrays["names"], arrays["name_offsets"])
        return Proteins(names, **{name: arrays[name] for name in _COLUMNS}, path=path, key=key)

    with recording() as messages:
        proteins = read_fasta(path, decoy_tag)
    if _key(path, decoy_tag) != key:
        raise InputError(f"{path} changed while it was read. Start again once it is written.")
    encoded = [name.encode() for name in proteins.names]
    arrays = {name: getattr(proteins, name) for name in _COLUMNS}
    arrays["names"] = np.frombuffer(b"".join(encoded), np.uint8)
    arrays["name_offsets"] = ragged.offsets_of(np.fromiter(map(len, encoded), np.int64))
    saved = key and store.save(key, arrays, {"path": str(path), "log": messages})
    return replace(proteins, key=key if saved else "")


def _key(path: Path, decoy_tag: str | None) -> str:
    try:
        return fingerprint("proteins", of_code(), of_file(path), decoy_tag)
    except OSError:  # Reading it will say why.
        return ""
