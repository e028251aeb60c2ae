"""mokapot, as a function from features to scores."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from msequip_plugin import ragged

logger = logging.getLogger(__name__)

MAX_TRAINING_ROWS = 200_000

_CANNOT_TRAIN = (RuntimeError, ValueError, IndexError, np.linalg.LinAlgError)

_lock, _noise = threading.Lock(), ExitStack()
_quiet_threads: set[int] = set()


def brew(
    features: pd.DataFrame, spectrum: np.ndarray, is_decoy: np.ndarray, seed: int
) -> pd.DataFrame | None:
    """mokapot as a lab would run it: each spectrum's winning `row`, its `qvalue` and `pep`.

    None if mokapot cannot train, as on a run with few good matches.
    """
    mokapot = _mokapot()
    from triqler import qvality

    subset = MAX_TRAINING_ROWS if len(features) > 2 * MAX_TRAINING_ROWS else None
    try:
        with _quiet():
            dataset = _dataset(_varying(features), spectrum, is_decoy)
            # It would look for the best single feature in each fold, and once more at the end.
            start = dataset._find_best_feature(0.01)
            dataset._find_best_feature = lambda _: start
            model = mokapot.PercolatorModel(
                direction=start[0], subset_max_train=subset, n_jobs=1, rng=seed
            )
            # Its own next step would also assess peptides, which takes as long as the learning.
            dataset.assign_confidence = lambda scores, desc, **_: scores if desc else -scores
            score, _ = mokapot.brew(dataset, model, rng=seed)
            shuffled = np.random.default_rng(seed).permutation(len(score))  # Ties fall at random.
            best = ragged.best_in_group(spectrum[shuffled], score[shuffled], spectrum.max() + 1)
            row = shuffled[best[best >= 0]]
            row = row[np.argsort(-score[row], kind="stable")]
            score, is_target, pep = score[row].astype(float), ~is_decoy[row], 0.0
            qvalue = mokapot.qvalues.tdc(score, is_target, desc=True)
            if is_target.any() and not is_target.all():
                sides = score[is_target], score[~is_target]
                pep = qvality.getQvaluesFromScores(*sides, includeDecoys=True)[1]
    except _CANNOT_TRAIN as error:
        logger.debug("mokapot could not train: %s", error)
        return None
    winners = pd.DataFrame({"row": row, "qvalue": qvalue, "pep": pep})
    return winners.sort_values("row", ignore_index=True)


@cache
def _mokapot() -> Any:
    """Imported late, as that takes seconds. Its one numba function is compiled once, not per run."""
    with _lock:  # Two threads that import one package at once can see it half made.
        import mokapot
        from triqler import qvality

    qvality.VERB = 0  # It prints its iterations otherwise.
    with suppress(AttributeError, RuntimeError):
        mokapot.qvalues._fdr2qvalue.enable_caching()
    return mokapot


def _varying(features: pd.DataFrame) -> pd.DataFrame:
    """mokapot 0.10 takes only floats on NumPy 2."""
    features = features.astype(float)
    return features.loc[:, features.max() > features.min()]


def _dataset(features: pd.DataFrame, spectrum: np.ndarray, is_decoy: np.ndarray) -> Any:
    table = features.reset_index(drop=True)
    return _mokapot().LinearPsmDataset(
        table.assign(_target=~is_decoy, _spectrum=spectrum, _row=np.arange(len(table))),
        target_column="_target",
        spectrum_columns="_spectrum",
        peptide_column="_row",
        feature_columns=list(features.columns),
        copy_data=False,
    )


@contextmanager
def _quiet() -> Iterator[None]:
    """Logging and warnings belong to the process, so the last thread to leave restores them."""
    own = logging.getLogger("mokapot")
    with _lock:
        if not _quiet_threads:
            _noise.callback(own.setLevel, own.level)
            _noise.enter_context(warnings.catch_warnings(action="ignore"))
            own.setLevel(logging.ERROR)
        _quiet_threads.add(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _quiet_threads.remove(threading.get_ident())
            if not _quiet_threads:
                _noise.close()
