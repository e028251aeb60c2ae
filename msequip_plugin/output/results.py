"""The results of a job, in memory and on disk."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from msequip_plugin.output.files import (
    Writer,
    prepare_folder,
    result_path,
    table_writer,
    text_writer,
    write_together,
)


@dataclass(frozen=True)
class Results:
    """The tables of a job and its summary. docs/outputs.md describes them."""

    psms: pd.DataFrame
    candidates: pd.DataFrame
    peptides: pd.DataFrame
    nanobodies: pd.DataFrame
    summary: dict[str, Any]

    def write(self, prefix: str | Path) -> list[Path]:
        """Write PREFIX.msequip.psms.tsv and its companions, and return their paths."""
        writers = self._writers(prefix)
        prepare_folder(next(iter(writers)))
        write_together(writers)
        return list(writers)

    def _writers(self, prefix: str | Path) -> dict[Path, Writer]:
        names = ("psms", "candidates", "peptides", "nanobodies")
        writers = {result_path(prefix, f"{n}.tsv"): table_writer(getattr(self, n)) for n in names}
        text = json.dumps(self.summary, indent=2, ensure_ascii=False) + "\n"
        return writers | {result_path(prefix, "summary.json"): text_writer(text)}
