"""The posterior over each spectrum's generators (docs/method.md, "The generator").

The paper's posterior is each target's share of the summed Bayes factors (McKennan et al., 3.1).
Ours tempers the factors, weights listed peptides by a fitted prior, and lets their edits compete.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from msequip_plugin.candidates.edits import (
    DOUBLE,
    EDITS,
    FIRST_ARTEFACT,
    MECHANISMS,
    MISREAD,
    MOVED,
    edit_of,
)
from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.candidates.neighbours import neighbours_of
from msequip_plugin.candidates.search import Candidates
from msequip_plugin.chemistry.peptides import LETTER
from msequip_plugin.confidence.error_tolerant import RIVAL_MARGIN
from msequip_plugin.confidence.exposure import COVARIATES, coverage
from msequip_plugin.confidence.external_scores import ExternalScores
from msequip_plugin.confidence.generators import Generators
from msequip_plugin.confidence.posterior import Posterior, normalised
from msequip_plugin.confidence.prior import Prior, RivalTargets
from msequip_plugin.confidence.rates import PROPENSITY, Rates, Routes, Templates
from msequip_plugin.confidence.recovery import Relatives
from msequip_plugin.model.tempering import Tempering
from msequip_plugin.runtime import ragged

_LIKELY = 1e-4  # The posterior from which a relative has its other sources looked up.


class Shares(NamedTuple):
    """Of the spectra that are not foreign, by what gave their generator."""

    one_edit: float  #: An unlisted relative, by a single edit.
    by_edit: np.ndarray  #: For each of EDITS.
    by_site: np.ndarray  #: For each artefact's site.


@dataclass(frozen=True)
class GeneratorFit:
    generators: Generators
    external: ExternalScores | None  #: On the targets.
    prior: Prior
    rates: Rates
    weights: np.ndarray  #: Each row's whole prior weight, up to a constant.
    clone_prior: np.ndarray  #: The part of its posterior that the counts of clones have given it.
    posterior: Posterior
    shares: Shares
    relatives: Relatives

    @property
    def tempering(self) -> Tempering | None:
        return self.generators.tempering

    def weights_with(self, more: Candidates, properties: pd.DataFrame) -> np.ndarray:
        """The weights, and then those of `more` targets, which have no support."""
        own = self.generators.precursors.all_properties(properties, more.spectrum, more.peptides)
        return np.append(self.weights, self.prior.weights(own, np.zeros(len(more))))


def fit_generators(generators: Generators, external: ExternalScores | None) -> GeneratorFit:
    """Fit the rates and the prior in turn, and apply them."""
    support, prior = np.zeros(len(generators.properties)), Prior.default()
    rates = Rates.default(len(COVARIATES), coverage(generators.found.sightings))
    return _refitted(
        generators, external, prior, _fit_rates(generators, prior, rates, support), support
    )


def refit_with_support(
    first: GeneratorFit, index: PeptideIndex, support: np.ndarray
) -> GeneratorFit:
    """`support` is, for each row of `first`, the chance that a present clone holds its origin."""
    rate = _with_all_sources(first, index)
    misread = np.flatnonzero(first.generators.routes.mechanism == MISREAD)
    rate[misread] = _misread_density(first, misread)
    generators = replace(first.generators, route_rate=rate)
    of_templates = _support_of_templates(generators.found.templates, first.posterior, support)
    return _refitted(generators, first.external, first.prior, first.rates, of_templates)


def _refitted(
    generators: Generators,
    external: ExternalScores | None,
    prior: Prior,
    rates: Rates,
    support: np.ndarray,
) -> GeneratorFit:
    prior = _fit_prior(generators, prior, rates, support)
    rates = _fit_rates(generators, prior, rates, support)
    of_targets, of_routes = _weights(generators, prior, support)
    odds = of_routes * rates.odds(generators.routes)
    weights = np.bincount(generators.row, odds, len(generators.likelihood)).astype(float)
    weights[: len(of_targets)] = of_targets
    posterior, clone_prior = _posterior(generators, prior, support, weights, odds, external is None)
    chance = posterior.probability[generators.row] * odds / weights[generators.row]
    return GeneratorFit(
        generators=generators,
        external=external,
        prior=prior,
        rates=rates,
        weights=weights,
        clone_prior=clone_prior,
        posterior=external.applied(posterior, weights) if external else posterior,
        shares=_shares(generators, chance),
        relatives=_relatives(generators, odds, of_routes / generators.route_rate),
    )


def _weights(
    generators: Generators, prior: Prior, support: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prior weight of each target; and of each route, but for its mechanism's odds."""
    targets = generators.found.targets
    of_routes = prior.weights(generators.route_properties, _support_of_routes(generators, support))
    return prior.weights(
        generators.properties[:targets], support[:targets]
    ), of_routes * generators.route_rate


def _fit_rates(generators: Generators, prior: Prior, rates: Rates, support: np.ndarray) -> Rates:
    weight, anchors = generators.found.credit.weight, generators.found.anchors
    of_targets, of_routes = _weights(generators, prior, support)
    own = np.flatnonzero(weight[generators.routes.spectrum] > 0)
    routes = Routes(*(column[own] for column in vars(generators.routes).values()))
    templates = Templates(
        spectrum=generators.rows.spectrum[anchors],
        joint=of_targets[anchors] * generators.likelihood[anchors],
        covariates=generators.covariates,
        exposure=generators.exposure,
    )
    joint = of_routes * generators.likelihood[generators.row]
    return rates.fit(routes, joint[own], templates, weight)


def _fit_prior(generators: Generators, prior: Prior, rates: Rates, support: np.ndarray) -> Prior:
    """Among each spectrum's rivals, and as far as one of them is its template."""
    found, rows, targets = generators.found, generators.rows, generators.found.targets
    of_targets, of_routes = _weights(generators, prior, support)
    edited = of_routes * rates.odds(generators.routes) * generators.likelihood[generators.row]
    joint = np.bincount(generators.template, edited, len(generators.properties)).astype(float)
    joint[:targets] += of_targets * generators.likelihood[:targets]
    spectrum, log_bf = rows.spectrum[:targets], rows.evidence.log_bf[:targets]
    rivals = log_bf >= ragged.max_in_group(spectrum, log_bf, rows.spectra)[spectrum] - RIVAL_MARGIN
    own = np.flatnonzero(rivals & (found.credit.weight[spectrum] > 0))
    choices = RivalTargets(
        spectrum=spectrum[own],
        properties=generators.properties[own],
        support=support[own],
        likelihood=joint[own] / of_targets[own],
        posterior=normalised(found.templates.spectrum, joint)[own],
    )
    return Prior.fit(choices, found.credit.weight)


def _posterior(
    generators: Generators,
    prior: Prior,
    support: np.ndarray,
    weights: np.ndarray,
    odds: np.ndarray,
    is_final: bool,
) -> tuple[Posterior, np.ndarray]:
    """Each edit is put down to its likeliest route, of those that agree on whether it is listed.

    Also `clone_prior`. Averaging over the prior's doubt is part of that, unless it is not `is_final`.
    """
    rows, routes, targets = generators.rows, generators.routes, generators.found.targets
    agrees = (routes.mechanism >= FIRST_ARTEFACT) == rows.listed[generators.row]
    route = ragged.best_in_group(generators.row, np.where(agrees, odds, -1.0), len(weights))[
        targets:
    ]
    template, mechanism = (
        np.append(np.arange(targets), generators.template[route]),
        routes.mechanism[route],
    )
    properties = np.vstack([generators.properties[:targets], generators.route_properties[route]])
    held = np.append(support[:targets], _support_of_routes(generators, support)[route])
    joint = weights * generators.likelihood
    gain = prior.averaging(rows.spectrum, joint, prior.gradients(properties, held))
    posterior = replace(
        rows,
        anchor=np.where(template < targets, template, np.arange(len(template))),
        origin=generators.found.templates.origin[template],
        edit=np.append(rows.edit[:targets], edit_of(mechanism, template[targets:] < targets)),
        mechanism=np.append(rows.mechanism[:targets], mechanism),
        probability=normalised(rows.spectrum, joint * gain),
        prior=prior.weights(properties, held),
    )
    return posterior, np.exp(prior.coefficients[0] * properties[:, 0]) * (gain if is_final else 1.0)


def _shares(generators: Generators, chance: np.ndarray) -> Shares:
    """`chance` is each route's posterior."""
    found, routes = generators.found, generators.routes
    share = chance * found.credit.count[routes.spectrum] / max(found.credit.count.sum(), 1.0)
    edit = edit_of(routes.mechanism, generators.template < found.targets)
    return Shares(
        one_edit=float(share[routes.mechanism < DOUBLE].sum()),
        by_edit=np.bincount(edit + 1, share, len(EDITS) + 1)[1:].astype(float),
        by_site=np.bincount(routes.mechanism, share, MECHANISMS)[FIRST_ARTEFACT:].astype(float),
    )


def _relatives(generators: Generators, odds: np.ndarray, of_templates: np.ndarray) -> Relatives:
    """`odds` is each route's prior weight, and `of_templates` that of its template."""
    mechanism, size = generators.routes.mechanism, len(generators.likelihood)
    is_relative = (mechanism < MOVED) & ~generators.rows.listed[generators.row]
    route = ragged.best_in_group(generators.row, np.where(is_relative, odds, -np.inf), size)
    row = np.flatnonzero(route >= 0)
    route, template = route[row], generators.template[route[row]]
    as_relative = np.bincount(generators.row, odds * is_relative, size)[row]
    return Relatives(
        row=row,
        share=as_relative / np.bincount(generators.row, odds, size)[row],
        parent_peptides=generators.found.templates.peptides.take(template),
        parent=generators.found.templates.origin[template],
        mechanism=mechanism[route],
        edit=edit_of(mechanism[route], template < generators.found.targets),
        rate=generators.route_rate[route] * PROPENSITY[mechanism[route]],
        odds=as_relative / of_templates[route],
    )


def _with_all_sources(first: GeneratorFit, index: PeptideIndex) -> np.ndarray:
    """The routes' rates, raised for the listed peptides that were no template.

    A relative v can come from any listed q one edit away, however badly q fits the spectrum. If v is
    likely, its routes are scaled by sum_q clones_q^power K(q, v) over that sum for their templates.
    """
    generators, rate = first.generators, first.generators.route_rate.copy()
    likely = first.posterior.probability[generators.row] >= _LIKELY
    routes = np.flatnonzero(likely & (generators.routes.mechanism < DOUBLE))
    rows, of_route = np.unique(generators.row[routes], return_inverse=True)
    peptides = generators.rows.peptides.take(rows)
    _, distinct, which = np.unique(peptides.keys(LETTER), return_index=True, return_inverse=True)
    power = float(np.clip(first.prior.coefficients[0] + first.rates.tilt[0], 0, 1))
    every = generators.found.allowed.rates.inflow(
        neighbours_of(index, peptides.take(distinct)), power
    )
    clones = index.clone_counts(generators.found.templates.origin[generators.template[routes]])
    own = np.bincount(of_route, clones**power * rate[routes], len(rows))
    rate[routes] *= np.maximum(every[which] / own, 1.0)[of_route]
    return rate


def _misread_density(first: GeneratorFit, routes: np.ndarray) -> np.ndarray:
    generators = first.generators
    rows, spectrum = generators.row[routes], generators.routes.spectrum[routes]
    finds = first.posterior.probability[rows] * generators.found.credit.weight[spectrum]
    return generators.precursors.misread_density(
        spectrum, generators.rows.peptides.take(rows), finds
    )


def _support_of_templates(
    templates: Candidates, posterior: Posterior, support: np.ndarray
) -> np.ndarray:
    spectrum = np.append(posterior.spectrum, templates.spectrum)
    origin = np.append(posterior.origin, templates.origin)
    pairs, which = np.unique((spectrum << 32) + origin, return_inverse=True)
    of_rows, of_templates = np.split(which, [len(support)])
    return ragged.max_in_group(of_rows, support, len(pairs)).clip(0)[of_templates]


def _support_of_routes(generators: Generators, support: np.ndarray) -> np.ndarray:
    """A template that the run shows as it is has all."""
    return np.where(generators.routes.twin_seen == 1, 1.0, support[generators.template])
