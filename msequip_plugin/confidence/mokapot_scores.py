"""mokapot, as a function from features to scores. The only code that relies on its internals.

The short cuts take two thirds off its time, and a test holds them to a full run of mokapot 0.10.
"""

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from importlib.util import find_spec, module_from_spec
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_banded

from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.compiled_cache import keep_compiled
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

MAX_TRAINING_ROWS = 200_000

_SPLINE_STEPS = 50  # As in qvality.
# mokapot has no class for this fault. These are from its messages in dataset.py, model.py and brew.py.
_TOO_FEW = re.compile(r"No (?:target )?PSMs|no target PSMs could be found")

_lock, _noise = threading.Lock(), ExitStack()
_quiet_threads: set[int] = set()
_TRAINING_FDR = 0.01  # mokapot's default.


def brew(
    features: pd.DataFrame, spectrum: np.ndarray, is_decoy: np.ndarray, seed: int
) -> pd.DataFrame | str:
    """mokapot as a lab would run it: each spectrum's winning `row`, its `qvalue` and `pep`.

    If it fails, as on a run with few good matches, the cause in words. The job can do without it.
    """
    subset = MAX_TRAINING_ROWS if len(features) > 2 * MAX_TRAINING_ROWS else None
    try:
        mokapot, qvality = _mokapot(), _qvality()
        with _quiet():
            dataset = _dataset(_varying(features), spectrum, is_decoy)
            # It would look for the best single feature in each fold, and once more at the end.
            start = dataset._find_best_feature(_TRAINING_FDR)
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
    except Exception as error:  # It lets out whatever its libraries raise.
        logger.debug("mokapot raised an exception.", exc_info=True)
        return _cause(error)
    winners = pd.DataFrame({"row": row, "qvalue": qvalue, "pep": pep})
    return winners.sort_values("row", ignore_index=True)


def _cause(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    if _TOO_FEW.search(first_line):
        return "found too few matches at 1% to train on"
    return f"failed ({type(error).__name__}: {first_line or 'no message'})"


@cache
def _mokapot() -> Any:
    """Imported late, as that takes seconds. Its one numba function is compiled once, not per run."""
    with _lock:  # Two threads that import one package at once can see it half made.
        import mokapot

    with suppress(AttributeError, RuntimeError):
        keep_compiled(mokapot.qvalues._fdr2qvalue)
    return mokapot


@cache
def _qvality() -> Any:
    """Our own copy of the module that gives mokapot its PEPs, quiet and with a banded solver."""
    with _lock:
        spec: Any = find_spec("triqler.qvality")
        module: Any = module_from_spec(spec)
        spec.loader.exec_module(module)
    module.VERB = 0
    module.iterativeReweightedLeastSquares = partial(_fit_spline, module)
    return module


def _fit_spline(
    qvality: Any,
    knots: np.ndarray,
    decoys: np.ndarray,
    sizes: np.ndarray,
    state: tuple,
    alpha: float,
) -> tuple:
    """Reinsch's smoothing spline within IRLS: (R + alpha Q' W^-1 Q) gamma = Q' z has five bands."""
    dense_q, dense_r, fitted = state[0], state[1], state[-1]
    q, size = [np.diagonal(dense_q, -band) for band in range(3)], len(dense_r)
    for _ in range(_SPLINE_STEPS):
        before = fitted
        chance, response, weight = qvality.calcPZW(before, decoys, sizes)
        spread, bands = alpha / weight, np.zeros((5, size))
        for band in range(min(3, size)):
            end = size - band
            own = np.diagonal(dense_r, band) + sum(
                q[k][:end] * spread[k : k + end] * q[k - band][band:] for k in range(band, 3)
            )
            bands[2 - band, band:] = bands[2 + band, :end] = own
        gamma = solve_banded((2, 2), bands, response @ dense_q)
        fitted = np.clip(response - spread * (dense_q @ gamma), -qvality.gRange, qvality.gRange)
        if np.linalg.norm(before - fitted) / len(fitted) < qvality.stepEpsilon:
            break
    return dense_q, dense_r, before, weight, response, gamma, chance, fitted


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
