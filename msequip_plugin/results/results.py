"""The results of a job, in memory and on disk."""

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.text import read_text
from msequip_plugin.results.files import (
    FORMAT_VERSION,
    Writer,
    empty_table,
    prepare_folder,
    read_result_table,
    result_path,
    table_writer,
    text_writer,
    write_together,
)
from msequip_plugin.results.words import in_words

logger = logging.getLogger(__name__)

_MATCH = ("run", "spectrum_id", "scan", "peptidoform")
#: Each table, with the columns that reading it back depends on.
_TABLES = {
    "psms": (*_MATCH, "charge", "di_fdr", "psm_fdr", "psm_qvalue", "engine_peptidoform"),
    "candidates": (*_MATCH, "posterior"),
    "peptides": ("peptide",),
    "nanobodies": ("proteins",),
    "variants": (*_MATCH, "parent", "edit", "proteins", "probability", "qvalue"),
    "lineages": (
        "lineage",
        "probability",
        "qvalue",
        "n_proteins",
        "best_protein",
        "n_peptides",
        "n_psms",
    ),
    "cdr3s": ("cdr3", "lineage", "probability", "qvalue", "coverage", "n_psms"),
}
_SINCE_FORMAT_2 = ("variants", "lineages", "cdr3s")


def _tables_of(format_version: int) -> list[str]:
    return [name for name in _TABLES if format_version >= 2 or name not in _SINCE_FORMAT_2]


def _no_rows(name: str) -> Callable[[], pd.DataFrame]:
    return lambda: empty_table(_TABLES[name])


@dataclass(frozen=True, repr=False)
class Results:
    """The tables of a job and its summary. docs/outputs.md describes them."""

    psms: pd.DataFrame
    candidates: pd.DataFrame
    peptides: pd.DataFrame
    nanobodies: pd.DataFrame
    summary: dict[str, Any]
    _page: Callable[["Results"], str] | None = None  # Draws the report.
    _library_input: str | None = None
    variants: pd.DataFrame = field(default_factory=_no_rows("variants"), kw_only=True)
    lineages: pd.DataFrame = field(default_factory=_no_rows("lineages"), kw_only=True)
    cdr3s: pd.DataFrame = field(default_factory=_no_rows("cdr3s"), kw_only=True)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name} {len(getattr(self, name)):,}" for name in _TABLES)
        lines = [f"Results, with these rows: {sizes}."]
        with suppress(KeyError):  # The summary of format 1 lacks some of the counts.
            lines.append(in_words(self.summary))
        return "\n".join(lines)

    @classmethod
    def read(cls, prefix: str | Path) -> "Results":
        """Open the results that were written under `prefix`."""
        path = result_path(prefix, "summary.json")
        if not path.is_file():
            raise InputError(
                f"{path} does not exist. Give the PREFIX that the results were written under."
            )
        try:
            summary = json.loads(read_text(path))
            stored = int(summary["format_version"])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is not a summary as msequip wrote it. Score the run again."
            ) from None
        if stored > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {stored}, and this release reads up to {FORMAT_VERSION}. Upgrade "
                "msequip-plugin."
            )
        tables = {
            name: read_result_table(result_path(prefix, f"{name}.tsv"), _TABLES[name])
            for name in _tables_of(stored)
        }
        if len(tables["psms"]) != summary.get("spectra"):
            raise InputError(
                f"{result_path(prefix, 'psms.tsv')} has {len(tables['psms'])} rows, and was written "
                f"with {summary.get('spectra')}. Use the unedited file, or score the run again."
            )
        return cls(**tables, summary=summary)

    def write(self, prefix: str | Path) -> list[Path]:
        """Write PREFIX.msequip.psms.tsv and its companions, and return their paths."""
        writers = self._writers(prefix)
        prepare_folder(next(iter(writers)))
        write_together(writers)
        if (page := result_path(prefix, "report.html")) not in writers and page.is_file():
            logger.warning("%s is from an earlier job and does not show these results.", page)
        return list(writers)

    def _writers(self, prefix: str | Path) -> dict[Path, Writer]:
        names = _tables_of(self.summary.get("format_version", FORMAT_VERSION))
        writers = {result_path(prefix, f"{n}.tsv"): table_writer(getattr(self, n)) for n in names}
        text = json.dumps(self.summary, indent=2, ensure_ascii=False) + "\n"
        writers[result_path(prefix, "summary.json")] = text_writer(text)
        if self._library_input:
            writers[result_path(prefix, "library_input.csv")] = text_writer(self._library_input)
        if self._page:
            writers[result_path(prefix, "report.html")] = text_writer(self._page(self))
        return writers
