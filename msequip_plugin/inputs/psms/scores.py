"""Choosing an engine's main score, its direction, and the scores that are fit to be features."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.errors import InputError, some
from msequip_plugin.inputs.tables import column_key
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

# By preference. Within an engine, the score that it ranks by comes first.
_MAIN = (
    *("combinedpvalue", "exactpvalue", "resevpvalue"),
    *("neglog10combinepvalue", "neglog10pvalue", "neglog10resevpvalue"),
    *("xcorrscore", "xcorr", "refactoredxcorr", "specevalue", "lnspecevalue", "lnevalue"),
    *("expect", "evalue", "sagediscriminantscore", "hyperscore", "lnhyperscore", "rawscore"),
    *("score", "ionscore", "expectation"),
)
_LOWER_IS_BETTER = ("lnexpect", "log10evalue", "poisson", "posteriorerror", "spectrumq")
_EVALUES = ("evalue", "expect", "expectationvalue", "expectation")
_CHANCE = re.compile(r"(?!ln|log|neglog).*(evalue|pvalue|expect|expectation|expectationvalue)")
# Skewed over orders of magnitude, which a linear rescorer handles badly.
_SKEWED = re.compile(r"(?!ln).*(ioncurrent(ratio)?|matchesspectrum|sprank|nummatchedpeptides)")
_TELLS_LABEL = re.compile(
    r"qval|^q$|fdr|^pep$|pep$|posterior|probab|label|decoy|target|discriminant|percolator"
    r"|mokapot|svm|prophet|^msequip|(spectrum|peptide|protein|group)q$"
)
_NO_SCORE = re.compile(r"(xcorr|^)rank$|scanstarttime|retentiontime|masstocharge")


class Scores(NamedTuple):
    """The columns of `Hits` that come from the engine's scores."""

    score: np.ndarray
    engine_score: np.ndarray
    evalue: np.ndarray


def _key(name: str) -> str:
    """`MS-GF:RawScore` and `RawScore` are one score."""
    return column_key(name.rpartition(":")[2])


def minus_log(values: np.ndarray) -> np.ndarray:
    """Natural -log that stays finite where an e-value has underflowed to 0."""
    return -np.log(np.maximum(values, 1e-300))


def main_scores(scores: pd.DataFrame, source: str, wanted: str | None = None) -> Scores:
    """Pick the score called `wanted`, or else the one that the engine ranks by."""
    # Crux fills the columns of the score functions that it did not use with 1.
    names = {
        _key(name): name
        for name in reversed(scores.columns)
        if not (_key(name).endswith("pvalue") and (scores[name] == 1).all())
        and scores[name].notna().any()
    }
    others = [key for key in reversed(names) if key.endswith(("score", "evalue", "zvalue"))]
    key = next((k for k in ([_key(wanted)] if wanted else [*_MAIN, *others]) if k in names), None)
    if key is None:
        raise InputError(
            f"{source} has no {f'score called {wanted!r}' if wanted else 'score that we know'}; "
            f"it has {some(scores.columns) or 'none at all'}. Use the engine's own output, "
            "or name the score with `score_key` in `psm_reader_kwargs`."
        )
    logger.info("%s: the engine's score is '%s'.", source, names[key])
    written = scores[names[key]].to_numpy(float)
    sign = -1 if key in _LOWER_IS_BETTER else 1
    score = minus_log(written) if _CHANCE.fullmatch(key) else sign * written
    return Scores(score, written, evalues(scores))


def evalues(scores: pd.DataFrame) -> np.ndarray:
    """The expected number of chance matches as good as each hit; NaN if the engine gives none."""
    names = {_key(name): name for name in scores.columns}
    name = next((names[key] for key in _EVALUES if key in names), None)
    return scores[name].to_numpy(float) if name else np.full(len(scores), np.nan)


def lower_is_better(score: np.ndarray, is_decoy: np.ndarray) -> bool:
    """Tell the direction of a score that has no name."""
    known = np.isfinite(score)
    targets, decoys = score[known & ~is_decoy], score[known & is_decoy]
    if len(targets) and len(decoys):
        # Correct matches are the targets beyond nearly all decoys.
        low, high = np.quantile(decoys, [0.02, 0.98])
        below, above = np.sum(targets < low), np.sum(targets > high)
        if abs(below - above) > 4 * np.sqrt(below + above) and len(decoys) >= 10:
            return bool(below > above)
    positive = score[known & (score > 0)]
    # Only e-values and p-values are never negative and reach down so many orders of magnitude.
    return bool(len(positive) and not (score < 0).any() and np.quantile(positive, 0.1) < 1e-4)


def label_blind(scores: pd.DataFrame) -> pd.DataFrame:
    """Leave out whatever was computed from the target and decoy labels."""
    return scores[[name for name in scores.columns if not _TELLS_LABEL.search(column_key(name))]]


def as_features(scores: pd.DataFrame) -> pd.DataFrame:
    """The engine's scores on the scales on which Percolator's converters pass them on."""
    features = {}
    for name in label_blind(scores).columns:
        key, values = _key(name), scores[name].to_numpy(float)
        plain = re.sub(r"\W+", "_", name.rpartition(":")[2].replace("b/y", "by")).strip("_")
        if _CHANCE.fullmatch(key):
            features[f"neg_log_{plain}"] = minus_log(values)
        elif _SKEWED.fullmatch(key):
            features[f"log_{plain}"] = np.log(np.maximum(values, 0) + 1e-4)
        elif not _NO_SCORE.search(key):
            features[plain] = values
    return pd.DataFrame(features, index=scores.index)


def finite(features: pd.DataFrame, source: str) -> pd.DataFrame:
    """Fill gaps with each column's median, which says nothing of the label."""
    features = features.astype(float).replace([np.inf, -np.inf], np.nan)
    features = features.dropna(axis="columns", how="all")
    if gaps := int(features.isna().to_numpy().sum()):
        logger.info("%s: %d missing values of the engine's features are medians.", source, gaps)
        features = features.fillna(features.median())
    return features
