"""The `msequip` feature generator for MS²Rescore."""

import json
import logging
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from ms2rescore.feature_generators import FEATURE_GENERATORS
from ms2rescore.feature_generators.base import FeatureGeneratorBase
from psm_utils import PSMList

from msequip_plugin import job
from msequip_plugin.host.features import FEATURES, metadata, rescoring_features
from msequip_plugin.inputs.hits import hits_from_psms
from msequip_plugin.inputs.linking import load_runs
from msequip_plugin.inputs.registry import register_readers
from msequip_plugin.output.files import prepare_folder, result_path
from msequip_plugin.output.summary import in_words
from msequip_plugin.parallel import threads
from msequip_plugin.pipeline import analyse, search
from msequip_plugin.settings import Settings, load_settings

logger = logging.getLogger(__name__)

NAME = "msequip"
BLOCK = f"[ms2rescore.feature_generators.{NAME}]"


def register() -> None:
    """Make the `msequip` feature generator and our PSM readers known to MS²Rescore."""
    from ms2rescore.report import charts

    FEATURE_GENERATORS[NAME] = MsequipFeatureGenerator
    # The host's report draws an unknown generator in white.
    getattr(charts, "FEATURE_GENERATOR_COLORS", {}).setdefault(NAME, "#7b4fa3")
    register_readers()


class MsequipFeatureGenerator(FeatureGeneratorBase):
    """Runs the whole analysis, writes our results, and gives each PSM label-blind features.

    It reads the spectra itself, since the host keeps neither double-precision m/z, isolation
    windows, nor the spectra that have no PSM.
    """

    def __init__(self, *args: Any, **config: Any) -> None:
        """`config` is the host's top-level configuration merged with our block, or empty."""
        super().__init__()
        self.config = config
        if config:
            settings_from(config)

    @property
    def feature_names(self) -> list[str]:
        return list(FEATURES)

    def add_features(self, psm_list: PSMList) -> None:
        config, settings = self.config, settings_from(self.config)
        job.require_fasta(settings)
        prefix = output_prefix(config)
        if prefix:
            prepare_folder(result_path(prefix, "psms.tsv"))
        pattern = config.get("id_decoy_pattern") or job.decoy_pattern(settings)
        hits = hits_from_psms(psm_list, decoy_pattern=pattern)
        linked = load_runs(
            hits,
            Path(config["spectrum_path"]) if config.get("spectrum_path") else None,
            psm_id_pattern=config.get("psm_id_pattern"),
            spectrum_id_pattern=config.get("spectrum_id_pattern"),
        )
        with threads(settings.processes):
            analysis = analyse(search(hits, linked, settings))
            results, features = job.tabulate(analysis), rescoring_features(analysis)
        notes = metadata(analysis, results.psms)
        for psm, own, note in zip(
            psm_list, features.to_dict("records"), notes.to_dict("records"), strict=True
        ):
            psm.rescoring_features = {**(psm.rescoring_features or {}), **own}
            psm.metadata = {**(psm.metadata or {}), **note}
        if prefix:
            results.write(prefix)
        logger.info("%s", in_words(results.summary))


def settings_from(config: Mapping[str, Any]) -> Settings:
    """Our settings, out of the host's merged configuration. Any other key must be the host's."""
    schema = resources.files("ms2rescore.package_data").joinpath("config_schema.json")
    hosts = json.loads(schema.read_text(encoding="utf-8"))["properties"]["ms2rescore"]["properties"]
    values = {key: value for key, value in config.items() if key not in hosts}
    # These two are settings of both. The host's own values say "unset" in the host's way.
    block = (config.get("feature_generators") or {}).get(NAME)
    if "fixed_modifications" in (block or {}) or (
        block is None and config.get("fixed_modifications")
    ):
        values["fixed_modifications"] = config["fixed_modifications"]
    if config.get("processes") not in (None, -1, 0):
        values["processes"] = config["processes"]
    values |= {
        key: value for key, value in (block or {}).items() if key not in Settings.model_fields
    }
    return load_settings(values, BLOCK)


def output_prefix(config: Mapping[str, Any]) -> str | None:
    """As the host names its own files."""
    path = config.get("output_path")
    return str(path).split(".intermediate.")[0] if path else None
