"""How far each factor can be trusted between siblings.

The model takes ions as independent and predictions as exact, so it overstates the odds between
near-identical peptides, and most of all between I and L. Each factor therefore gets a weight, which
the run itself reveals: a confident match should beat its unlisted edits as often as the odds say.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

_PRIOR_DEVIATION = 0.1
_MOST_WITHIN = 4.0  # Greater odds between I and L come from a failed prediction, not from evidence.
_MISSING = (-6.0, 1.5)  # Prior mean and deviation of the log odds that one given edit is the truth.


@dataclass(frozen=True)
class Tempering:
    """Weights of the four factors."""

    between: np.ndarray  #: Between peptides whose fragments differ in mass.
    within: np.ndarray  #: Between peptides that differ only by I and L.

    def fit(
        self, swaps: np.ndarray, isomers: np.ndarray, weights: tuple[np.ndarray, ...]
    ) -> "Tempering":
        """Fit the factors of listed peptides less those of their adjacent swaps and I/L edits.

        These weights are the prior. `weights` count each pair, for the swaps and for the isomers.
        """
        return Tempering(
            _fit(swaps, weights[0], self.between), _fit(isomers, weights[1], self.within)
        )

    def log_likelihood(
        self, factors: np.ndarray, family: np.ndarray, listed: np.ndarray
    ) -> np.ndarray:
        """Tempered log Bayes factors. Rows of one `family` are the same peptide, reading I as L.

        A family is placed by the mean of its `listed` members, or of all if it has none.
        """
        weight = np.where(listed | (np.bincount(family, listed) == 0)[family], 1.0, 0.0)
        totals = np.column_stack([np.bincount(family, weight * column) for column in factors.T])
        centre = (totals / np.bincount(family, weight)[:, None])[family]
        within = (factors - centre) @ self.within
        return centre @ self.between + _MOST_WITHIN * np.tanh(within / _MOST_WITHIN)


def _fit(differences: np.ndarray, weight: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Maximise the probability that, of each pair, the listed one is the one that is listed."""

    def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        weights, missing = parameters[:-1], expit(parameters[-1])
        right = expit(differences @ weights)
        probability = missing + (1 - 2 * missing) * right
        slope = weight / probability
        gradient = np.append(
            (slope * (1 - 2 * missing) * right * (1 - right)) @ differences,
            slope @ (1 - 2 * right) * missing * (1 - missing),
        )
        away = np.append(weights - prior, parameters[-1] - _MISSING[0]) / scales
        return float(away @ away / 2 - weight @ np.log(probability)), away / scales - gradient

    scales = np.append(np.full(len(prior), _PRIOR_DEVIATION), _MISSING[1])
    bounds = [(0.0, 1.0)] * len(prior) + [(-12.0, -2.0)]
    start = np.append(prior, _MISSING[0])
    return minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds).x[:-1]
