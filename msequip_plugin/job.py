"""A whole job, as the command line, the Python interface and the host each start it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from msequip_plugin.confidence.conventional import conventional_columns, start_mokapot
from msequip_plugin.errors import InputError, SettingsError
from msequip_plugin.inputs.database import stored_fasta
from msequip_plugin.inputs.psms.hits import Hits, read_hits
from msequip_plugin.inputs.spectra.linking import Linked, load_runs
from msequip_plugin.model import storage
from msequip_plugin.model.hyperparameters import MIN_PSMS
from msequip_plugin.model.saved import SavedModel
from msequip_plugin.pipeline.main import analyse, search
from msequip_plugin.pipeline.study import Analysis
from msequip_plugin.report import collect, evidence_in, with_report
from msequip_plugin.results.comparison import compare_tools, with_tool
from msequip_plugin.results.files import prepare_folder, result_path, write_together
from msequip_plugin.results.library_input import library_input
from msequip_plugin.results.lineages import cdr3_table, lineage_numbers, lineage_table
from msequip_plugin.results.locations import protein_starts, spectrum_files
from msequip_plugin.results.nanobodies import nanobody_table
from msequip_plugin.results.results import Results
from msequip_plugin.results.summary import summarise
from msequip_plugin.results.support import Support
from msequip_plugin.results.tables import Tables
from msequip_plugin.runtime import tasks
from msequip_plugin.runtime.precompile import precompile
from msequip_plugin.runtime.progress import stage
from msequip_plugin.runtime.side_process import available_cores
from msequip_plugin.settings import Settings, load_settings

Paths = str | Path | Sequence[str | Path]


def working(settings: Settings) -> AbstractContextManager[None]:
    """Work where the settings say: on threads or on a cluster."""
    precompile(settings.processes or available_cores())
    return tasks.working(settings.processes, settings.scheduler, settings.cache_dir)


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
    with working(checked):
        hits, linked = read_inputs(psms, spectra, checked)
        mokapot = start_mokapot(hits, linked, checked.seed)
        analysis = analyse(search(hits, linked, checked))
        results = tabulate(analysis, mokapot, report=report and out is not None)
        if out is not None:
            with stage("write"):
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
    with working(settings):
        found = search(*read_inputs(psms, spectra, settings), settings)
    if len(found.sample.training) < MIN_PSMS:
        raise InputError(
            f"{found.hits.source} gives {len(found.sample.training)} confident, unambiguous PSMs, too few "
            "to train on. Give more runs."
        )
    write_together({out: lambda file: storage.save(SavedModel.of(found.scorer), file)})
    return len(found.sample.training)


def read_inputs(psms: Paths, spectra: str | Path, settings: Settings) -> tuple[Hits, Linked]:
    require_files(settings)
    paths = [psms] if isinstance(psms, str | Path) else psms
    with stage("read"):
        hits = read_hits(
            [Path(path) for path in paths],
            filetype=settings.psm_file_type,
            decoy_pattern=decoy_pattern(settings),
            modification_mapping=settings.modification_mapping,
            names_with_commas=stored_fasta.names_with_commas(settings.fasta, settings.cache_dir),
        )
        return hits, load_runs(hits, Path(spectra))


def require_files(settings: Settings) -> None:
    """Fail before the slow reading of everything else."""
    if not settings.fasta.is_file():
        raise InputError(f"The FASTA file {settings.fasta} does not exist. Check the path.")
    for path in (settings.model, *settings.percolator_results):
        if path and not path.is_file():
            raise InputError(f"{path}, named in the settings, does not exist. Check the path.")


def decoy_pattern(settings: Settings) -> str | None:
    return stored_fasta.decoy_pattern(settings.fasta, settings.decoy_tag, settings.cache_dir)


def tabulate(
    analysis: Analysis,
    mokapot: Callable[[], pd.DataFrame | None] = lambda: None,
    report: bool = False,
) -> Results:
    """Our tables, with mokapot's columns beside them if `start_mokapot` has given a `mokapot`."""
    found, own, settings = analysis.search, Tables(analysis), analysis.search.settings
    with stage("tables"):
        support = Support(analysis)
        lineage_of = lineage_numbers(support.answers)
        others = {
            "candidates": own.candidates(),
            "peptides": own.peptides(),
            "nanobodies": nanobody_table(support, lineage_of),
            "variants": own.variants(),
            "lineages": lineage_table(support, found.linked.runs.names),
            "cdr3s": cdr3_table(support, lineage_of),
        }
    with stage("mokapot's columns"):
        columns = conventional_columns(found.hits, found.linked, mokapot())
    with stage("tables"):
        psms = own.psms(columns)
        psms["protein_starts"] = protein_starts(psms, found.proteins)
        tables = {"psms": psms, **others}
        if settings.percolator_results:
            tables["psms"] = with_tool(tables["psms"], "percolator", settings.percolator_results)
        wanted = library_input(analysis)
        summary = summarise(analysis, tables) | {"spectrum_files": spectrum_files(found.linked)}
        results = Results(**tables, summary=summary, _library_input=wanted)
    return with_report(results, collect(analysis, results) if report else None)


def with_tools(results: Results, tools: Mapping[str, Sequence[Path]]) -> Results:
    """With the results of each tool ("percolator", "mokapot") beside ours."""
    psms = results.psms
    for tool, paths in tools.items():
        psms = with_tool(psms, tool, paths)
    summary = results.summary | {"comparisons": compare_tools(psms, results.candidates)}
    return replace(results, psms=psms, summary=summary)


def compare(prefix: str | Path, tools: Mapping[str, Sequence[Path]]) -> Results:
    """Put the results of each tool into the files under `prefix`."""
    results = with_tools(Results.read(prefix), tools)
    page = result_path(prefix, "report.html")
    results = with_report(results, evidence_in(page) if page.is_file() else None)
    results.write(prefix)
    return results
