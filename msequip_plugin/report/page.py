"""The page itself: the template filled in, with its styles, scripts and data inside it."""

import base64
import hashlib
from collections.abc import Mapping
from importlib.resources import files
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

from jinja2 import Environment, StrictUndefined
from plotly.offline import get_plotlyjs

from msequip_plugin.report import mirror, panels
from msequip_plugin.report.charts import overview
from msequip_plugin.report.coverage import group_rows
from msequip_plugin.report.disputes import disputed_table, tool_name
from msequip_plugin.report.embedding import as_script, text
from msequip_plugin.report.evidence import usable
from msequip_plugin.report.lineages import accepted_at, lineage_rows
from msequip_plugin.results.comparison import LEVEL
from msequip_plugin.results.results import Results
from msequip_plugin.results.words import counted, group_noun
from msequip_plugin.settings import Digestion

_SCRIPTS = (
    "elements.js", "table.js", "alignment.js", "lineages.js", "mirror.js", "disputes.js",
    "coverage.js", "page.js",
)  # fmt: skip
# A report gets passed around, so it names files without their folders, and names no server.
_FILES = ("fasta", "library", "model", "predictor_model")
_PRIVATE = ("cache_dir", "koina_url", "percolator_results")
_LOOSE_LEVEL = 0.05
_NAMED_RUNS = 3  # For each value of a setting that differs by run.


class Part(NamedTuple):
    """The words around one panel of fit diagnostics."""

    section: str
    title: str
    x: str
    y: str = "Density"


_PARTS = {
    "retention_trend": Part("Retention", "Time against prediction", "Predicted index", "Minutes"),
    "retention_error": Part("Retention", "Retention errors", "Residual on the logit scale"),
    "appearance": Part("Peaks", "Which ions appear", "Predicted appearance", "Share seen"),
    "slope": Part("Peaks", "Intensity against prediction", "Slope in a spectrum, β"),
    "scatter": Part("Peaks", "Scatter about the prediction", "Residual SD of log intensity"),
    "lift": Part("Peaks", "Signal above noise", "Difference in mean log intensity, γ"),
    "level": Part("Peaks", "Noise level", "Mean log intensity less q0.9, μ"),
    "noise_intensity": Part("Peaks", "Noise intensities", "Log intensity about the noise level"),
    "noise_rate": Part("Peaks", "Chance matches, λ", "m/z of the ion", "Per 1,000 noise peaks"),
    "mass_error": Part("Mass accuracy", "Errors of fragments", "ppm"),
    "mass_trend": Part("Mass accuracy", "Error against intensity", "Log intensity", "Mean |ppm|"),
    "chance_error": Part("Mass accuracy", "Errors of chance matches", "ppm"),
}
_SCOPES = {"Retention": "run", "Peaks": "charge", "Mass accuracy": ""}


def render(results: Results, evidence: dict[str, Any] | None) -> str:
    """The report. Without `evidence` it has no spectra, delta scores, fit or alignments."""
    evidence, summary = usable(evidence, results), results.summary
    plots = {key: place for place, (key, _) in enumerate(evidence["spectra"])}
    disputed, lineages = disputed_table(results.psms, plots), lineage_rows(results)
    groups = group_rows(results.nanobodies, beside_lineages=bool(lineages))
    charts = overview(results, evidence["deltas"])
    data = {
        "level": LEVEL,
        "charts": [{"traces": chart.traces, "layout": chart.layout} for chart in charts],
        "disputed": disputed["rows"],
        "severalRuns": len(summary["runs"]) > 1,
        "ionKinds": evidence.get("ion_kinds", mirror.FORMER_ION_KINDS),
        "tempered": bool(summary["fit"]["factor_weights"]),
        "groups": groups,
        "lineages": lineages,
        "runs": [text(run) for run in summary["runs"]] if lineages else [],
        "isRepertoire": summary["is_repertoire"],
        "parts": {name: part._asdict() for name, part in _PARTS.items()},
        "scopes": _SCOPES,
    }
    scripts = [get_plotlyjs(), '"use strict";\n' + "\n".join(map(_asset, _SCRIPTS))]
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.globals.update(counted=counted, group_noun=group_noun)
    environment.filters |= {
        "count": "{:,}".format,
        "percent": "{:.1%}".format,
        "tool": tool_name,
        "short": text,
    }
    return environment.from_string(_asset("page.html")).render(
        summary=summary,
        level=f"{LEVEL:.0%}",
        settings=_settings(summary["settings"]),
        charts=charts,
        disputed=disputed,
        plotted=sum(row["plot"] >= 0 for row in disputed["rows"]),
        groups={"listed": len(groups), "all": len(results.nanobodies)},
        lineages={"listed": len(lineages), "all": len(results.lineages)},
        found=[accepted_at(results, level) for level in (LEVEL, _LOOSE_LEVEL) if lineages],
        loose_level=f"{_LOOSE_LEVEL:.0%}",
        evidence=evidence,
        poor=[_named(panel) for panel in evidence["panels"] if panel["poor"]],
        mirror=mirror,
        panels=panels,
        style=_asset("page.css"),
        data_json=as_script(data),
        evidence_json=as_script(evidence),
        scripts=scripts,
        script_hashes=" ".join(map(_hash, scripts)),
    )


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _hash(script: str) -> str:
    """For the page's content security policy, which lets no other script run."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _named(panel: Mapping[str, Any]) -> str:
    part = _PARTS[panel["part"]]
    scope = f" ({_SCOPES[part.section]} {panel['scope']})" if panel["scope"] else ""
    return part.title[0].lower() + part.title[1:] + scope


def _settings(settings: Mapping[str, Any]) -> dict[str, str]:
    return {
        name: text(_setting(name, value), 800)
        for name, value in settings.items()
        if value is not None and name not in _PRIVATE
    }


def _setting(name: str, value: Any) -> str:
    if name in _FILES:
        return PureWindowsPath(value).name  # Windows paths take either kind of slash.
    if name in Digestion._fields and isinstance(value, dict):
        return _by_run(value)
    return _spelled(value)


def _by_run(table: Mapping[str, Any]) -> str:
    """Such as "trypsin in a, b; pepsin in c, d, e and 2 more"."""
    runs_of: dict[str, list[str]] = {}
    for run, value in table.items():
        runs_of.setdefault(_spelled(value), []).append(text(run, 30))
    parts = []
    for value, runs in runs_of.items():
        rest = f" and {len(runs) - _NAMED_RUNS:,} more" if len(runs) > _NAMED_RUNS else ""
        parts.append(f"{value} in {', '.join(runs[:_NAMED_RUNS])}{rest}")
    return "; ".join(parts)


def _spelled(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key} on {_spelled(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list):
        return ", ".join(map(_spelled, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
