"""A whole job, as the command line, the Python interface and the host each start it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from msequip_plugin.confidence.conventional import conventional_columns
from msequip_plugin.errors import InputError, SettingsError
from msequip_plugin.inputs.hits import Hits, read_hits
from msequip_plugin.inputs.linking import Linked, load_runs
from msequip_plugin.model import storage
from msequip_plugin.model.hyperparameters import MIN_PSMS
from msequip_plugin.model.saved import SavedModel
from msequip_plugin.output.comparison import compare_tools, with_tool
from msequip_plugin.output.files import prepare_folder, result_path, write_together
from msequip_plugin.output.library_input import library_input
from msequip_plugin.output.nanobodies import nanobody_table
from msequip_plugin.output.report import collect, evidence_in
from msequip_plugin.output.results import Results
from msequip_plugin.output.summary import summarise
from msequip_plugin.output.tables import Tables
from msequip_plugin.parallel import threads
from msequip_plugin.pipeline import Analysis, analyse, search
from msequip_plugin.settings import Settings, load_settings

Paths = str | Path | Sequence[str | Path]


def score(
    psms: Paths,
    spectra: str | Path,
    fasta: str | Path,
    out: str | Path | None = None,
    *,
    report: bool = True,
    **settings: Any,
) -> Results:
    """Score the spectra of a search, and return every error rate as DataFrames.

    `psms` is the engine's output (one file or several), `spectra` a spectrum file or a folder of
    them, and `fasta` the database. Further keywords are the settings of docs/settings.md. With
    `out`, the results are also written under that prefix, with the HTML report unless `report` is
    False.

    Raises `MsequipError`, with a message for the user, if the input or a setting is at fault.
    """
    checked = load_settings({**settings, "fasta": fasta})
    if out is not None:
        prepare_folder(result_path(out, "psms.tsv"))
    with threads(checked.processes):
        analysis = analyse(search(*read_inputs(psms, spectra, checked), checked))
        results = tabulate(analysis, report=report and out is not None)
    if out is not None:
        results.write(out)
    return results


def train(psms: Paths, spectra: str | Path, out: Path, settings: Settings) -> int:
    """Fit the model and save it as `out`. Returns the number of PSMs that it was fitted to."""
    if (
        settings.model
        or settings.predictor != "builtin"
        or settings.retention_predictor not in ("builtin", "none")
    ):
        raise SettingsError(
            "A saved model holds the built-in predictors, fitted afresh. Leave out model, predictor "
            "and retention_predictor here; they can be set when scoring."
        )
    prepare_folder(out)
    with threads(settings.processes):
        found = search(*read_inputs(psms, spectra, settings), settings)
    if len(found.training) < MIN_PSMS:
        raise InputError(
            f"{found.hits.source} gives {len(found.training)} confident, unambiguous PSMs, too few "
            "to train on. Give more runs."
        )
    write_together({out: lambda file: storage.save(SavedModel.of(found.scorer), file)})
    return len(found.training)


def read_inputs(psms: Paths, spectra: str | Path, settings: Settings) -> tuple[Hits, Linked]:
    require_fasta(settings)
    paths = [psms] if isinstance(psms, str | Path) else psms
    hits = read_hits([Path(path) for path in paths], decoy_pattern=decoy_pattern(settings))
    return hits, load_runs(hits, Path(spectra))


def require_fasta(settings: Settings) -> None:
    """Fail before the slow reading of everything else."""
    if not settings.fasta.is_file():
        raise InputError(f"The FASTA file {settings.fasta} does not exist. Check the path.")
    for path in (settings.model, *settings.percolator_results):
        if path and not path.is_file():
            raise InputError(f"{path}, named in the settings, does not exist. Check the path.")


def decoy_pattern(settings: Settings) -> str | None:
    return re.escape(settings.decoy_tag) if settings.decoy_tag else None


def tabulate(analysis: Analysis, with_mokapot: bool = True, report: bool = True) -> Results:
    """Our tables, with mokapot's rescoring of the engine's hits beside them."""
    found, own = analysis.search, Tables(analysis)
    spectra = found.scorer.spectra
    conventional = conventional_columns(
        found.hits, found.linked.spectrum, spectra, found.settings.seed, with_mokapot
    )
    tables = {
        "psms": own.psms(conventional),
        "candidates": own.candidates(),
        "peptides": own.peptides(),
        "nanobodies": nanobody_table(analysis),
    }
    if found.settings.percolator_results:
        tables["psms"] = with_tool(tables["psms"], "percolator", found.settings.percolator_results)
    wanted = library_input(analysis)
    results = Results(**tables, summary=summarise(analysis, tables), _library_input=wanted)
    return replace(results, _evidence=collect(analysis, results)) if report else results


def compare(prefix: str | Path, tools: Mapping[str, Sequence[Path]]) -> Results:
    """Put the results of each tool ("percolator", "mokapot") into the files under `prefix`."""
    results = Results.read(prefix)
    psms = results.psms
    for tool, paths in tools.items():
        psms = with_tool(psms, tool, paths)
    summary = results.summary | {"comparisons": compare_tools(psms, results.candidates)}
    page = result_path(prefix, "report.html")
    evidence = evidence_in(page) if page.is_file() else None
    results = replace(results, psms=psms, summary=summary, _evidence=evidence)
    results.write(prefix)
    return results
