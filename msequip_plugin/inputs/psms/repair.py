"""The one step that turns any reader's matches into checked, canonical hits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.masses import PROTON
from msequip_plugin.chemistry.modifications import ModifiedPeptide
from msequip_plugin.errors import InputError, some
from msequip_plugin.inputs.database.decoys import tagged_names
from msequip_plugin.inputs.psms.declared import DeclaredSearch
from msequip_plugin.inputs.psms.labels import resolved
from msequip_plugin.inputs.psms.masses import reconcile, reconcile_with_precursors
from msequip_plugin.inputs.psms.scores import Scores, finite
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

_MAX_CHARGE = 100
_COLUMNS = (
    *("run", "spectrum_id", "peptidoform", "charge", "is_decoy", "score", "engine_score"),
    *("evalue", "rank", "proteins", "precursor_mz", "peptide_mass", "engine_mass"),
    *("retention_time", "scan", "native_id", "ion_mobility", "search", "file", "likely_run"),
    "is_mutant",
)


@dataclass(frozen=True)
class Hits:
    """A search engine's matches, one row each.

    `table` has a RangeIndex and these columns:

    - `run` ("" if unknown), `spectrum_id`, `charge` (0 if unknown), `is_decoy`
    - `peptidoform`: canonical ProForma with static modifications and no charge
    - `score`: higher is better; `engine_score`: as written; `evalue`: NaN if none
    - `rank`: 1 plus the number of better hits for that spectrum and charge
    - `proteins`: a tuple of names; `precursor_mz`: NaN if unknown
    - `peptide_mass` and `engine_mass`: the neutral mass by our sum and by the engine's
    - `scan` (-1 if none) and `native_id`: further identifiers, where the file has them
    - `retention_time`: seconds from our readers, but the file's own unit from psm_utils'
    - `ion_mobility`: NaN if none
    - `search`: what its own file declares, as a `DeclaredSearch`; `file`: its place in `files`
    - `likely_run` and `is_mutant`: as in `RawHit`
    """

    table: pd.DataFrame
    features: pd.DataFrame  #: The engine's finite, label-blind scores, row for row.
    engine: str
    decoy_tag: str | None
    search: DeclaredSearch  #: Wide enough for all files.
    files: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.table)

    @property
    def source(self) -> str:
        """For messages."""
        return some(self.files)


def repair(
    rows: pd.DataFrame,
    scores: Scores,
    features: pd.DataFrame,
    *,
    engine: str,
    search: DeclaredSearch,
    marks_termini: bool,
    source: str,
    decoy_pattern: str | None = None,
    modification_mapping: Mapping[str, str] | None = None,
) -> Hits:
    """Resolve modifications, check masses, find decoys and rank. No row is lost or moved."""
    table = rows.assign(**scores._asdict(), search=search, file=0)
    if (wrong := ~table["charge"].between(0, _MAX_CHARGE)).any():
        first = table[wrong].iloc[0]
        raise InputError(
            f"{source}: spectrum '{first.spectrum_id}' has the charge {first.charge}. Only "
            f"charges from 1 to {_MAX_CHARGE} can be scored; correct or remove that match."
        )
    peptides = resolved(rows["peptide"].tolist(), modification_mapping, source)
    if not marks_termini:
        peptides = _with_termini(peptides, source)
    if table["engine_mass"].notna().any():
        peptides = reconcile(peptides, table["engine_mass"].to_numpy(float), source)
    else:
        observed = ((table["precursor_mz"] - PROTON) * table["charge"]).to_numpy(float)
        observed = np.where(observed > 0, observed, np.nan)
        peptides = reconcile_with_precursors(peptides, observed, source)
    described = {peptide: (peptide.proforma, peptide.mass) for peptide in set(peptides)}
    table["peptidoform"] = [described[peptide][0] for peptide in peptides]
    table["peptide_mass"] = [described[peptide][1] for peptide in peptides]
    if odd := int(table["peptide_mass"].isna().sum()):
        logger.warning(
            "%s: %d peptides hold B, J, O, U, X, Z, * or _ and have no mass.", source, odd
        )

    if mutants := int(table["is_mutant"].sum()):
        logger.info(
            "%s: %d hits are point mutants of the FASTA's sequences. They are not taken as "
            "candidates: the search for relatives covers them, with its own decoys.",
            *(source, mutants),
        )

    tagged, tag = decoy_rows(rows["proteins"].tolist(), decoy_pattern)
    if decoy_pattern and not tagged.any():
        logger.warning("%s: the decoy pattern '%s' matches no protein.", source, decoy_pattern)
    if unflagged := int((tagged & ~table["is_decoy"]).sum()):
        logger.info("%s: %d hits are decoys by the tag '%s'.", source, unflagged, tag)
    table["is_decoy"] = tagged | table["is_decoy"]

    table["score"] = _finite_scores(scores.score, source)
    for column in ("precursor_mz", "ion_mobility"):
        table[column] = table[column].where(table[column] > 0)
    table["rank"] = ranks(table)
    features = finite(features, source)
    return Hits(table[list(_COLUMNS)].copy(), features, engine, tag, search, (source,))


def _with_termini(peptides: Sequence[ModifiedPeptide], source: str) -> Sequence[ModifiedPeptide]:
    """K[Acetyl]PEPK is N-terminal if the file has that label on termini and on no later residue."""
    sites = {site for peptide in set(peptides) for site in peptide.modifications}
    terminal = {change for at, change in sites if at == 0} - {c for at, c in sites if at > 1}
    first_sites = {(1, change) for change in terminal}
    moved = {
        one: one._replace(modifications=((0, one.modifications[0][1]), *one.modifications[1:]))
        for one in set(peptides)
        if one.modifications and one.modifications[0] in first_sites
    }
    if moved:
        logger.info(
            "%s: %d peptides' first modification is taken as N-terminal.", source, len(moved)
        )
    return [moved.get(one, one) for one in peptides]


def decoy_rows(
    proteins: Sequence[tuple[str, ...]], pattern: str | None = None
) -> tuple[np.ndarray, str | None]:
    """Which rows have only decoy proteins, and the tag that marks them."""
    decoys, tag = tagged_names(set().union(*set(proteins)), pattern)
    return np.array([bool(names) and decoys.issuperset(names) for names in proteins], bool), tag


def ranks(table: pd.DataFrame) -> np.ndarray:
    """Engines number tied hits in arbitrary order, and separate decoy searches from 1 again."""
    spectra = table.groupby(["run", "spectrum_id", "native_id", "charge"], sort=False)
    return spectra["score"].rank(method="min", ascending=False).to_numpy(np.int64)


def _finite_scores(score: np.ndarray, source: str) -> np.ndarray:
    known = np.isfinite(score)
    if known.all():
        return score
    logger.warning("%s: %d hits have no finite score.", source, (~known).sum())
    worst, best = (score[known].min(), score[known].max()) if known.any() else (1.0, 1.0)
    return np.nan_to_num(score, nan=worst - 1, neginf=worst - 1, posinf=best + 1)
