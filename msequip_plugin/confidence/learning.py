"""mokapot, as a function from features to scores."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

logger = logging.getLogger(__name__)

MAX_TRAINING_ROWS = 200_000


def brew(
    features: pd.DataFrame,
    spectrum: np.ndarray,
    is_decoy: np.ndarray,
    seed: int,
    direction: str | None = None,
) -> pd.DataFrame | None:
    """Each spectrum's winning `row`, with its cross-validated `score`, `qvalue` and `pep`.

    None if mokapot cannot train, as on a run with few good matches.
    """
    import mokapot

    # mokapot 0.10 takes only floats on NumPy 2.
    table = features.loc[:, features.nunique() > 1].astype(float).reset_index(drop=True)
    names = list(table.columns)
    rows = np.arange(len(table))
    try:
        with _quiet():
            dataset = mokapot.LinearPsmDataset(
                table.assign(_target=~is_decoy, _spectrum=spectrum, _row=rows),
                target_column="_target",
                spectrum_columns="_spectrum",
                peptide_column="_row",
                feature_columns=names,
                copy_data=False,
            )
            model = mokapot.PercolatorModel(
                direction=direction,
                subset_max_train=MAX_TRAINING_ROWS if len(rows) > 1.5 * MAX_TRAINING_ROWS else None,
                n_jobs=1,
                rng=seed,
            )
            result, _ = mokapot.brew(dataset, model, rng=seed)
    except (RuntimeError, ValueError, IndexError, np.linalg.LinAlgError) as error:
        logger.debug("mokapot could not train: %s", error)
        return None
    winners = pd.concat([result.psms, result.decoy_confidence_estimates["psms"]])
    columns = {"_row": "row", "mokapot score": "score", "mokapot q-value": "qvalue"}
    winners = winners.rename(columns={**columns, "mokapot PEP": "pep"})
    return winners[["row", "score", "qvalue", "pep"]].sort_values("row", ignore_index=True)


@contextmanager
def _quiet() -> Iterator[None]:
    own = logging.getLogger("mokapot")
    level = own.level
    own.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        own.setLevel(level)
