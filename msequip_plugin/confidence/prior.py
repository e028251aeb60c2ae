"""The prior over a spectrum's generators, fitted to the run by maximum marginal likelihood.

A listed target is drawn with weight (clones^power + boost * support) * exp(other traits), where
support is the chance that a clone seen in other spectra holds it. The generator is then that
target, or with odds exp(a_edit) / clones^eta one of its unlisted edits of each kind.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from msequip_plugin.candidates.edits import I_OR_L

#: Each trait's prior mean and standard deviation. The first is the power of the clone count.
TRAITS = {
    "log_clones": (0.5, 0.4),
    "modifications": (-1.0, 1.0),
    "missed_cleavages": (-0.5, 0.7),
    "isotope_error": (-1.5, 1.0),
    "precursor_error": (-0.7, 0.5),
    "beyond_search_space": (-2.0, 1.0),
}
MAX_BOOST = 300.0  #: Bounded, so that a clear spectrum can always speak for a rare clone.

_COUNT_EFFECT, _LOG_BOOST = (0.5, 0.4), (1.5, 1.5)
# A kind of edit is missed as often as the database shows it, times a share common to all kinds.
_MISSING_SHARE, _SHARE_DEVIATION, _EDIT_DEVIATION = 0.04, 1.2, 0.6


@dataclass(frozen=True)
class Choices:
    """The listed targets of some spectra, with likelihoods on a scale common to each spectrum."""

    spectrum: np.ndarray
    traits: np.ndarray  #: (targets, TRAITS).
    support: np.ndarray
    listed: np.ndarray  #: The target's own likelihood.
    unseen: np.ndarray  #: (targets, edits): the mean likelihood of its unlisted edits.
    exposure: np.ndarray  #: (targets, edits): how prone it is to each; 0 if it has none.

    def take(self, rows: np.ndarray) -> "Choices":
        return Choices(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class Prior:
    coefficients: np.ndarray  #: Of TRAITS.
    count_effect: float  #: eta.
    log_boost: float
    edit_log_odds: np.ndarray  #: For a peptide of one clone.

    @classmethod
    def fit(cls, choices: Choices, weight: np.ndarray, edit_rates: np.ndarray) -> "Prior":
        """`weight` counts each spectrum. `edit_rates` is how often each edit is listed.

        Traits that are zero throughout, and edits that are nowhere possible, have no effect.
        """
        traits, edits = len(TRAITS), len(edit_rates)
        means, deviations = np.array([*TRAITS.values(), _COUNT_EFFECT, _LOG_BOOST]).T
        centre = np.append(means, np.log(_MISSING_SHARE * edit_rates))
        covariance = np.diag(np.append(deviations**2, np.full(edits, _EDIT_DEVIATION**2)))
        covariance[-edits:, -edits:] += _SHARE_DEVIATION**2
        precision = np.linalg.inv(covariance)
        spectrum, own_weight = choices.spectrum, weight[choices.spectrum]
        # Spectra tell I from L so weakly that a small misfit would pass for missing clones. That
        # edit is given no say here, and `masking` sets it from the others.
        informative = choices.unseen.copy()
        informative[:, I_OR_L] = choices.listed

        def unpack(vector: np.ndarray) -> "Prior":
            return cls(vector[:traits], vector[traits], vector[traits + 1], vector[-edits:])

        def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
            prior = unpack(vector)
            drawn, (stays, edited) = prior.weights(choices), prior.fates(choices)
            drawn /= np.bincount(spectrum, drawn, len(weight))[spectrum]
            unseen = edited * informative
            family = stays * choices.listed + unseen.sum(axis=1)
            marginal = np.bincount(spectrum, drawn * family, len(weight)) + 1e-300
            scale = own_weight * drawn / marginal[spectrum]
            by_weight = scale * family - own_weight * drawn
            by_boost = by_weight * (1 - 1 / prior.lift(choices))
            by_edit = scale[:, None] * (unseen - edited * family[:, None])
            log_clones = choices.traits[:, 0]
            by_count_effect = -log_clones @ by_edit.sum(axis=1)
            gradient = np.r_[
                by_weight @ choices.traits, by_count_effect, by_boost.sum(), by_edit.sum(axis=0)
            ]
            gradient[0] -= by_boost @ log_clones
            pull = precision @ (vector - centre)
            return float(pull @ (vector - centre) / 2 - weight @ np.log(marginal)), pull - gradient

        bounds = [(0.0, 1.5), *[(-8.0, 2.0)] * (traits - 1), (0.0, 1.0), (-6.0, np.log(MAX_BOOST))]
        bounds += [(-16.0, 1.0)] * edits
        return unpack(minimize(cost, centre, jac=True, bounds=bounds, options={"ftol": 1e-9}).x)

    def weights(self, choices: Choices) -> np.ndarray:
        """Each target's prior weight, up to a constant."""
        return np.exp(choices.traits @ self.coefficients) * self.lift(choices)

    def lift(self, choices: Choices) -> np.ndarray:
        """What the clones seen in other spectra multiply each weight by."""
        relative = self.log_boost - self.coefficients[0] * choices.traits[:, 0]
        return 1 + choices.support * np.exp(relative)

    def fates(self, choices: Choices) -> tuple[np.ndarray, np.ndarray]:
        """Given a drawn target: the chance that it is the generator, and that each edit is."""
        scale = np.exp(-self.count_effect * choices.traits[:, 0])
        odds = choices.exposure * np.outer(scale, np.exp(self.edit_log_odds))
        stays = 1 / (1 + odds.sum(axis=1))
        return stays, odds * stays[:, None]
