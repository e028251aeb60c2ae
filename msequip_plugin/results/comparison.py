"""Another tool's accepted PSMs, as we see them."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.chemistry.modifications import parse_proforma
from msequip_plugin.inputs.psms.joining import join_results
from msequip_plugin.inputs.psms.rescored import read_results, with_static_of
from msequip_plugin.runtime import ragged

logger = logging.getLogger(__name__)

LEVEL = 0.01
TOOLS = ("mokapot", "percolator")

_SPECTRUM = ["run", "spectrum_id", "scan"]


def with_tool(psms: pd.DataFrame, tool: str, paths: Sequence[Path]) -> pd.DataFrame:
    """`psms` with the tool's best target of each spectrum, from its result files."""
    results = read_results(paths)
    source, decoys = results.attrs["source"], results["is_decoy"].sum()
    if decoys and decoys == len(results):
        logger.warning("%s holds only decoys. Give the target PSMs.", source)
    elif decoys:
        logger.info("%s: %d rows are decoys, and are not compared.", source, decoys)
    results = results[~results["is_decoy"]].reset_index(drop=True)
    reference = pd.concat([psms["peptidoform"], psms["engine_peptidoform"]]).dropna()
    results["peptidoform"] = pd.Series(
        with_static_of(results["peptidoform"], reference), dtype=object
    )
    results["peptide_mass"] = _masses(results["peptidoform"])
    results["sequence"] = residues(results["peptidoform"])
    row = join_results(results, _as_searched(psms))
    logger.info("Joined %d of %d %s rows to our spectra.", (row >= 0).sum(), len(row), tool)
    results = results.assign(row=row)[row >= 0]
    results = results.sort_values(["qvalue", "score"], ascending=[True, False], kind="stable")
    best = ragged.best_in_group(
        results["row"].to_numpy(), -np.arange(len(results), dtype=float), len(psms)
    )
    forms = results["peptidoform"].to_numpy(object)
    return psms.assign(
        **{
            f"{tool}_peptidoform": ragged.at(forms, best, None),
            f"{tool}_qvalue": ragged.at(results["qvalue"].to_numpy(float), best, np.nan),
            f"{tool}_pep": ragged.at(results["pep"].to_numpy(float), best, np.nan),
        }
    )


def _as_searched(psms: pd.DataFrame) -> pd.DataFrame:
    """With the engine's peptide for each spectrum. In format 1 its mass stands in for the precursor."""
    found = psms["engine_peptidoform"]
    spectra = psms.assign(sequence=residues(found), peptide_mass=_masses(found))
    if "precursor_mz" not in psms:
        mass = np.where(found.isna(), _masses(psms["peptidoform"]), spectra["peptide_mass"])
        spectra["precursor_mz"] = mass / psms["charge"].to_numpy(float, na_value=np.nan) + PROTON
    return spectra


def _masses(peptidoforms: pd.Series) -> np.ndarray:
    masses = {text: parse_proforma(text).mass for text in peptidoforms.dropna().unique()}
    return peptidoforms.map(masses).to_numpy(float)


def residues(peptidoforms: pd.Series) -> pd.Series:
    """Bare sequences; "" where there is none."""
    text = peptidoforms.astype(object).where(peptidoforms.notna(), "").astype(str)
    return text.str.replace(r"\[(?:[^\[\]]|\[[^\[\]]*\])*\]|-", "", regex=True)


def error_of(psms: pd.DataFrame, candidates: pd.DataFrame, tool: str) -> np.ndarray:
    """For each spectrum, our probability that the tool's sequence is not its generator."""
    ours = candidates[_SPECTRUM].assign(
        sequence=residues(candidates["peptidoform"]), p=candidates["posterior"]
    )
    posterior = ours.groupby([*_SPECTRUM, "sequence"], as_index=False)["p"].sum()
    theirs = psms[_SPECTRUM].assign(sequence=residues(psms[f"{tool}_peptidoform"]))
    right = theirs.merge(posterior, how="left")["p"].fillna(0).clip(upper=1).to_numpy(float)
    return 1 - right * (1 - psms["di_fdr"].to_numpy(float))


def compare_tools(psms: pd.DataFrame, candidates: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Agreement at 1% with each tool that has results. Sequences are compared without modifications.

    A tool's accepted PSMs are `agreed` (we accept the same sequence), `ambiguous` (it is our best
    match too, but not accepted), `reassigned` (we prefer another), or `not_scored`.
    """
    comparisons = {}
    for tool in TOOLS:
        if f"{tool}_qvalue" not in psms or psms[f"{tool}_qvalue"].isna().all():
            continue
        theirs, ours = psms[f"{tool}_qvalue"] <= LEVEL, psms["psm_qvalue"] <= LEVEL
        same = residues(psms["peptidoform"]) == residues(psms[f"{tool}_peptidoform"])
        scored = psms["psm_fdr"].notna()
        errors = error_of(psms, candidates, tool)[theirs & scored]
        comparisons[tool] = {
            "accepted": int(theirs.sum()),
            "agreed": int((theirs & same & ours).sum()),
            "ambiguous": int((theirs & same & ~ours).sum()),
            "reassigned": int((theirs & scored & ~same).sum()),
            "not_scored": int((theirs & ~scored).sum()),
            "accepted_by_it_alone": int((theirs & ~(same & ours)).sum()),
            "accepted_by_us_alone": int((ours & ~(same & theirs)).sum()),
            "estimated_fdr": float(errors.mean()) if len(errors) else None,
        }
    return comparisons
