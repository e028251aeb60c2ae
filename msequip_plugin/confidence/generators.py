"""The posterior over each spectrum's generators (docs/method.md, "The generator").

The paper's posterior is each target's share of the summed Bayes factors (McKennan et al., 3.1).
Ours tempers the factors, weights listed peptides by a fitted prior, and lets their edits compete.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msequip_plugin import ragged
from msequip_plugin.candidates.edits import (
    DOUBLE,
    EDITS,
    FIRST_ARTEFACT,
    I_OR_L,
    MECHANISMS,
    MISREAD,
    MOVED,
    SWAP,
    UNKNOWN,
    edit_of,
)
from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.neighbours import neighbours_of
from msequip_plugin.candidates.peptides import LETTER
from msequip_plugin.candidates.variants import Variants
from msequip_plugin.confidence.exploration import RIVAL_MARGIN, Exploration
from msequip_plugin.confidence.exposure import (
    COVARIATES,
    covariates_and_exposure,
    coverage,
    twin_seen,
)
from msequip_plugin.confidence.posterior import Posterior, likelihoods, normalised
from msequip_plugin.confidence.prior import Choices, Prior
from msequip_plugin.confidence.rates import Rates, Routes, Templates
from msequip_plugin.confidence.traits import PrecursorFit, candidate_traits
from msequip_plugin.model.scoring import Evidence, Scorer
from msequip_plugin.model.tempering import Pairs, Tempering
from msequip_plugin.settings import Settings

_LIKELY = 1e-4  # The posterior from which a relative has its other sources looked up.
_UNKNOWN_MASSES = 200  # About as many as Unimod lists within the reach of the open search.


class Shares(NamedTuple):
    """Of the spectra that are not foreign, by what gave their generator."""

    one_edit: float  #: An unlisted relative, by a single edit.
    by_edit: np.ndarray  #: For each of EDITS.
    by_site: np.ndarray  #: For each artefact's site.


@dataclass(frozen=True)
class Decision:
    posterior: Posterior
    weights: np.ndarray  #: Each row's whole prior weight, up to a constant.
    prior: Prior
    rates: Rates
    shares: Shares


@dataclass(frozen=True)
class Generators:
    """Every spectrum's possible generators with their likelihoods, waiting for a prior."""

    found: Exploration
    rows: Posterior  #: The targets, and then the distinct edits. Only the likelihoods are final.
    likelihood: np.ndarray
    tempering: Tempering | None
    precursors: PrecursorFit
    traits: np.ndarray  #: (templates, TRAITS).
    # For each edit of a target template:
    routes: Routes
    row: np.ndarray
    template: np.ndarray
    route_traits: np.ndarray  #: The template's, with the edit's own fit to the precursor.
    route_rate: np.ndarray
    # For each anchor:
    covariates: np.ndarray
    exposure: np.ndarray

    @classmethod
    def of(
        cls,
        index: PeptideIndex,
        scorer: Scorer,
        plain: Posterior,
        found: Exploration,
        reads: np.ndarray | None,
        settings: Settings,
    ) -> "Generators":
        """`plain` is the paper's posterior over the targets."""
        templates, variants = found.templates, found.variants
        best = ragged.best_in_group(plain.spectrum, plain.evidence.log_bf, plain.spectra)
        trusted = np.where(found.by_parent | (best < 0), 0.0, found.weight)
        tempering = None
        if not settings.is_paper:
            pairs = _pairs(plain, found, best, trusted)
            tempering = scorer.hyperparameters.tempering.fit(pairs)

        competes = settings.with_variants | (variants.mechanism >= FIRST_ARTEFACT)
        chosen = np.flatnonzero(competes & ~templates.is_decoy[variants.template])
        variants, evidence = _with_unknown_modifications(
            variants.take(chosen), found.evidence.take(chosen), found
        )
        template, spectrum = variants.template, templates.spectrum[variants.template]
        # A peptide that several routes reach has one row, which is listed if any route says so.
        keys = variants.peptides.keys_with(spectrum)
        distinct, which = np.unique(keys, return_inverse=True)
        first = ragged.best_in_group(which, variants.mechanism.astype(float), len(distinct))
        edited = Posterior(
            spectrum=spectrum[first],
            peptides=variants.peptides.take(first),
            evidence=evidence.take(first),
            anchor=first,
            origin=first,
            edit=edit_of(variants.mechanism[first], template[first] < found.targets),
            mechanism=variants.mechanism[first],
            probability=np.zeros(len(first)),
            prior=np.ones(len(first)),
            spectra=plain.spectra,
        )
        rows = plain.followed_by(edited)

        precursors = PrecursorFit.of(scorer, templates.take(best[trusted > 0]), settings)
        traits = candidate_traits(index, templates, reads)
        covariates, exposure = covariates_and_exposure(
            index, found, traits["log_clones"].to_numpy()
        )
        traits["log_listed_edits"] = covariates[:, COVARIATES.index("log_listed_edits")]
        misread = (variants.mechanism >= MISREAD) & (variants.mechanism < FIRST_ARTEFACT)
        anywhere = variants.mechanism == MISREAD
        rate, none = variants.rate.copy(), np.zeros(np.count_nonzero(anywhere))
        misplaced = variants.peptides.take(np.flatnonzero(anywhere))
        rate[anywhere] = precursors.misread_density(spectrum[anywhere], misplaced, none)
        return cls(
            found=found,
            rows=rows,
            likelihood=likelihoods(rows, tempering),
            tempering=tempering,
            precursors=precursors,
            traits=precursors.all_traits(traits, templates.spectrum, templates.peptides),
            routes=Routes(
                spectrum, variants.mechanism, covariates[template], twin_seen(found, variants)
            ),
            row=found.targets + which,
            template=template,
            route_traits=precursors.all_traits(
                traits.iloc[template], spectrum, variants.peptides, misread, anywhere
            ),
            route_rate=rate,
            covariates=covariates[found.anchors],
            exposure=exposure,
        )

    def decide(self, start: Decision | None = None, support: np.ndarray | None = None) -> Decision:
        """Fit the prior and the rates in turn, and apply them.

        `support` is, for each row of `start`, the chance that a present clone holds its origin.
        """
        of_template = np.zeros(len(self.traits))
        if start is None:
            prior = Prior.default()
            rates = Rates.default(self.covariates.shape[1], coverage(self.found.sightings))
            rates = self._fit_rates(prior, rates, of_template)
        else:
            prior, rates = start.prior, start.rates
            if support is not None:
                of_template = self._support_of_templates(start.posterior, support)
        prior = self._fit_prior(prior, rates, of_template)
        return self._decision(prior, self._fit_rates(prior, rates, of_template), of_template)

    def with_all_sources(self, index: PeptideIndex, decision: Decision) -> "Generators":
        """With each likely relative's odds raised for the listed peptides that were no template.

        A relative v can come from any listed q one edit away, however badly q fits the spectrum.
        Its routes are scaled by sum_q n_q^power K(q, v) over the same sum for their own templates.
        """
        single = self.routes.mechanism < DOUBLE
        routes = np.flatnonzero(single & (decision.posterior.probability[self.row] >= _LIKELY))
        rows, of_route = np.unique(self.row[routes], return_inverse=True)
        peptides = self.rows.peptides.take(rows)
        _, first, which = np.unique(peptides.keys(LETTER), return_index=True, return_inverse=True)
        power = float(np.clip(decision.prior.coefficients[0] + decision.rates.tilt[0], 0, 1))
        every = self.found.allowed.rates.inflow(neighbours_of(index, peptides.take(first)), power)
        clones = index.clone_counts(self.found.templates.origin[self.template[routes]])
        own = np.bincount(of_route, clones**power * self.route_rate[routes], len(rows))
        rate = self.route_rate.copy()
        rate[routes] *= np.maximum(every[which] / own, 1.0)[of_route]
        return replace(self, route_rate=rate)

    def with_common_shifts(self, decision: Decision) -> "Generators":
        """With misread precursors expected where the run has shown others."""
        routes = np.flatnonzero(self.routes.mechanism == MISREAD)
        rows, spectrum = self.row[routes], self.routes.spectrum[routes]
        finds = decision.posterior.probability[rows] * self.found.weight[spectrum]
        rate = self.route_rate.copy()
        rate[routes] = self.precursors.misread_density(
            spectrum, self.rows.peptides.take(rows), finds
        )
        return replace(self, route_rate=rate)

    def _weights(self, prior: Prior, support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prior weight of each target; and of each route, but for its odds."""
        targets = self.found.targets
        return (
            prior.weights(self.traits[:targets], support[:targets]),
            prior.weights(self.route_traits, self._held(support)) * self.route_rate,
        )

    def _held(self, support: np.ndarray) -> np.ndarray:
        """The support of each route's template. One that the run shows as it is has all."""
        return np.where(self.routes.twin_seen == 1, 1.0, support[self.template])

    def _fit_rates(self, prior: Prior, rates: Rates, support: np.ndarray) -> Rates:
        weight, anchors = self.found.weight, self.found.anchors
        of_targets, of_routes = self._weights(prior, support)
        own = np.flatnonzero(weight[self.routes.spectrum] > 0)
        routes = Routes(*(column[own] for column in vars(self.routes).values()))
        templates = Templates(
            spectrum=self.rows.spectrum[anchors],
            joint=of_targets[anchors] * self.likelihood[anchors],
            covariates=self.covariates,
            exposure=self.exposure,
        )
        return rates.fit(routes, (of_routes * self.likelihood[self.row])[own], templates, weight)

    def _fit_prior(self, prior: Prior, rates: Rates, support: np.ndarray) -> Prior:
        """Among each spectrum's rivals, and as far as one of them is its template."""
        targets, size = self.found.targets, self.rows.spectra
        of_targets, of_routes = self._weights(prior, support)
        edited = of_routes * rates.odds(self.routes) * self.likelihood[self.row]
        joint = np.bincount(self.template, edited, len(self.traits)).astype(float)
        joint[:targets] += of_targets * self.likelihood[:targets]
        spectrum, log_bf = self.rows.spectrum[:targets], self.rows.evidence.log_bf[:targets]
        share = normalised(self.found.templates.spectrum, joint)[:targets]
        rivals = log_bf >= ragged.max_in_group(spectrum, log_bf, size)[spectrum] - RIVAL_MARGIN
        own = np.flatnonzero(rivals & (self.found.weight[spectrum] > 0))
        choices = Choices(
            spectrum=spectrum[own],
            traits=self.traits[own],
            support=support[own],
            likelihood=joint[own] / of_targets[own],
            posterior=share[own],
        )
        return Prior.fit(choices, self.found.weight)

    def _decision(self, prior: Prior, rates: Rates, support: np.ndarray) -> Decision:
        rows, targets = self.rows, self.found.targets
        of_targets, of_routes = self._weights(prior, support)
        odds = of_routes * rates.odds(self.routes)
        weights = np.bincount(self.row, odds, len(rows.spectrum)).astype(float)
        weights[:targets] = of_targets
        # Each edit is put down to its likeliest route of those that leave it listed or not.
        agrees = (self.routes.mechanism >= FIRST_ARTEFACT) == rows.listed[self.row]
        route = ragged.best_in_group(self.row, np.where(agrees, odds, -1.0), len(weights))[targets:]
        template = np.append(np.arange(targets), self.template[route])
        mechanism = self.routes.mechanism[route]
        traits = np.vstack([self.traits[:targets], self.route_traits[route]])
        gradients = prior.gradients(
            traits, np.append(support[:targets], self._held(support)[route])
        )
        joint = prior.averaged(rows.spectrum, weights * self.likelihood, gradients)
        posterior = replace(
            rows,
            anchor=np.where(template < targets, template, np.arange(len(template))),
            origin=self.found.templates.origin[template],
            edit=np.append(rows.edit[:targets], edit_of(mechanism, template[targets:] < targets)),
            mechanism=np.append(rows.mechanism[:targets], mechanism),
            probability=normalised(rows.spectrum, joint),
            prior=np.append(of_targets, (of_routes / self.route_rate)[route]),
        )
        chance = posterior.probability[self.row] * odds / weights[self.row]
        return Decision(posterior, weights, prior, rates, self._shares(chance))

    def _shares(self, chance: np.ndarray) -> Shares:
        """`chance` is each route's posterior."""
        found, mechanism = self.found, self.routes.mechanism
        share = chance * found.count[self.routes.spectrum] / max(found.count.sum(), 1.0)
        edit = edit_of(mechanism, self.template < found.targets)
        return Shares(
            float(share[mechanism < DOUBLE].sum()),
            np.bincount(edit + 1, share, len(EDITS) + 1)[1:],
            np.bincount(mechanism, share, MECHANISMS)[FIRST_ARTEFACT:],
        )

    def _support_of_templates(self, posterior: Posterior, support: np.ndarray) -> np.ndarray:
        templates = self.found.templates
        spectrum = np.append(posterior.spectrum, templates.spectrum)
        origin = np.append(posterior.origin, templates.origin)
        pairs, which = np.unique((spectrum << 32) + origin, return_inverse=True)
        return ragged.max_in_group(which[: len(support)], support, len(pairs)).clip(0)[
            which[len(support) :]
        ]


def _with_unknown_modifications(
    variants: Variants, evidence: Evidence, found: Exploration
) -> tuple[Variants, Evidence]:
    """Each parent's best relative also stands for that parent with a modification of that mass."""
    mimics = (variants.template >= found.first_parent) & (variants.mechanism < MOVED)
    fit = np.where(mimics, evidence.log_bf, -np.inf)
    best = ragged.best_in_group(variants.template, fit, len(found.templates))
    rows = np.append(np.arange(len(variants)), best[best >= 0])
    joined, added = variants.take(rows), slice(len(variants), None)
    joined.mechanism[added] = UNKNOWN
    joined.rate[added] = 1 / (_UNKNOWN_MASSES * joined.peptides.lengths[added])
    return joined, evidence.take(rows)


def _pairs(plain: Posterior, found: Exploration, best: np.ndarray, weight: np.ndarray) -> Pairs:
    """Each trusted spectrum's best target, against its swaps and I/L edits."""
    variants = found.variants
    spectrum = found.templates.spectrum[variants.template]
    own = (variants.template == best[spectrum]) & (weight[spectrum] > 0)
    edits = np.flatnonzero(own & np.isin(variants.mechanism, (SWAP, I_OR_L)))
    listed, edited = plain.evidence.take(variants.template[edits]), found.evidence.take(edits)
    return Pairs(
        lead=listed.factors - edited.factors,
        weight=weight[spectrum[edits]],
        is_isomer=variants.mechanism[edits] == I_OR_L,
        same_peaks=listed.peaks_key == edited.peaks_key,
    )
