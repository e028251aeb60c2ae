"""How likely each listed peptide is to be in the sample (docs/method.md, "The listed peptide")."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from msequip_plugin.runtime import ragged

#: Each property's prior mean and standard deviation. The first is the power of the clone count.
PROPERTIES = {
    "log_clones": (0.5, 0.6),
    "modifications": (-1.0, 1.0),
    "missed_cleavages": (-0.5, 0.7),
    "isotope_error": (-1.5, 1.0),
    "precursor_error": (-0.7, 0.5),
    "beyond_search_space": (-2.0, 1.0),
    "log_listed_edits": (0.0, 0.4),
}
MAX_BOOST = 300.0  #: Bounded, so that a clear spectrum can always speak for a rare clone.

_LOG_BOOST = (0.0, 3.0)  # A run must show that other peptides of a clone matter.
_MEANS, _DEVIATIONS = np.array([*PROPERTIES.values(), _LOG_BOOST]).T
_CONTENDS = 0.01  # The posterior that one of a pair must have.
# Bounds that only keep the search finite. A clone count cannot be held against a peptide.
_POWER_BOUNDS, _TERM_BOUNDS, _LEAST_LOG_BOOST = (0.0, 1.5), (-8.0, 8.0), -6.0


@dataclass(frozen=True)
class RivalTargets:
    """The listed targets of some spectra, in order, with likelihoods on a scale common to each spectrum."""

    spectrum: np.ndarray
    properties: np.ndarray  #: (targets, PROPERTIES).
    support: np.ndarray  #: The chance that a clone seen through other peptides holds it.
    likelihood: np.ndarray  #: That of the target, plus those of its edits times their odds.
    posterior: np.ndarray  #: That it is the generator's template, under an earlier prior.


@dataclass(frozen=True)
class Prior:
    """w = (clones^power + boost * support) * exp(the other properties' terms)."""

    coefficients: np.ndarray  #: Of PROPERTIES.
    log_boost: float
    covariance: np.ndarray  #: Of both together.

    @classmethod
    def default(cls) -> "Prior":
        return cls(_MEANS[:-1], _MEANS[-1], np.diag(_DEVIATIONS**2))

    @classmethod
    def fit(cls, rivals: RivalTargets, weight: np.ndarray) -> "Prior":
        """The posterior mode, under a composite likelihood over the pairs of a spectrum's rivals:

            prod over pairs ((w_a L_a + w_b L_b) / (w_a + w_b)) ^ (weight * (posterior_a + posterior_b)).

        A likelihood over whole sets would be misled, as siblings crowd around the generator and
        share its properties. Properties that are zero throughout have no effect.
        """
        pairs = _pairs(rivals)
        counts = weight[rivals.spectrum[pairs[0]]] * rivals.posterior[pairs].sum(axis=0)

        def terms(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Each pair's likelihood, its slope in the pair's prior log odds, and their gradient."""
            prior = replace(cls.default(), coefficients=vector[:-1], log_boost=vector[-1])
            drawn = prior.weights(rivals.properties, rivals.support)[pairs]
            drawn /= drawn.sum(axis=0)
            joint = drawn * rivals.likelihood[pairs]
            marginal = joint.sum(axis=0) + 1e-300
            first, second = prior.gradients(rivals.properties, rivals.support)[pairs]
            return marginal, joint[0] / marginal - drawn[0], first - second

        def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
            marginal, slope, gradient = terms(vector)
            away = (vector - _MEANS) / _DEVIATIONS
            value = away @ away / 2 - counts @ np.log(marginal)
            return float(value), away / _DEVIATIONS - (counts * slope) @ gradient

        bounds = [
            _POWER_BOUNDS,
            *[_TERM_BOUNDS] * (len(PROPERTIES) - 1),
            (_LEAST_LOG_BOOST, np.log(MAX_BOOST)),
        ]
        best = minimize(cost, _MEANS, jac=True, bounds=bounds, options={"ftol": 1e-10}).x
        _, slope, gradient = terms(best)
        information = (gradient.T * counts * slope**2) @ gradient + np.diag(_DEVIATIONS**-2.0)
        return cls(best[:-1], best[-1], np.linalg.inv(information))

    def weights(self, properties: np.ndarray, support: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        return np.exp(properties @ self.coefficients) * self._lift(properties, support)

    def gradients(self, properties: np.ndarray, support: np.ndarray) -> np.ndarray:
        """Of each log weight, in the coefficients and the log boost."""
        boosted = 1 - 1 / self._lift(properties, support)
        return np.column_stack([properties[:, 0] * (1 - boosted), properties[:, 1:], boosted])

    def averaging(
        self, spectrum: np.ndarray, joint: np.ndarray, gradients: np.ndarray
    ) -> np.ndarray:
        """What averaging over this prior's uncertainty multiplies `joint` by: weight times likelihood.

        If a row trails its spectrum's best by d nats, of which the prior's part has the variance v,
        it is taken to trail by d / sqrt(1 + pi v / 8) (MacKay, 1992). It gains v / 2 at most, which
        is exact for a long way behind.
        """
        best = ragged.best_in_group(spectrum, joint, spectrum.max(initial=0) + 1)[spectrum]
        behind = np.log(joint[best] + 1e-300) - np.log(joint + 1e-300)
        difference = gradients - gradients[best]
        variance = ((difference @ self.covariance) * difference).sum(axis=1)
        gain = behind * (1 - 1 / np.sqrt(1 + np.pi * variance / 8))
        return np.exp(np.minimum(gain, variance / 2))

    def _lift(self, properties: np.ndarray, support: np.ndarray) -> np.ndarray:
        """What the clones seen in other spectra multiply each weight by."""
        return 1 + support * np.exp(self.log_boost - self.coefficients[0] * properties[:, 0])


def _pairs(rivals: RivalTargets) -> np.ndarray:
    """(2, pairs): each contender with every other row of its spectrum, once."""
    contends = rivals.posterior >= _CONTENDS
    first = np.flatnonzero(contends)
    bounds = ragged.offsets_by(rivals.spectrum, rivals.spectrum.max(initial=0) + 1)
    second, offsets = ragged.select(bounds, rivals.spectrum[first])
    first = first[ragged.owners(offsets)]
    return np.array([first, second])[:, (first < second) | ~contends[second]]
