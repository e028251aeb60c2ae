"""The summary of a job, for PREFIX.msequip.summary.json."""

import logging
from collections.abc import Mapping
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from msequip_plugin.candidates.artefacts import ARTEFACTS, SITES
from msequip_plugin.candidates.edits import EDITS
from msequip_plugin.candidates.space import spaces_as_settings
from msequip_plugin.confidence.estimates import Estimates
from msequip_plugin.confidence.prior import PROPERTIES
from msequip_plugin.model.scoring import FACTORS
from msequip_plugin.model.tempering import Tempering
from msequip_plugin.pipeline.study import Analysis
from msequip_plugin.results.comparison import LEVEL, compare_tools
from msequip_plugin.results.files import FORMAT_VERSION
from msequip_plugin.results.words import NOTABLE, artefact_name

logger = logging.getLogger(__name__)

_LEAST_SPECTRA = 50  # What the prior of the relatives' rate is worth. Fewer would only repeat it.


def summarise(analysis: Analysis, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    search, answers, psms = analysis.search, analysis.answers, tables["psms"]
    settings = search.settings.model_dump(mode="json", exclude={"processes", "scheduler"})

    antibodies, sampled = tables["nanobodies"].dropna(subset="chain"), answers.sample.sampled

    def accepted(table: str, column: str) -> int:
        return int((tables[table][column] <= LEVEL).sum())

    return {
        "format_version": FORMAT_VERSION,
        "msequip_plugin_version": version("msequip-plugin"),
        "engine": search.hits.engine,
        "runs": list(search.linked.runs.names),
        "settings": settings | spaces_as_settings(search.index.spaces, search.linked.runs.names),
        "spectra": len(psms),
        "status": {str(name): int(count) for name, count in psms["status"].value_counts().items()},
        "is_repertoire": answers.is_repertoire,
        "accepted": {
            "level": LEVEL,
            "psms": accepted("psms", "psm_qvalue"),
            "psms_by_di_fdr": accepted("psms", "di_qvalue"),
            "psms_with_i_as_l": accepted("psms", "il_psm_qvalue"),
            "cdr3_psms": accepted("psms", "cdr3_qvalue"),
            "peptides": accepted("peptides", "qvalue"),
            "protein_groups": accepted("nanobodies", "qvalue"),
            "protein_groups_at_5_percent": int((tables["nanobodies"]["qvalue"] <= 0.05).sum()),
            "antibody_groups": int((antibodies["qvalue"] <= LEVEL).sum()),
            "sequences": accepted("nanobodies", "sequence_qvalue"),
            "cdr3s": accepted("cdr3s", "qvalue"),
            "lineages": accepted("lineages", "qvalue"),
            "variant_psms": accepted("variants", "qvalue"),
        },
        "comparisons": compare_tools(psms, tables["candidates"]),
        "missing_generators": _missing(analysis.estimates)
        if search.settings.switches.with_variants
        else None,
        "artefacts": _artefacts(analysis.estimates)
        if search.settings.switches.with_artefacts
        else None,
        "unlisted_clone_share": answers.unlisted_share,
        "is_clonal": answers.is_clonal,
        "sampling": {"draws": len(sampled.draws.molecules), "disagreement": sampled.disagreement},
        "fit": _fit(analysis),
    }


def _missing(fit: Estimates | None) -> dict[str, Any] | None:
    """share = the spectra of relatives that are one edit away, over the share of relatives that are."""
    if not fit or fit.spectra < _LEAST_SPECTRA:
        return None
    return {
        "share": float(min(fit.one_edit / fit.reach, 1.0)),
        "by_edit": dict(zip(EDITS, fit.by_edit.tolist(), strict=True)),
        "one_edit_away": float(fit.reach),
    }


def _artefacts(fit: Estimates | None) -> dict[str, Any] | None:
    """Each artefact's share of the spectra, and its odds at each site that was not searched."""
    if not fit or not fit.spectra:
        return None
    described: dict[str, Any] = {name: {"share": 0.0, "odds_by_site": {}} for name in ARTEFACTS}
    for number in np.flatnonzero(np.isfinite(fit.site_odds)):
        own = described[SITES[number].artefact]
        own["share"] += float(fit.by_site[number])
        own["odds_by_site"][SITES[number].name] = float(fit.site_odds[number])
    for name, own in described.items():
        if own["share"] >= NOTABLE:
            odds = ", ".join(f"{site} {value:.2g}" for site, value in own["odds_by_site"].items())
            logger.info("Fitted odds of %s at each site: %s.", artefact_name(name), odds)
    return described


def _fit(analysis: Analysis) -> dict[str, Any]:
    search, fit = analysis.search, analysis.estimates
    rescored = (stored.load().rescored for stored in analysis.scored if any(search.sources))
    timed = {
        run
        for batch, model in zip(search.batches, search.models, strict=True)
        for run, gradient in zip(batch.runs, model.retention, strict=True)
        if gradient
    }
    weights = zip(fields(Tempering), fit.factor_weights.tolist() if fit else (), strict=False)
    return {
        "training_psms": len(search.sample.training),
        "spectra_by_own_predictors": sum(int(own.external.covers.sum()) for own in rescored if own),
        "runs_with_retention_factor": len(timed),
        "factor_weights": {kind.name: dict(zip(FACTORS, own, strict=True)) for kind, own in weights}
        or None,
        "prior": fit and dict(zip(PROPERTIES, fit.prior.tolist(), strict=True)),
        "clone_boost": fit and float(np.exp(fit.log_boost)),
    }
