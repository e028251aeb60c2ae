"""Conventional rescoring of the engine's hits by mokapot: what the lab would otherwise report."""

import logging

import numpy as np
import pandas as pd

from msequip_plugin import ragged
from msequip_plugin.candidates.space import precursor_error
from msequip_plugin.confidence.learning import brew
from msequip_plugin.helper import aside
from msequip_plugin.inputs.hits import Hits
from msequip_plugin.inputs.linking import Linked
from msequip_plugin.inputs.runs import Runs
from msequip_plugin.modifications import parse_proforma

logger = logging.getLogger(__name__)


def conventional_columns(hits: Hits, links: Linked, seed: int, with_mokapot: bool) -> pd.DataFrame:
    """For each spectrum, the engine's best target, and mokapot's where a target wins."""
    linked, spectra = np.flatnonzero(links.spectrum >= 0), links.runs
    table, spectrum = hits.table.iloc[linked], links.spectrum[linked]
    is_decoy, peptidoform = table["is_decoy"].to_numpy(), table["peptidoform"].to_numpy()
    of_targets = np.where(is_decoy, -np.inf, table["score"])
    best = ragged.best_in_group(spectrum, of_targets, len(spectra))
    columns = pd.DataFrame(
        {
            "engine_peptidoform": ragged.at(peptidoform, best, None),
            "engine_score": ragged.at(table["engine_score"].to_numpy(float), best, np.nan),
            "mokapot_peptidoform": None,
            "mokapot_qvalue": np.nan,
            "mokapot_pep": np.nan,
        }
    )
    if not with_mokapot:
        return columns
    if not is_decoy.any():
        logger.warning("%s has no decoys, so the mokapot columns are empty.", hits.source)
        return columns
    features = hits.features.iloc[linked].assign(**_basics(table, spectrum, spectra))
    winners = aside(brew, features, spectrum, is_decoy, seed)
    if winners is None:
        logger.warning("mokapot found too few matches at 1% to train on: its columns are empty.")
        return columns
    winners = winners[~is_decoy[winners["row"]]]
    won = spectrum[winners["row"]]
    columns.loc[won, "mokapot_peptidoform"] = peptidoform[winners["row"]]
    columns.loc[won, ["mokapot_qvalue", "mokapot_pep"]] = winners[["qvalue", "pep"]].to_numpy()
    return columns


def _basics(table: pd.DataFrame, spectrum: np.ndarray, spectra: Runs) -> dict[str, np.ndarray]:
    """The features that every Percolator input has."""
    which, distinct = pd.factorize(table["peptidoform"])
    length = np.array([len(parse_proforma(text).sequence) for text in distinct])[which]
    mass, charge = table["peptide_mass"].to_numpy(), table["charge"].to_numpy()
    isotope, ppm = np.nan_to_num(precursor_error(spectra.precursor_mass[spectrum], mass))
    return {
        "engine_score": np.nan_to_num(table["score"].to_numpy()),
        "peptide_length": length,
        "peptide_mass": np.nan_to_num(mass),
        "precursor_ppm": ppm,
        "absolute_precursor_ppm": np.abs(ppm),
        "isotope_error": isotope != 0,
        **{f"precursor_charge_{z}": np.minimum(charge, 4) == z for z in range(1, 5)},
    }
