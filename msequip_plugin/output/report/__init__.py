"""PREFIX.msequip.report.html: one offline page. docs/report.md says how to read it."""

from msequip_plugin.output.report.evidence import collect, evidence_in
from msequip_plugin.output.report.page import render

__all__ = ["collect", "evidence_in", "render"]
