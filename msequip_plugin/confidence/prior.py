"""The prior over a spectrum's generators, fitted to the run by maximum marginal likelihood.

A listed target is drawn with a weight that is log-linear in its traits: above all the number of
clones that hold it, raised to a fitted power. The generator is then that target, or with odds
exp(a_edit) / clones^eta one of its unlisted edits of each kind.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from msequip_plugin.candidates.variants import I_OR_L

#: Each trait's prior mean and standard deviation. The first is the power of the clone count.
TRAITS = {
    "log_clones": (0.5, 0.4),
    "modifications": (-1.0, 1.0),
    "missed_cleavages": (-0.5, 0.7),
    "isotope_error": (-1.5, 1.0),
    "precursor_error": (-0.7, 0.5),
    "beyond_search_space": (-2.0, 1.0),
}
_COUNT_EFFECT = (0.5, 0.4)  # eta.
# A kind of edit is missed as often as the database shows it, times a share common to all kinds.
_MISSING_SHARE, _SHARE_DEVIATION, _EDIT_DEVIATION = 0.04, 1.2, 0.6


@dataclass(frozen=True)
class Choices:
    """The listed targets of some spectra, with likelihoods on a scale common to each spectrum."""

    spectrum: np.ndarray  #: Numbered from 0 without gaps.
    traits: np.ndarray  #: (targets, TRAITS).
    listed: np.ndarray  #: The target's own likelihood.
    unseen: np.ndarray  #: (targets, edits): the mean likelihood of its unlisted edits.
    possible: np.ndarray  #: (targets, edits): whether it has any.

    def take(self, rows: np.ndarray) -> "Choices":
        spectrum = np.unique(self.spectrum[rows], return_inverse=True)[1]
        columns = (self.traits, self.listed, self.unseen, self.possible)
        return Choices(spectrum, *(column[rows] for column in columns))


@dataclass(frozen=True)
class Prior:
    coefficients: np.ndarray  #: Of TRAITS.
    edit_log_odds: np.ndarray  #: For a peptide of one clone.
    count_effect: float

    @classmethod
    def fit(cls, choices: Choices, weight: np.ndarray, edit_rates: np.ndarray) -> "Prior":
        """`weight` counts each spectrum. `edit_rates` is how often each edit is listed.

        Traits that are zero throughout, and edits that are nowhere possible, have no effect.
        """
        traits, edits = len(TRAITS), len(edit_rates)
        means, deviations = np.array([*TRAITS.values(), _COUNT_EFFECT]).T
        centre = np.append(means, np.log(_MISSING_SHARE * edit_rates))
        precision = np.zeros((len(centre), len(centre)))
        precision[: traits + 1, : traits + 1] = np.diag(deviations**-2.0)
        precision[traits + 1 :, traits + 1 :] = np.linalg.inv(
            _SHARE_DEVIATION**2 + _EDIT_DEVIATION**2 * np.eye(edits)
        )
        spectrum, own_weight = choices.spectrum, weight[choices.spectrum]
        # Spectra tell I from L so weakly that a small misfit would pass for missing clones. That
        # edit is given no say here, and follows the share that the other edits show.
        informative = choices.unseen.copy()
        informative[:, I_OR_L] = choices.listed

        def unpack(vector: np.ndarray) -> "Prior":
            return cls(vector[:traits], vector[traits + 1 :], float(vector[traits]))

        def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
            prior = unpack(vector)
            drawn, (stays, edited) = prior.weights(choices), prior.fates(choices)
            drawn /= np.bincount(spectrum, drawn, len(weight))[spectrum]
            unseen = edited * informative
            family = stays * choices.listed + unseen.sum(axis=1)
            marginal = np.bincount(spectrum, drawn * family, len(weight)) + 1e-300
            scale = own_weight * drawn / marginal[spectrum]
            by_edit = scale[:, None] * (unseen - edited * family[:, None])
            gradient = np.concatenate(
                [
                    (scale * family - own_weight * drawn) @ choices.traits,
                    [-choices.traits[:, 0] @ by_edit.sum(axis=1)],
                    by_edit.sum(axis=0),
                ]
            )
            pull = precision @ (vector - centre)
            return float(pull @ (vector - centre) / 2 - weight @ np.log(marginal)), pull - gradient

        bounds = [(0.0, 1.5)] + [(-8.0, 2.0)] * (traits - 1) + [(0.0, 1.0)] + [(-16.0, 1.0)] * edits
        options = {"ftol": 1e-8}
        return unpack(minimize(cost, centre, jac=True, bounds=bounds, options=options).x)

    def weights(self, choices: Choices) -> np.ndarray:
        """Each target's prior weight, up to a constant."""
        return np.exp(choices.traits @ self.coefficients)

    def fates(self, choices: Choices) -> tuple[np.ndarray, np.ndarray]:
        """Given a drawn target: the chance that it is the generator, and that each edit of it is."""
        scale = np.exp(-self.count_effect * choices.traits[:, 0])
        odds = choices.possible * np.outer(scale, np.exp(self.edit_log_odds))
        stays = 1 / (1 + odds.sum(axis=1))
        return stays, odds * stays[:, None]
