"""Conventional rescoring of the engine's hits by mokapot: what the lab would otherwise report."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from msequip_plugin.candidates.space import precursor_error
from msequip_plugin.chemistry.modifications import parse_proforma
from msequip_plugin.confidence.mokapot_scores import brew
from msequip_plugin.inputs.psms.hits import Hits
from msequip_plugin.inputs.spectra.linking import Linked
from msequip_plugin.inputs.spectra.runs import Headers
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.log_replay import recorded_logger
from msequip_plugin.runtime.tasks import aside

logger = recorded_logger(__name__)


def start_mokapot(hits: Hits, links: Linked, seed: int) -> Callable[[], pd.DataFrame | None]:
    """Rescore the hits in another process, if there is one. The call returned waits for `brew`'s table."""
    linked = np.flatnonzero(links.spectrum >= 0)
    table, spectrum = hits.table.iloc[linked], links.spectrum[linked]
    if not table["is_decoy"].any():
        logger.warning("%s has no decoys, so the mokapot columns are empty.", hits.source)
        return lambda: None
    features = hits.features.iloc[linked].assign(**_basics(table, spectrum, links.runs))
    started = aside(brew, features, spectrum, table["is_decoy"].to_numpy(), seed)

    def winners() -> pd.DataFrame | None:
        found = started()
        if isinstance(found, str):
            logger.warning("mokapot %s: its columns are empty.", found)
            return None
        return found

    return winners


def conventional_columns(hits: Hits, links: Linked, winners: pd.DataFrame | None) -> pd.DataFrame:
    """For each spectrum, the engine's best target, and mokapot's where a target is among its `winners`."""
    linked = np.flatnonzero(links.spectrum >= 0)
    table, spectrum = hits.table, links.spectrum[linked]
    is_decoy, peptidoform = (table[name].to_numpy()[linked] for name in ("is_decoy", "peptidoform"))
    of_targets = np.where(is_decoy, -np.inf, table["score"].to_numpy()[linked])
    best = ragged.best_in_group(spectrum, of_targets, len(links.runs))
    columns = pd.DataFrame(
        {
            "engine_peptidoform": ragged.at(peptidoform, best, None),
            "engine_score": ragged.at(table["engine_score"].to_numpy(float)[linked], best, np.nan),
            "mokapot_peptidoform": None,
            "mokapot_qvalue": np.nan,
            "mokapot_pep": np.nan,
        }
    )
    if winners is not None:
        winners = winners[~is_decoy[winners["row"]]]
        won = spectrum[winners["row"]]
        columns.loc[won, "mokapot_peptidoform"] = peptidoform[winners["row"]]
        columns.loc[won, ["mokapot_qvalue", "mokapot_pep"]] = winners[["qvalue", "pep"]].to_numpy()
    return columns


def _basics(table: pd.DataFrame, spectrum: np.ndarray, spectra: Headers) -> dict[str, np.ndarray]:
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
