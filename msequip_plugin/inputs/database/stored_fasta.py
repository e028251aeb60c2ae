"""Proteins kept on disk by the content of their FASTA, so that only the first job parses it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.decoys import USUAL_PATTERN
from msequip_plugin.inputs.database.fasta import Proteins, parse_fasta, with_decoy_tag
from msequip_plugin.inputs.database.unusual_decoys import Finding, Tag
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.fingerprints import fingerprint, of_code, of_file
from msequip_plugin.runtime.log_replay import Messages, recording, replay
from msequip_plugin.runtime.store import Store

_COLUMNS = ("residues", "offsets", "is_decoy", "reads")


class _Names(Sequence[str]):
    """Decoded as they are asked for: a repertoire has millions, and a job shows few."""

    def __init__(self, text: np.ndarray, offsets: np.ndarray) -> None:
        self._text, self._offsets = text.data, offsets.data
        self._positions = range(len(offsets) - 1)

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __iter__(self) -> Iterator[str]:
        return (str(self._text[start:stop], "utf-8") for start, stop in pairwise(self._offsets))

    def __getitem__(self, position: Any) -> Any:
        at = self._positions[position]
        if isinstance(at, range):
            return [self[one] for one in at]
        return str(self._text[self._offsets[at] : self._offsets[at + 1]], "utf-8")


def open_fasta(path: Path, decoy_tag: str | None, cache_dir: Path | None) -> Proteins:
    """As `read_fasta`, with its warnings, whether the file is parsed or not."""
    untagged, messages = _parsed(path, cache_dir)
    replay(messages)
    proteins = with_decoy_tag(untagged, decoy_tag)
    return replace(proteins, key=proteins.key and fingerprint(proteins.key, proteins.is_decoy))


def decoy_pattern(path: Path, decoy_tag: str | None, cache_dir: Path | None) -> str | None:
    """A regular expression for the decoys of a search of this FASTA; None for the usual tags."""
    given = decoy_tag and re.escape(decoy_tag)
    found = _parsed(path, cache_dir)[0].unusual.tag
    return f"{found.pattern}|{given or USUAL_PATTERN}" if found else given


def names_with_commas(path: Path, cache_dir: Path | None) -> set[str]:
    """The protein names that a list joined by commas would cut in pieces."""
    return {name for name in _parsed(path, cache_dir)[0].names if "," in name}


def _parsed(path: Path, cache_dir: Path | None) -> tuple[Proteins, Messages]:
    """The proteins, and what parsing them has to say, which is not logged yet."""
    store, key = Store(cache_dir, "index"), _key(path)
    if key and (entry := store.load(key)):
        arrays, notes = entry
        log = [(level, line.replace(notes["path"], str(path), 1)) for level, line in notes["log"]]
        names = _Names(arrays["names"], arrays["name_offsets"])
        columns = {name: arrays[name] for name in _COLUMNS}
        tag, suspects = notes["unusual"]
        unusual = Finding(tag and Tag(*tag), suspects and tuple(suspects))
        return Proteins(names, **columns, path=path, key=key, unusual=unusual), log

    with recording(silent=True) as messages:
        proteins = parse_fasta(path)
    if _key(path) != key:
        raise InputError(f"{path} changed while it was read. Start again once it is written.")
    encoded = [name.encode() for name in proteins.names]
    arrays = {name: getattr(proteins, name) for name in _COLUMNS}
    arrays["names"] = np.frombuffer(b"".join(encoded), np.uint8)
    arrays["name_offsets"] = ragged.offsets_of(np.fromiter(map(len, encoded), np.int64))
    notes = {"path": str(path), "log": messages, "unusual": proteins.unusual}
    saved = key and store.save(key, arrays, notes)
    return replace(proteins, key=key if saved else ""), messages


def _key(path: Path) -> str:
    try:
        return fingerprint("proteins", of_code(), of_file(path))
    except OSError:  # Reading it will say why.
        return ""
