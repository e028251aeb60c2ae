"""The model of the generator: its estimators against known parameters, and whole jobs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from builders import analysed, scored, simulate
from scipy import integrate, stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from msequip_plugin import job
from msequip_plugin.candidates import edits
from msequip_plugin.candidates.artefacts import with_artefacts
from msequip_plugin.chemistry.modifications import modified_peptide
from msequip_plugin.confidence import edit_fdr, rates
from msequip_plugin.confidence.discriminant import leave_one_out
from msequip_plugin.confidence.prior import PROPERTIES, Prior, RivalTargets
from msequip_plugin.confidence.rates import Rates, Routes, Templates, posterior_means
from msequip_plugin.results.comparison import residues
from msequip_plugin.results.words import in_words
from msequip_plugin.validation import experiment
from msequip_plugin.validation.experiment import foreign_peptides, true_error, write_experiment
from msequip_plugin.validation.repertoire import draw_sample, simulate_repertoire


def choices_of(properties, likelihood):
    """From (spectra, siblings) tables."""
    size, siblings = likelihood.shape
    table = np.zeros((size * siblings, len(PROPERTIES)))
    table[:, 0] = properties.ravel()
    posterior = likelihood / likelihood.sum(axis=1, keepdims=True)
    spectrum = np.repeat(np.arange(size), siblings)
    return RivalTargets(
        spectrum, table, np.zeros(len(table)), likelihood.ravel(), posterior.ravel()
    )


@pytest.mark.parametrize("power", [0.0, 1.0])
def test_the_power_of_the_clone_count_is_recovered(rng, power):
    log_clones = np.log(rng.choice([1.0, 3.0, 20.0], (6000, 3)))
    drawn = np.argmax(power * log_clones + rng.gumbel(size=(6000, 3)), axis=1)
    likelihood = np.exp(3 * (rng.normal(size=(6000, 3)) + 3 * np.eye(3)[drawn]))
    fitted = Prior.fit(choices_of(log_clones, likelihood), np.ones(6000))
    assert fitted.coefficients[0] == pytest.approx(power, abs=0.06)
    assert np.sqrt(fitted.covariance[0, 0]) == pytest.approx(0.015, rel=0.4)


@pytest.mark.parametrize(("behind", "variance"), [(0.5, 1.0), (2.0, 1.0), (3.0, 4.0), (30.0, 2.0)])
def test_averaging_over_the_prior_against_quadrature(behind, variance):
    prior = replace(Prior.default(), covariance=np.array([[variance]]))
    joint = np.exp([0.0, -behind])
    joint *= prior.averaging(np.zeros(2, int), joint, np.array([[0.0], [1.0]]))
    density = stats.norm(0, np.sqrt(variance)).pdf
    exact = integrate.quad(lambda z: expit(z - behind) * density(z), -20, 20, epsabs=0)[0]
    assert joint[1] / joint.sum() == pytest.approx(exact, rel=0.06)


def test_rates_and_their_tilt_are_recovered_though_half_the_edits_are_invisible(rng):
    size, true = 40_000, {edits.SWAP: 0.05, edits.SUBSTITUTION: 0.15, edits.FIRST_ARTEFACT: 0.1}
    covariate, mechanisms = rng.normal(size=(size, 1)), np.array(list(true))
    odds = np.array([1.0, *true.values()]) * np.exp(0.5 * covariate * [0, 1, 1, 0])
    drawn = np.argmax(np.log(odds) + rng.gumbel(size=(size, 4)), axis=1)
    clarity = rng.choice([0.0, 4.0], (size, 1))
    likelihood = np.exp(clarity * (rng.normal(size=(size, 4)) + clarity * np.eye(4)[drawn]))
    exposure = np.zeros((size, edits.MECHANISMS))
    exposure[:, mechanisms] = 1
    spectrum = np.repeat(np.arange(size), 3)
    routes = Routes(spectrum, np.tile(mechanisms, size), covariate[spectrum], np.full(3 * size, -1))
    templates = Templates(np.arange(size), likelihood[:, 0], covariate, exposure)
    fitted = Rates.default(1, 0.5).fit(routes, likelihood[:, 1:].ravel(), templates, np.ones(size))
    assert fitted.of_mechanism[mechanisms] == pytest.approx(list(true.values()), rel=0.1)
    assert fitted.tilt == pytest.approx([0.5], abs=0.05)


def test_a_rate_is_its_posterior_mean():
    finds, exposure = np.zeros((2, edits.MECHANISMS))
    finds[edits.SUBSTITUTION], exposure[edits.SUBSTITUTION] = 7, 90
    means, (_, mean, shape, member_shape) = posterior_means(finds, exposure), rates.RELATIVES
    grid = np.linspace(0, 1, 20_001)
    density = stats.gamma(shape, scale=mean / shape).pdf(grid) * stats.poisson.pmf(7, 90 * grid)
    common = grid @ density / density.sum()
    assert means[edits.SWAP] == pytest.approx(common, rel=1e-3)
    spread = stats.lognorm(np.sqrt(2 / member_shape), scale=common)
    assert means[edits.I_OR_L] == pytest.approx(spread.mean(), rel=1e-3)


def test_weighted_finds_sum_to_the_true_ones_though_the_weak_are_not_counted(rng):
    true, chance = rng.normal(2.5, 1.5, 3000), rng.normal(0, 1, 3000)
    score = np.append(true, chance)
    random = 1 / (1 + stats.norm(2.5, 1.5).pdf(score) / stats.norm.pdf(score))
    counts = edit_fdr.counts(score, np.where(score < -1, 1.0, random), rng.normal(2.5, 1.5, 5000))
    assert np.count_nonzero(counts) < 2500
    assert counts.sum() == pytest.approx(3000, rel=0.04)


def test_leaving_out_in_one_step_agrees_with_refitting(rng):
    positive = np.arange(120) % 2 == 0
    design = np.column_stack([rng.normal(positive[:, None] * 0.7, 1, (120, 5)), np.ones(120)])
    group, labelled = np.arange(120) // 2, rng.random(120) < 0.9
    model, refitted = LogisticRegression(fit_intercept=False, tol=1e-8), np.empty(120)
    for own in (group == number for number in range(60)):
        refitted[own] = model.fit(
            design[labelled & ~own], positive[labelled & ~own]
        ).decision_function(design[own])
    whole = model.fit(design[labelled], positive[labelled]).decision_function(design)
    ours = leave_one_out(design, group, positive, labelled)
    assert np.abs(ours - refitted).mean() < 0.2 * np.abs(whole - refitted).mean()


@pytest.fixture(scope="module")
def deamidated(tmp_path_factory):
    """Three in ten peptides with an N are also seen deamidated, and the FASTA has half of them with D too."""
    rng = np.random.default_rng(5)
    clones = simulate_repertoire(600, rng)
    sample = draw_sample(clones, 60, 1200, experiment.SPACE.enzyme, rng)
    database = {f"VHH{i}": clone for i, clone in enumerate(clones)}
    for i in sample.expressed:
        for at in (at for at, letter in enumerate(clones[i]) if letter == "N"):
            if clones[i][at + 1] < "L":
                database[f"D{i}_{at}"] = clones[i][:at] + "D" + clones[i][at + 1 :]
    copies = [one for one in sorted(set(sample.generators)) if "N" in one and rng.random() < 0.3]

    def as_peptides(sequences, _):
        forms = []
        for number, sequence in enumerate(sequences):
            labels = [
                (at, "Carbamidomethyl") for at, letter in enumerate(sequence, 1) if letter == "C"
            ]
            labels += [(sequence.find("N") + 1, "Deamidated")] * (number < len(copies))
            forms.append(modified_peptide(sequence, labels))
        return with_artefacts(experiment.SPACE.alphabet).encode(forms)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(experiment, "as_peptides", as_peptides)
        generators = copies + sample.generators + foreign_peptides(400, rng)
        files = write_experiment(tmp_path_factory.mktemp("aged"), database, generators, rng)
    return files, len(copies), scored(files)


def test_deamidation_beats_the_sibling_that_it_mimics_and_is_reported(deamidated):
    files, copies, results = deamidated
    psms = results.psms[results.psms["psm_qvalue"] <= 0.05]
    named = psms[psms["peptidoform"].str.contains("N[Deamidated]", regex=False)]
    assert 0.8 * copies < len(named) <= copies
    assert (residues(named["peptidoform"]) == files.truth["peptide"][named.index]).mean() > 0.95
    assert named["proteins"].notna().all()
    accepted, wrong = true_error(results.psms, files.truth, 0.01)
    assert wrong / accepted <= 0.015
    fitted = results.summary["artefacts"]
    assert fitted["deamidation"]["share"] == pytest.approx(copies / (1200 + copies), rel=0.25)
    assert (
        fitted["deamidation"]["odds_by_site"]["N"] > 10 * fitted["deamidation"]["odds_by_site"]["Q"]
    )
    assert fitted["carbamylation"]["share"] < 0.002
    assert "M" not in fitted["oxidation"]["odds_by_site"]
    assert "deamidation" in in_words(results.summary)
    assert results.summary["missing_generators"]["share"] < 0.01


@pytest.mark.parametrize("values", [{"artefacts": False}, {"method": "paper"}])
def test_without_artefacts_the_sibling_is_named(deamidated, values):
    files, copies, _ = deamidated
    results = scored(files, **values)
    assert results.summary["artefacts"] is None
    assert not results.candidates["peptidoform"].str.contains("Deamidated").any()
    assert true_error(results.psms, files.truth, 0.01)[1] > 0.3 * copies


def test_artefacts_compete_where_unseen_variants_do_not(deamidated):
    files, copies, _ = deamidated
    results = scored(files, unseen_variants=False)
    assert results.psms["peptidoform"].str.contains("Deamidated").sum() > 0.8 * copies
    assert results.candidates["in_database"].all()


def test_relatives_of_another_mass_are_found_and_measure_the_loss(tmp_path, rng):
    peptides = [one for one in dict.fromkeys(foreign_peptides(20_000, rng)) if 9 < len(one) < 18]
    peptides = [one for one in peptides if not set(one[:-1]) & set("FWYL") and one[4] != "G"][:900]
    listed = [one[:4] + "G" + one[5:] for one in peptides[:135]] + peptides[135:]
    database = {f"P{i}": one for i, one in enumerate(listed)}
    files = write_experiment(tmp_path, database, peptides + foreign_peptides(300, rng), rng)
    analysis = analysed(files.psms, files.spectra, files.fasta, enzyme="chymotrypsin")
    posterior, foreign = (
        analysis.likely.posterior,
        analysis.part(0).scored.generator_fit.generators.found.credit.foreign,
    )
    rows = np.flatnonzero(~posterior.listed & (posterior.probability > 0.5))
    rows = rows[foreign[posterior.spectrum[rows]] <= 0.05]
    truth = files.truth["peptide"][posterior.spectrum[rows]]
    found = pd.Series(posterior.peptides.take(rows).sequences(), truth.index)
    assert len(found) > 110
    assert (found.str.replace("I", "L") == truth.str.replace("I", "L")).mean() > 0.85
    results = job.tabulate(analysis)
    by_edit = results.summary["missing_generators"]["by_edit"]
    assert by_edit["substitution"] + by_edit["unknown_modification"] == pytest.approx(
        0.15, abs=0.03
    )


@pytest.mark.slow
def test_the_seed_moves_no_count(tmp_path):
    files = simulate(tmp_path, seed=4, clones=900, expressed=50, spectra=1200, removed=15).files
    counts = pd.DataFrame([scored(files, seed=seed).summary["accepted"] for seed in range(3)])
    assert counts["psms"].min() > 950
    assert counts["psms"].max() <= 1.02 * counts["psms"].min()


@pytest.mark.slow
def test_bare_peptides_among_siblings_with_the_enzyme_inferred(tmp_path, rng):
    """Each generator is the centre of its siblings, and a twentieth of them are lost."""
    generators, listed = list(dict.fromkeys(foreign_peptides(2500, rng))), set()
    for one in generators[: int(0.7 * len(generators))]:
        swaps = [one[:at] + one[at + 1] + one[at] + one[at + 2 :] for at in range(len(one) - 2)]
        twins = [
            one[:at] + "IL"[one[at] == "I"] + one[at + 1 :]
            for at in range(len(one) - 1)
            if one[at] in "IL"
        ]
        listed |= set(rng.choice(swaps + 3 * twins, 4).tolist()) - {one}
        listed |= {one} if rng.random() > 0.05 else set()
    database = {f"P{i}": one for i, one in enumerate(rng.permutation(sorted(listed)))}
    files = write_experiment(tmp_path, database, generators, rng, missed_cleavages=10)
    psms = scored(files).psms
    for level in (0.01, 0.05):
        accepted, wrong = true_error(psms, files.truth, level)
        assert accepted > 1000
        assert stats.binom.sf(wrong - 1, accepted, level) > 0.01
