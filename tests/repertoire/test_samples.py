"""Whole jobs on FASTAs as sequencing and labs make them: misreads, copies, chains, other proteins."""

import logging
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from builders import KAPPA, LAMBDA, VHH, scored

from msequip_plugin.chemistry.masses import ONE_BASE_AWAY, RESIDUES
from msequip_plugin.repertoire import chains
from msequip_plugin.results.words import in_words
from msequip_plugin.validation.experiment import SPACE, foreign_peptides, write_experiment
from msequip_plugin.validation.repertoire import (
    Sample,
    digested,
    draw_peptides,
    simulate_repertoire,
)


def experiment(folder, database, expressed, spectra, rng, more=()):
    sample = Sample(np.arange(len(expressed)), np.ones(len(expressed)), [])
    generators = draw_peptides(expressed, sample, spectra, SPACE.enzyme, rng)
    return write_experiment(
        folder, database, [*generators, *more, *foreign_peptides(200, rng)], rng
    )


def with_entries(files, name, entries):
    path = files.fasta.with_name(name)
    path.write_text("".join(f">{header}\n{sequence}\n" for header, sequence in entries))
    return replace(files, fasta=path)


def misread(sequence, rng):
    at = rng.integers(len(sequence))
    return sequence[:at] + rng.choice(list(ONE_BASE_AWAY[sequence[at]])) + sequence[at + 1 :]


def accepted(table, column="qvalue", level=0.01):
    return table[table[column] <= level]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """Twenty of 300 unrelated clones are expressed. The last of the twenty has one read."""
    rng = np.random.default_rng(7)
    sequences = simulate_repertoire(300, rng, per_lineage=1)
    database = {f"VHH{number}": one for number, one in enumerate(sequences)}
    files = experiment(tmp_path_factory.mktemp("library"), database, sequences[:20], 800, rng)
    reads = [*rng.integers(200, 2000, 19), 1, *rng.integers(1, 50, 280)]
    entries = [(f"VHH{n} reads={reads[n]}", one) for n, one in enumerate(sequences)]
    return files, entries, sequences[:20], scored(with_entries(files, "clean.fasta", entries))


def test_misreads_and_chimeras_do_not_cost_their_parents_their_places(library, rng):
    files, entries, expressed, clean = library
    copies = {misread(one, rng) for one in expressed[:5] for _ in range(300)}
    pairs = pairwise(expressed[:11])
    copies |= {first[:70] + second[70:] for first, second in pairs}
    untidy = [(f"copy{n} reads=1", one) for n, one in enumerate(sorted(copies))]
    results = scored(with_entries(files, "untidy.fasta", entries + untidy))
    assert set(accepted(clean.lineages)["sequence"]) == set(expressed)
    assert set(accepted(results.lineages)["sequence"]) == set(expressed)
    chance = results.nanobodies.set_index("sequence")["sequence_probability"]
    assert chance[expressed].min() > 0.8
    assert chance.reindex(sorted(copies - set(expressed))).fillna(0).max() < 0.3


def test_a_sequence_under_many_names_is_as_sure_as_under_one(library):
    files, entries, expressed, clean = library
    again = [(f"again{n} reads=1", expressed[0]) for n in range(200)]
    results = scored(with_entries(files, "again.fasta", entries + again))
    once, often = (
        one.nanobodies.set_index("sequence").loc[expressed[0]] for one in (clean, results)
    )
    assert often["sequence_probability"] == pytest.approx(once["sequence_probability"], abs=0.02)
    assert min(often["probability"], often["sequence_probability"]) > 0.97
    assert often["n_proteins"] == once["n_proteins"] + 200
    assert often["proteins"].startswith("VHH0;again0;")


def test_chains_that_disagree_go_on_and_then_warn(library, monkeypatch, caplog):
    monkeypatch.setattr(chains, "AGREED", 0.0)
    files, entries, _, clean = library
    with caplog.at_level(logging.WARNING):
        sampling = scored(with_entries(files, "clean.fasta", entries)).summary["sampling"]
    assert "chains still disagree" in caplog.text
    assert sampling["draws"] > 3 * clean.summary["sampling"]["draws"]
    assert 0 < clean.summary["sampling"]["disagreement"] < 0.05


@pytest.fixture(scope="module")
def mixture(tmp_path_factory):
    """One antibody of each chain among 60 proteins. Each has point variants, and one is very long."""
    rng = np.random.default_rng(8)
    antibodies = {
        "heavy": VHH.format("AADRGSTPPTEY"),
        "kappa": KAPPA.format("QQSNDTPHT"),
        "lambda": LAMBDA.format("SSDTNGSTHV"),
    }
    proteins = {f"P{n}": "".join(rng.choice(list(RESIDUES), 150)) for n in range(60)}
    variants = {
        f"{name}_{n}": misread(one, rng) for name, one in proteins.items() for n in range(5)
    }
    long = "".join(rng.choice(list(RESIDUES), 100_000))
    database = antibodies | proteins | variants | {"long": long}
    more = [peptide for one in antibodies.values() for peptide, _ in digested(one, SPACE.enzyme)]
    more += [peptide for peptide, _ in digested(long[:300], SPACE.enzyme)]
    folder = tmp_path_factory.mktemp("mixture")
    return scored(experiment(folder, database, list(proteins.values()), 700, rng, more))


def test_antibodies_are_antibodies_among_any_number_of_other_proteins(mixture):
    loops = {"heavy": "AADRGSTPPTEY", "kappa": "QQSNDTPHT", "lambda": "SSDTNGSTHV"}
    for table in (mixture.lineages, mixture.cdr3s, mixture.nanobodies):
        found = accepted(table, level=0.05).dropna(subset="chain")
        assert dict(zip(found["chain"], found["cdr3"], strict=True)) == loops
    kappa = mixture.nanobodies.query("chain == 'kappa'").iloc[0]
    assert (kappa["cdr1"], kappa["cdr2"]) == ("QSISSY", "AAS")
    assert "protein groups" in in_words(mixture.summary)


def test_proteins_with_listed_variants_and_a_very_long_one_are_accepted(mixture):
    groups = accepted(mixture.nanobodies).query("chain.isna()")
    names = set(groups["proteins"].str.split(";").explode())
    assert len(names & {f"P{n}" for n in range(60)}) >= 56
    assert "long" in names
    assert groups["unlisted_relative_probability"].isna().all()


def test_three_clones_give_no_estimate_of_the_missing_ones(mixture):
    assert mixture.summary["is_clonal"]
    assert mixture.summary["unlisted_clone_share"] is None
    assert "expressed clones" not in in_words(mixture.summary)


def test_the_frameworks_of_unlisted_antibodies_prove_no_lineage(tmp_path, rng):
    sequences = simulate_repertoire(205, rng, per_lineage=1)
    database = {f"VHH{number}": one for number, one in enumerate(sequences[5:])}
    others = {f"P{n}": "".join(rng.choice(list(RESIDUES), 150)) for n in range(20)}
    files = experiment(tmp_path, database | others, sequences[:5] + list(others.values()), 700, rng)
    results = scored(files)
    assert accepted(results.psms, "psm_qvalue")["proteins"].str.contains("VHH").sum() > 20
    holders = Counter(p for one in database.values() for p in dict(digested(one, SPACE.enzyme)))
    groups = results.nanobodies.dropna(subset="chain")
    is_shared = [all(holders[one] > 1 for one in cell.split(";")) for cell in groups["peptides"]]
    assert groups[is_shared]["n_peptides"].max() > 10
    assert (groups[is_shared][["qvalue", "sequence_qvalue"]] == 1).all(axis=None)
    unproven = set(groups[is_shared]["lineage"].dropna())
    lineages = results.lineages[results.lineages["lineage"].isin(unproven)]
    assert set(lineages.query("n_recovered_peptides == 0")["qvalue"]) == {1.0}
    assert len(accepted(results.lineages).query("chain.isna()")) == 20
