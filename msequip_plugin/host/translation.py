"""An MS²Rescore 3 config, rewritten for version 4."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from msequip_plugin.errors import some

_DEEPLC_RENAMED = {"deeplc_retrain": "finetune", "n_epochs": "epochs"}


def for_version_4(config: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The [ms2rescore] table in version 4's terms, and a sentence on each change.

    A value that is already given in version 4's terms wins. One of the wrong type is left for the
    host's schema to refuse.
    """
    config = deepcopy(config)
    notes = [*_general(config), *_engine(config), *_generators(config)]
    return config, notes


def _general(config: dict[str, Any]) -> Iterator[str]:
    if config.pop("fasta_file", None):
        yield "fasta_file is dropped: version 4 takes proteins from the PSMs."
    if config.pop("lower_score_is_better", None) is not None:
        yield "lower_score_is_better is dropped: the direction of the score is inferred."


def _engine(config: dict[str, Any]) -> Iterator[str]:
    engines = config.get("rescoring_engine")
    if not isinstance(engines, dict) or not all(isinstance(v, dict) for v in engines.values()):
        return
    del config["rescoring_engine"]
    if not engines:
        yield "The empty rescoring_engine is dropped: version 4 always rescores, and writes no PIN."
    for name, options in engines.items():
        where = f"rescoring_engine.{name}"
        yield f"{where} becomes ristretto, whose table is PREFIX.tsv and not PREFIX.psms.tsv."
        if "train_fdr" in options and isinstance(config.setdefault("rescoring", {}), dict):
            yield _move(options, where, "train_fdr", config["rescoring"], "rescoring.train_fdr")
        if "write_flashlfq" in options:
            yield _move(options, where, "write_flashlfq", config, "write_flashlfq")
        if options:
            yield f"Dropped from {where}, as ristretto has no such options: {some(options)}."


def _generators(config: dict[str, Any]) -> Iterator[str]:
    given = config.get("feature_generators")
    if not isinstance(given, dict) or not all(isinstance(v, dict) for v in given.values()):
        return
    generators = config["feature_generators"] = {k.lower(): v for k, v in given.items()}
    if "ms2_tolerance" in generators.get("ms2pip", {}):
        if "tolerance_value" not in config:
            config["tolerance_mode"] = "Da"
        yield _move(generators["ms2pip"], "ms2pip", "ms2_tolerance", config, "tolerance_value")
    deeplc = generators.get("deeplc", {})
    for old, new in _DEEPLC_RENAMED.items():
        if old in deeplc:
            yield _move(deeplc, "deeplc", old, deeplc, f"deeplc.{new}")
    if deeplc.pop("path_model", None):
        yield "deeplc.path_model is dropped: DeepLC 4 cannot read Keras models, and uses its own."
    if generators.pop("maxquant", None) is not None:
        generators.setdefault("ms2", {})
        yield "The generator maxquant becomes ms2, which computes such features for any engine."
    if generators.pop("ionmob", None) is not None:
        generators.setdefault("im2deep", {})
        yield "The generator ionmob becomes im2deep, with its default settings."


def _move(source: dict[str, Any], where: str, key: str, target: dict[str, Any], name: str) -> str:
    value, new = source.pop(key), name.rpartition(".")[2]
    if new in target:
        return f"{where}.{key} is dropped, since {name} is set."
    target[new] = value
    return f"{where}.{key} becomes {name} = {str(value).lower()}."
