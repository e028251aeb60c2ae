"""Reading search engines' matches from files of any supported format."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from msequip_plugin.errors import InputError, some
from msequip_plugin.inputs.psms.declared import DeclaredSearch, merged_search
from msequip_plugin.inputs.psms.engines import ALIASES, FORMATS
from msequip_plugin.inputs.psms.labels import UnknownLabels, with_full_names
from msequip_plugin.inputs.psms.protein_names import WholeNames
from msequip_plugin.inputs.psms.psm_lists import (
    hits_from_psms,
    is_binary_format,
    read_with_psm_utils,
    to_psms,
)
from msequip_plugin.inputs.psms.psm_table import plain_psms
from msequip_plugin.inputs.psms.repair import Hits, ranks, repair
from msequip_plugin.inputs.psms.scores import as_features, main_scores
from msequip_plugin.inputs.repeats import without_repeats
from msequip_plugin.inputs.text import read_chunks, read_head
from msequip_plugin.runtime.log_replay import recorded_logger
from msequip_plugin.runtime.tasks import each, on_cluster

if TYPE_CHECKING:
    from psm_utils import PSMList

__all__ = ["DeclaredSearch", "Hits", "hits_from_psms", "read_hits", "read_psms", "to_psms"]

logger = recorded_logger(__name__)

#: The file type under which psm_utils reads any format through `read_psms`.
ANY_FORMAT = "msequip"

_LABEL_IN_NAME = re.compile(r"\.?(?:target|decoy)", re.IGNORECASE)


def read_hits(
    paths: Sequence[Path],
    *,
    filetype: str = "infer",
    decoy_pattern: str | None = None,
    modification_mapping: Mapping[str, str] | None = None,
    reader_kwargs: Mapping[str, Any] | None = None,
    names_with_commas: Collection[str] = (),
) -> Hits:
    """Read PSM files of one search engine, in order, as one table.

    `filetype` is one of ours or of psm_utils'; by default the content decides.
    `decoy_pattern` is a regular expression for decoy proteins, in place of the usual tags.
    `reader_kwargs` go to psm_utils' readers; ours take `score_key` or `score_column`, and
    `decoy_prefix`, from them.
    `names_with_commas` are the FASTA's, which some formats' lists of proteins cut in pieces.
    """
    files = list({Path(path).resolve(): Path(path) for path in paths}.values())
    if not files:
        raise InputError("No PSM file was given. Name the search engine's output.")
    if len(files) < len(paths):
        logger.warning("%d PSM files were named twice and are read once.", len(paths) - len(files))
    options = dict(reader_kwargs or {})
    if not decoy_pattern and options.get("decoy_prefix"):
        decoy_pattern = "^" + re.escape(options["decoy_prefix"])
    filetype = ALIASES.get(filetype.lower(), filetype.lower())
    tasks = [
        (
            path.absolute() if on_cluster() else path,
            filetype,
            decoy_pattern,
            modification_mapping,
            options,
        )
        for path in files
    ]
    with without_repeats([*files, *map(Path.absolute, files)]):
        read = dict(zip(files, each("Reading PSMs", _read_or_refuse, tasks), strict=True))
        if unknown := {path: part for path, part in read.items() if isinstance(part, list)}:
            raise UnknownLabels(some(unknown), chain(*unknown.values()), modification_mapping)
        names, parts = WholeNames(names_with_commas, decoy_pattern), []
        for path, part in read.items():
            if isinstance(part, Hits):
                parts.append(_labelled(names.mend(part), path))
            else:
                logger.warning("%s holds no PSMs.", path)
    if not parts:
        raise InputError(f"There are no PSMs in {some(files)}. Check that the search found any.")
    return parts[0] if len(parts) == 1 else _joined(parts)


def read_psms(
    path: str | Path | Sequence[str | Path],
    *,
    filetype: str = "infer",
    decoy_pattern: str | None = None,
    modification_mapping: Mapping[str, str] | None = None,
    reader_kwargs: Mapping[str, Any] | None = None,
) -> "PSMList":
    """Read one or more PSM files as psm_utils PSMs, with the arguments of `read_hits`.

    Peptidoforms have all their modifications, decoys are flagged, and a higher score is better.
    """
    paths = [path] if isinstance(path, str | Path) else path
    hits = read_hits(
        [Path(one) for one in paths],
        filetype=filetype,
        decoy_pattern=decoy_pattern,
        modification_mapping=modification_mapping,
        reader_kwargs=reader_kwargs,
    )
    return to_psms(hits)


def is_decoy_twin(path: Path) -> bool:
    """Whether this is the x.decoy.txt of a separate decoy search, beside its x.target.txt."""
    twin = re.sub(r"(?<![a-z])decoy(?=s?\.)", "target", path.name)
    return twin != path.name and path.with_name(twin).is_file()


def _labelled(part: Hits, path: Path) -> Hits:
    if not part.table["is_decoy"].any() and is_decoy_twin(path):
        logger.warning("%s marks no decoys; by its name, all its hits are decoys.", path)
        part = replace(part, table=part.table.assign(is_decoy=True))
    decoys = part.table["is_decoy"].sum()
    logger.info("%s: %d %s hits, %d of them decoys.", path, len(part), part.engine, decoys)
    return part


def _read_or_refuse(*arguments: Any) -> Hits | list[str] | None:
    """As `_read_file`; or the file's unknown labels, so that one message can name those of all files."""
    try:
        return _read_file(*arguments)
    except UnknownLabels as error:
        return error.labels


def _read_file(
    path: Path,
    filetype: str,
    decoy_pattern: str | None,
    mapping: Mapping[str, str] | None,
    options: Mapping[str, Any],
) -> Hits | None:
    head = read_head(path)
    # For a file that is not text, `read_chunks` says what it is instead.
    if (
        not head.strip()
        and not is_binary_format(path)
        and not any(map(str.strip, read_chunks(path)))
    ):
        raise InputError(f"{path} is empty. Check that the search finished.")
    if "<percolator_output" in head:
        raise InputError(
            f"{path} is Percolator's XML result, not a search engine's. Give the engine's output "
            "here, and this file to `msequip compare`."
        )
    # "tsv" is psm_utils' own table, but users ask for it for any tab-separated file.
    if filetype in ("infer", "tsv", ANY_FORMAT):
        fallback = "tsv" if filetype == "tsv" else "infer"
        filetype = next((one.name for one in FORMATS.values() if one.recognises(head)), fallback)
    if filetype not in FORMATS:
        is_own_table = filetype in ("infer", "tsv") and path.suffix == ".tsv" and not options
        psms: Any = (is_own_table and plain_psms(path)) or read_with_psm_utils(
            path, filetype, options
        )
        if not len(psms):
            return None
        return hits_from_psms(
            psms, decoy_pattern=decoy_pattern, modification_mapping=mapping, source=str(path)
        )
    raw = FORMATS[filetype].read(path)
    if raw.rows.empty:
        return None
    return repair(
        raw.rows,
        main_scores(raw.scores, str(path), options.get("score_key") or options.get("score_column")),
        as_features(raw.scores) if raw.features is None else raw.features,
        engine=raw.engine,
        search=raw.search,
        marks_termini=raw.marks_termini,
        source=str(path),
        decoy_pattern=decoy_pattern,
        modification_mapping=with_full_names(mapping, raw.full_names),
    )


def _joined(parts: list[Hits]) -> Hits:
    first = parts[0]
    if other := next((part for part in parts if part.engine != first.engine), None):
        raise InputError(
            f"{first.source} is from {first.engine} and {other.source} from {other.engine}, whose "
            "scores cannot be compared. Give the files of one engine at a time, in one format."
        )
    _name_unnamed_runs(parts)
    tables = [part.table.assign(file=number) for number, part in enumerate(parts)]
    table = pd.concat(tables, ignore_index=True)
    table["rank"] = ranks(table)
    # A feature that only some files have would tell a decoy file from a target file.
    features = pd.concat([part.features for part in parts], join="inner", ignore_index=True)
    if partial := {name for part in parts for name in part.features.columns} - set(
        features.columns
    ):
        logger.warning(
            "Left out features that only some PSM files have: %s.", some(sorted(partial))
        )
    decoys = table["is_decoy"].sum()
    logger.info("%d PSM files: %d hits, %d of them decoys.", len(parts), len(table), decoys)
    return Hits(
        table,
        features,
        first.engine,
        next((part.decoy_tag for part in parts if part.decoy_tag), None),
        merged_search([part.search for part in parts]),
        tuple(part.source for part in parts),
    )


def _name_unnamed_runs(parts: list[Hits]) -> None:
    """Keep the scans of different searches apart where their files do not name the run."""
    unnamed = [part for part in parts if part.table["run"].str.fullmatch(r"(#\d+)?").all()]
    searches = [_LABEL_IN_NAME.sub("", part.source) for part in unnamed]
    numbers = {search: number for number, search in enumerate(dict.fromkeys(searches))}
    # Decoy files, whatever they are called, go with the only target file.
    if len(numbers) > 1 and sum(not part.table["is_decoy"].all() for part in unnamed) > 1:
        for part, search in zip(unnamed, searches, strict=True):
            part.table["run"] = f"#{numbers[search]}" + part.table["run"]
