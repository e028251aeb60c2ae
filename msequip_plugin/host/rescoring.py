"""`msequip rescore`: MS²Rescore, with the plugin registered and the PSMs read and linked by us."""

import json
import logging
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jsonschema import ValidationError
from ms2rescore import __main__ as host
from ms2rescore import parse_configurations, rescore
from ms2rescore.exceptions import MS2RescoreError
from psm_utils import PSMList

from msequip_plugin import job, ragged
from msequip_plugin.candidates.inference import require_engine_peptides
from msequip_plugin.errors import InputError, MsequipError, SettingsError
from msequip_plugin.host.generator import BLOCK, NAME, output_prefix, register, settings_from
from msequip_plugin.inputs.fasta import read_fasta
from msequip_plugin.inputs.hits import read_hits, to_psms
from msequip_plugin.inputs.linking import load_runs
from msequip_plugin.inputs.text import read_text
from msequip_plugin.output.files import result_path
from msequip_plugin.output.summary import in_words

logger = logging.getLogger(__name__)


def run_rescore(arguments: list[str]) -> str:
    """Run with MS²Rescore's own command-line `arguments`, and return the closing summary."""
    register()
    configuration = _configure(arguments)
    config = configuration["ms2rescore"]
    prefix = output_prefix(config)
    host._setup_logging(config["log_level"], f"{config['output_path']}.log.txt")
    try:
        run = host.profile(rescore, config["output_path"]) if config.get("profile") else rescore
        run(configuration, _linked_psms(config))
    except MS2RescoreError as error:
        raise MsequipError(f"MS²Rescore stopped: {error} {error.__cause__ or ''}".strip()) from None
    finally:
        host.CONSOLE.save_html(f"{config['output_path']}.log.html")
    summary = json.loads(read_text(result_path(str(prefix), "summary.json")))
    return f"{in_words(summary)}\nResults: {prefix}.msequip.*"


def _configure(arguments: list[str]) -> dict[str, Any]:
    parser = host._argument_parser()
    parser.prog = "msequip rescore"
    flags = parser.parse_args(arguments)
    if not flags.config_file:
        raise SettingsError(f"Give a config file with -c. It needs a block {BLOCK} with `fasta`.")
    path = Path(flags.config_file)
    try:
        configuration = parse_configurations([_read_config(path), flags])
    except FileNotFoundError as error:
        raise InputError(
            f"{error.args[-1]}, named in {path} or by a flag, does not exist. Check the path."
        ) from None
    except ValidationError as error:
        where = ".".join(map(str, error.absolute_path)) or "the top level"
        raise SettingsError(
            f"In {path}, at {where}: {error.message}. Correct or remove it."
        ) from None
    except (MS2RescoreError, OSError) as error:
        raise SettingsError(f"In {path}: {error}") from None
    generators = configuration["ms2rescore"]["feature_generators"]
    if NAME not in generators:
        raise SettingsError(f'{path} has no block {BLOCK}. Add it, with fasta = "your.fasta".')
    # Last, so that mokapot's conventional rescoring has every other generator's features.
    generators[NAME] = generators.pop(NAME)
    return configuration


def _read_config(path: Path) -> dict[str, Any]:
    """The host's own reader fails on a byte-order mark or UTF-16."""
    text = read_text(path)
    try:
        config = json.loads(text) if path.suffix.lower() == ".json" else tomllib.loads(text)
    except ValueError as error:
        hint = " Write Windows paths in single quotes or with forward slashes." * ("\\" in text)
        raise SettingsError(
            f"{path} is not valid {path.suffix[1:].upper() or 'TOML'}: {error}.{hint}"
        ) from None
    if not isinstance(config, dict) or "ms2rescore" not in config:
        raise SettingsError(f"{path} has no [ms2rescore] table. See example_configs/ for a start.")
    return config


def _linked_psms(config: dict[str, Any]) -> PSMList:
    """The PSMs under their spectra's own names, so that the host needs no patterns to link them.

    Everything that can be wrong with the input shows here, before the host's slow generators.
    """
    settings = settings_from(config | config["feature_generators"][NAME])
    job.require_fasta(settings)
    hits = read_hits(
        [Path(path) for path in config["psm_file"]],
        filetype=config["psm_file_type"],
        decoy_pattern=config["id_decoy_pattern"] or job.decoy_pattern(settings),
        modification_mapping=config["modification_mapping"],
        reader_kwargs=config["psm_reader_kwargs"],
    )
    if not hits.table["is_decoy"].any():
        raise InputError(
            f"{hits.source} has no decoys, and MS²Rescore needs them. Set id_decoy_pattern if they "
            "were missed, or use `msequip score`, which makes its own."
        )
    patterns = {key: config[key] for key in ("psm_id_pattern", "spectrum_id_pattern")}
    linked = load_runs(hits, config["spectrum_path"] and Path(config["spectrum_path"]), **patterns)
    require_engine_peptides(hits, read_fasta(settings.fasta, settings.decoy_tag or hits.decoy_tag))

    runs, kept = linked.runs, linked.spectrum >= 0
    spectrum = linked.spectrum[kept]
    table = hits.table[kept].assign(
        run=np.array(runs.names, dtype=object)[runs.run[spectrum]],
        precursor_mz=runs.precursor_mz[spectrum],
        retention_time=ragged.at(runs.retention_time, spectrum, np.nan) / 60,
        scan=runs.scan[spectrum],
    )
    if not any(config.get(key) for key in (*patterns, "psm_id_rt_pattern", "psm_id_im_pattern")):
        table["spectrum_id"] = runs.spectrum_id[spectrum]
    if not config["spectrum_path"]:
        config["spectrum_path"] = str(
            linked.paths[0] if len(linked.paths) == 1 else linked.paths[0].parent
        )
    return to_psms(replace(hits, table=table, features=hits.features[kept]))
