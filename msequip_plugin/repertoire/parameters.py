"""The parameters of the sample, and their fit to its draws (docs/method.md, "The prior")."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from msequip_plugin.repertoire.clones import KINDS, ORDINARY, Clones
from msequip_plugin.repertoire.draws import Draws
from msequip_plugin.repertoire.likelihood import ABUNDANCES, MAX_CHANGES, Model, Priors, Totals
from msequip_plugin.repertoire.setup import CLASSES, Setup
from msequip_plugin.runtime import ragged

# Normal priors, as means and deviations. All are assumed, and wide against a few dozen clones.
# The power of the reads is that of `confidence.prior`; the others are between no effect and 1 / lead.
_WEIGHT = np.array([[0.5, -0.5, -0.5], [0.6, 0.5, 0.5]])
# Intercepts, and slopes in log W. Independent clones would give both the slope 1.
_PRESENCE = np.array([[-3.0, 1.0], [3.0, 0.5]])
_FURTHER = np.array([[-4.0, 1.0], [3.0, 0.5]])
# Of log a and of its square, for a deviation of 2 about 0. The second stays below a deviation of 3.
_LEVEL = np.array([[0.0, -1 / 8], [1.0, 0.5]])
_WIDEST = -1 / 18
UNLISTED = np.array([0.5, 4.5])  #: A beta prior. Assumed: a tenth of the clones are unlisted.
_BACKGROUND = 1.0  # The mean of an exponential prior: one molecule that is just detectable.
#: That a change is followed by another. Assumed, for two or three in all: spectra show too few to fit it.
_MORE_CHANGES = 0.6

_SHOWING = 0.15  # Of a relative's peptides: two changes touch a quarter, of which φ are found.
_LONGEST_STEP = 1.0  # Of Newton's method, which can overshoot far from the mode.
_DETECTION = 4.0  # The shape of a gamma prior with the mean 1: a factor is within a half of that.
_SURE = 1e-4  # A probability of the prior stays this far from 1.
_POWERS = np.log(ABUNDANCES)[:, None] ** np.array([1, 2])


class Covariates:
    """Of the clones' weights: log reads, and for a possible misread copy its parent's lead."""

    def __init__(self, clones: Clones, with_relatives: bool) -> None:
        self.can_change = with_relatives & np.not_equal(KINDS, ORDINARY)
        log_reads, distance = np.log(clones.reads), np.diff(clones.differences.offsets)
        lead = log_reads[clones.nearest] - log_reads
        self.of_clone = np.column_stack([log_reads, lead * (distance == 1), lead * (distance == 2)])
        self.lineage = clones.lineage
        self.kind = np.zeros(clones.lineage.max(initial=-1) + 1, np.int64)  #: Of each lineage.
        self.kind[clones.lineage] = clones.kind
        self.left_out = clones.left_out

    def weights(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each clone's share w / W of its lineage; and each lineage's (1, log W)."""
        weight = np.exp(self.of_clone @ coefficients)
        total = np.bincount(self.lineage, weight)
        return weight / total[self.lineage], np.column_stack([np.ones(len(total)), np.log(total)])


class Parameters(NamedTuple):
    weight: np.ndarray  #: log w = weight · covariates.
    presence: np.ndarray  #: (kinds, 2): logit P(a lineage has a molecule) = presence · (1, log W).
    further: np.ndarray  #: The same for P(it has another).
    level: np.ndarray  #: (kinds, 2): log P(a) = level · (log a, log² a), up to a constant.
    unlisted: np.ndarray  #: u, of each kind.
    background: np.ndarray  #: β, for each column of g.
    detection: np.ndarray  #: A factor on d, for each of the peptides' CLASSES.

    @classmethod
    def start(cls) -> "Parameters":
        """The means of the priors; but with no relatives, which would stand in for clones not yet found."""
        return cls(
            weight=_WEIGHT[0],
            presence=np.tile(_PRESENCE[0], (len(KINDS), 1)),
            further=np.tile(_FURTHER[0], (len(KINDS), 1)),
            level=np.tile(_LEVEL[0], (len(KINDS), 1)),
            unlisted=np.zeros(len(KINDS)),
            background=np.full(2, _BACKGROUND),
            detection=np.ones(CLASSES),
        )

    def with_relatives(self, recovered: float) -> "Parameters":
        """EM moves u slowly. So it starts from the share of the identifications that are `recovered`."""
        return self._replace(unlisted=np.full(len(KINDS), recovered / (recovered + _SHOWING)))

    def model(self, setup: Setup) -> Model:
        model, factor = setup.model, self.detection[setup.peptide_class]
        weight = model.observed.weight * factor[ragged.owners(model.observed.offsets)]
        return model._replace(
            rarity=model.rarity / factor, observed=model.observed._replace(weight=weight)
        )

    def priors(self, covariates: Covariates, commonness: np.ndarray) -> Priors:
        share, design = covariates.weights(self.weight)
        presence, further = (
            np.minimum(expit((design * own[covariates.kind]).sum(axis=1)), 1 - _SURE)
            for own in (self.presence, self.further)
        )
        sizes = _shares(_MORE_CHANGES ** np.arange(MAX_CHANGES))
        unlisted = self.unlisted * covariates.can_change
        return Priors(
            first=presence / (1 - presence) * (1 - further),
            further=further,
            share=share,
            level=softmax(self.level @ _POWERS.T, axis=1),
            size=np.column_stack([1 - unlisted, np.outer(unlisted, sizes)]),
            background=commonness @ self.background,
        )

    def refitted(
        self,
        setup: Setup,
        covariates: Covariates,
        model: Model,
        priors: Priors,
        draws: Draws,
        totals: Sequence[Totals],
    ) -> "Parameters":
        """One step of Monte Carlo EM. Counts are means over the draws, and shares posterior means."""
        per_draw = 1 / len(draws.molecules)
        kind, is_changed = model.kind[draws.clone], draws.size > 0
        cells = np.bincount(kind * len(ABUNDANCES) + draws.level, minlength=priors.level.size)
        by_level = per_draw * cells.reshape(priors.level.shape)
        unlisted = np.column_stack(
            [np.bincount(kind, own, len(KINDS)) for own in (is_changed, ~is_changed)]
        )
        of_clone = per_draw * np.bincount(draws.clone, minlength=len(model.kind))
        weight = _fit_weight(self.weight, covariates, of_clone)
        design = covariates.weights(weight)[1]
        molecules = np.bincount(model.lineage, of_clone)
        present = draws.frequency(model.lineage[draws.clone], len(molecules))
        presence, further = self.presence.copy(), self.further.copy()
        for number in np.unique(covariates.kind):
            own = covariates.kind == number
            trials = np.full(own.sum(), 1 + covariates.left_out[number])
            presence[number] = _logistic(
                presence[number], design[own], present[own], trials, _PRESENCE
            )
            extra = molecules[own] - present[own]
            further[number] = _logistic(
                further[number], design[own], extra, molecules[own], _FURTHER
            )
        background, detection = _fit_peptides(self, setup, model, totals)
        return Parameters(
            weight=weight,
            presence=presence,
            further=further,
            level=np.array(list(map(_fit_level, self.level, by_level))),
            unlisted=_shares(per_draw * unlisted + UNLISTED)[:, 0],
            background=background,
            detection=detection,
        )


def _shares(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=-1, keepdims=True)


def _newton(
    value: np.ndarray, gradient: np.ndarray, information: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """One step towards the posterior's mode, given the likelihood's gradient and information."""
    mean, precision = prior[0], prior[1] ** -2
    step = np.linalg.solve(information + np.diag(precision), gradient - precision * (value - mean))
    return value + step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)


def _logistic(
    value: np.ndarray, design: np.ndarray, hits: np.ndarray, trials: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """hits ~ Binomial(trials, logistic(design · value))."""
    chance = expit(design @ value)
    information = (design.T * trials * chance * (1 - chance)) @ design
    return _newton(value, (hits - trials * chance) @ design, information, prior)


def _fit_weight(value: np.ndarray, covariates: Covariates, molecules: np.ndarray) -> np.ndarray:
    """A lineage's molecules ~ Multinomial(w / W) over its clones."""
    share, lineage = covariates.weights(value)[0], covariates.lineage
    means = np.column_stack([np.bincount(lineage, share * one) for one in covariates.of_clone.T])
    centred = covariates.of_clone - means[lineage]
    expected = share * np.bincount(lineage, molecules)[lineage]
    return _newton(value, molecules @ centred, (centred.T * expected) @ centred, _WEIGHT)


def _fit_level(value: np.ndarray, molecules: np.ndarray) -> np.ndarray:
    """The molecules ~ Multinomial(P(a)) over the abundances."""
    chance = softmax(_POWERS @ value)
    centred = _POWERS - chance @ _POWERS
    information = (centred.T * chance * molecules.sum()) @ centred
    linear, square = _newton(value, molecules @ centred, information, _LEVEL)
    if square <= _WIDEST:
        return np.array([linear, square])
    return np.array(
        [linear + (square - _WIDEST) * information[0, 1] / (information[0, 0] + 1), _WIDEST]
    )


def _fit_peptides(
    old: Parameters, setup: Setup, model: Model, totals: Sequence[Totals]
) -> tuple[np.ndarray, np.ndarray]:
    """β and the factors on d. Each is a rate x on which λ depends linearly, under a gamma prior:

    x = (shape + x Σ_s Σ_p ℓ_sp λ'_p / (f_s + Σ_p ℓ_sp λ_p)) / (shape / mean + Σ_p λ'_p / (1 + λ_p)).
    """
    observed, peptide = model.observed, ragged.owners(model.observed.offsets)
    exposure, credit, seen = (
        np.zeros(len(model.rarity)),
        np.zeros(len(peptide)),
        np.zeros(len(peptide)),
    )
    for one in totals:
        exposure += 1 / (len(totals) * one.amount)
        own = observed.weight / (len(totals) * one.explained[observed.identification])
        credit += own
        seen += own * (one.amount[peptide] - model.rarity[peptide])
    found = old.background * (credit @ setup.commonness[peptide])
    background = (1 + found) / (1 / _BACKGROUND + exposure @ setup.commonness)
    expected = np.bincount(setup.peptide_class, 1 - model.rarity * exposure, CLASSES)
    found = np.bincount(setup.peptide_class[peptide], seen, CLASSES)
    return background, (_DETECTION + found) / (_DETECTION + expected / old.detection)
