"""Accepted results in the formats of other tools. docs/export.md describes them."""

import gzip
from dataclasses import fields
from pathlib import Path

from msequip_plugin.errors import InputError
from msequip_plugin.results.export.fasta import as_fasta
from msequip_plugin.results.export.flashlfq import as_flashlfq
from msequip_plugin.results.export.mzid import as_mzid
from msequip_plugin.results.files import prepare_folder, result_path, write_together
from msequip_plugin.results.results import Results

_FORMATS = {"fasta": as_fasta, "mzid": as_mzid, "flashlfq": as_flashlfq}
_RESULT_FILES = (
    *(f"{table.name}.tsv" for table in fields(Results)),
    *("summary.json", "report.html", "library_input.csv"),
)


def export_results(prefix: str, file_format: str, out: Path, level: float) -> str:
    """Write what has a q-value of at most `level` to `out`, and say what that was."""
    results = Results.read(prefix)
    _check_destination(out, prefix, results)
    try:
        content, described = _FORMATS[file_format](results, level)
    except InputError as error:
        raise InputError(f"{prefix}: {error} {out} was not written.") from None
    if out.suffix.lower() == ".gz":
        content = gzip.compress(content, mtime=0)
    prepare_folder(out)
    write_together({out.resolve(): lambda file: file.write(content)})
    return f"Wrote {described} with a q-value of at most {level:g} to {out}."


def _check_destination(out: Path, prefix: str, results: Results) -> None:
    """An export may replace an earlier one, but no job's results and not the searched FASTA."""
    if out.resolve().name.lower().endswith(tuple(f".msequip.{name}" for name in _RESULT_FILES)):
        raise InputError(f"{out} is a name that results are stored under. Choose another --out.")
    kept = [result_path(prefix, name) for name in _RESULT_FILES]
    if fasta := results.summary.get("settings", {}).get("fasta"):
        kept.append(Path(fasta))
    if not out.exists():
        return
    if not out.is_file():
        raise InputError(f"{out} is a folder or a device. Give --out the name of a file.")
    if any(path.exists() and path.samefile(out) for path in kept):
        raise InputError(f"{out} is a result or the FASTA of {prefix}. Choose another --out.")
