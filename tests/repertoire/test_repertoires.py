"""Missing generators, the repertoire prior, peptides and nanobodies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from builders import scored
from scipy import stats

from msequip_plugin.results.comparison import residues
from msequip_plugin.validation.experiment import foreign_peptides, true_error, write_experiment


def swapped(peptide, at):
    return peptide[:at] + peptide[at + 1] + peptide[at] + peptide[at + 2 :]


def distinct_peptides(count, rng):
    """With no inner cleavage site, and two different residues at positions 3 and 4."""
    pool = dict.fromkeys(foreign_peptides(30 * count, rng))
    return [p for p in pool if not set(p[:-1]) & set("FWYLP") and p[3] != p[4]][:count]


def test_missing_generators_are_counted_and_kept_out(tmp_path, rng):
    peptides = distinct_peptides(900, rng)
    listed = [swapped(p, 3) for p in peptides[:400]] + peptides[90:]
    generators = peptides + foreign_peptides(300, rng)
    files = write_experiment(tmp_path, {f"P{i}": p for i, p in enumerate(listed)}, generators, rng)
    results = scored(files, enzyme="chymotrypsin")
    assert results.summary["missing_generators"]["share"] == pytest.approx(0.1, abs=0.025)
    accepted, wrong = true_error(results.psms, files.truth, 0.01)
    assert accepted > 600
    assert wrong / accepted <= 0.02
    lost = files.truth["peptide"].isin(peptides[:90])
    assert (residues(results.psms["unseen_variant"]) == files.truth["peptide"])[lost].mean() > 0.7

    accepted, wrong = true_error(
        scored(files, enzyme="chymotrypsin", unseen_variants=False).psms, files.truth, 0.01
    )
    assert wrong / accepted > 0.05


@pytest.mark.parametrize("rare_share", [0.5, 0.04])
def test_the_prior_does_not_hide_a_rare_clone_whose_spectrum_is_clear(tmp_path, rng, rare_share):
    """Each peptide has a sibling in 40 clones. At 0.5, expression is unrelated to those counts."""
    peptides = distinct_peptides(700, rng)
    database = {f"rare{i}": p for i, p in enumerate(peptides)}
    database |= {f"common{i}_{n}": swapped(p, 3) for i, p in enumerate(peptides) for n in range(40)}
    generators = [p if rng.random() < rare_share else swapped(p, 3) for p in peptides]
    files = write_experiment(tmp_path, database, generators + foreign_peptides(250, rng), rng)
    with_prior, without = (
        scored(files, enzyme="chymotrypsin", repertoire_prior=on) for on in (True, False)
    )

    power = with_prior.summary["fit"]["prior"]["log_clones"]
    assert power == pytest.approx(np.log(1 / rare_share - 1) / np.log(40), abs=0.12)
    clear = files.truth["peptide"].isin(peptides) & (without.psms["score_ordering_error"] < 1e-4)
    assert clear.sum() >= 10
    assert (residues(with_prior.psms["peptidoform"]) == files.truth["peptide"])[clear].all()
    assert (with_prior.psms["psm_qvalue"][clear] <= 0.01).mean() >= 0.9


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    """Pairs of clones that differ by one I/L. Only the first half has telltale other peptides."""
    rng = np.random.default_rng(3)
    parts = np.reshape(distinct_peptides(2100, rng), (300, 7)).tolist()
    database, generators, doubtful = {}, [], []
    for i, (first, *rest) in enumerate(parts):
        own, other = "".join(rest[:3]), "".join(rest[3:])
        real, twin = (first[:3] + letter + first[3:] for letter in rng.permutation(list("IL")))
        database |= {f"real{i}": real + own, f"twin{i}": twin + (other if i < 150 else own)}
        generators += rest[:3] + [real] * 6
        doubtful.append(real)
    unexpressed = np.reshape(distinct_peptides(9000, rng), (-1, 4))
    database |= {f"other{i}": "".join(four) for i, four in enumerate(unexpressed)}
    files = write_experiment(
        tmp_path_factory.mktemp("twins"), database, generators + foreign_peptides(400, rng), rng
    )
    return files, doubtful, scored(files, enzyme="chymotrypsin", missed_cleavages=2)


@pytest.fixture(scope="module")
def plain(twins):
    return scored(twins[0], enzyme="chymotrypsin", missed_cleavages=2, repertoire_prior=False).psms


SHORT = pytest.mark.xfail(strict=True, reason="it is 0.54")


@pytest.mark.parametrize("share", [0.56, *(pytest.param(one, marks=SHORT) for one in (0.5, 0.3))])
def test_a_clones_other_peptides_inform_the_prior(twins, plain, share):
    files, doubtful, results = twins
    told = files.truth["peptide"].isin(doubtful[:150])
    errors = results.psms["score_ordering_error"]
    assert errors[told].mean() < share * plain["score_ordering_error"][told].mean()


def test_a_peptides_repeats_do_not_inform_the_prior(twins, plain):
    files, doubtful, results = twins
    untold = files.truth["peptide"].isin(doubtful[150:])
    errors = results.psms["score_ordering_error"]
    wrong = residues(results.psms["peptidoform"]) != files.truth["peptide"]
    assert errors[untold].mean() > 0.7 * plain["score_ordering_error"][untold].mean()
    assert errors[untold].mean() == pytest.approx(wrong[untold].mean(), abs=0.1)


def test_repeat_spectra_are_not_multiplied(twins):
    _, doubtful, results = twins
    peptides = results.peptides.set_index("peptide")
    least = results.psms.groupby(residues(results.psms["peptidoform"]))[
        "score_ordering_error"
    ].min()
    repeated = peptides[peptides.index.isin(doubtful[150:]) & (peptides["n_psms"] == 6)]
    assert len(repeated) > 50
    assert (repeated["error_probability"] >= 0.999 * least[repeated.index]).all()


def test_ordinary_proteins_get_groups_with_no_cdrs_and_siblings_compete(twins):
    table = twins[2].nanobodies
    assert table.filter(like="cdr").isna().all().all()
    assert twins[2].psms["overlaps_cdr3"].isna().all()
    chance = table.set_index("proteins")["probability"]
    assert chance.reindex([f"real{i}" for i in range(150)]).median() > 0.95
    assert chance.reindex([f"twin{i}" for i in range(150)]).fillna(0).mean() < 0.05


def test_reads_in_the_fasta_weigh_clones(twins, tmp_path):
    files, doubtful, results = twins
    lines = files.fasta.read_text().splitlines()
    counted = [
        f"{line} reads={500 if 'real' in line else 1}" if line[0] == ">" else line for line in lines
    ]
    (tmp_path / "reads.fasta").write_text("\n".join(counted))
    weighed = scored(
        replace(files, fasta=tmp_path / "reads.fasta"), enzyme="chymotrypsin", missed_cleavages=2
    )
    untold = files.truth["peptide"].isin(doubtful[150:])
    assert weighed.psms["psm_fdr"][untold].mean() < 0.5 * results.psms["psm_fdr"][untold].mean()


def test_peptides_and_nanobodies_keep_their_error_rates(nanobody_run, nanobody_results):
    results, truth = nanobody_results[0], nanobody_run.files.truth
    peptides = results.peptides["peptide"][results.peptides["qvalue"] <= 0.01]
    groups = results.nanobodies["proteins"][results.nanobodies["qvalue"] <= 0.05]
    absent = sum(nanobody_run.expressed.isdisjoint(members.split(";")) for members in groups)
    assert (
        len(peptides)
        > 0.9 * truth["peptide"][truth["peptide"].isin(results.peptides["peptide"])].nunique()
    )
    assert len(groups) >= 18
    assert stats.binom.sf((~peptides.isin(truth["peptide"])).sum() - 1, len(peptides), 0.012) > 0.01
    assert stats.binom.sf(absent - 1, len(groups), 0.05) > 0.01
    members = results.nanobodies["proteins"].str.split(";").explode()
    assert members.is_unique


def test_cdr3_is_the_loop_between_the_conserved_motifs(nanobody_run, nanobody_results):
    results = nanobody_results[0]
    table = results.nanobodies[results.nanobodies["qvalue"] <= 0.05]
    loops = table["sequence"].str.extract(r"Y.C(.*)WG.G")[0].dropna()
    assert len(loops) > 15
    assert (table["cdr3"][loops.index] == loops).all()
    for row in table.itertuples():
        covered = {
            at + row.sequence.index(p) for p in row.peptides.split(";") for at in range(len(p))
        }
        start = row.sequence.rindex(row.cdr3)
        assert row.cdr3_coverage == pytest.approx(
            len(covered & set(range(start, start + len(row.cdr3)))) / len(row.cdr3)
        )

    psms = results.psms.dropna(subset="psm_fdr").assign(
        sequence=lambda t: residues(t["peptidoform"])
    )
    assert psms["overlaps_cdr3"][psms["sequence"].str.contains("YCA.")].all()
    assert not psms["overlaps_cdr3"][psms["sequence"].str.contains("RQAPGK")].any()
    marked = psms[psms["overlaps_cdr3"]].sort_values("psm_fdr")
    assert marked["cdr3_qvalue"].iloc[-1] == pytest.approx(marked["psm_fdr"].mean())
    assert psms["cdr3_qvalue"].notna().sum() == len(marked)


def test_a_nanobody_whose_cdr3_is_missing_from_the_fasta_is_not_vouched_for(
    nanobody_run, nanobody_results, tmp_path
):
    table = nanobody_results[0].nanobodies
    sure = table[
        (table["probability"] > 0.95) & (table["n_proteins"] == 1) & (table["cdr3_coverage"] == 1)
    ].head(5)
    database = dict(nanobody_run.database)
    for row in sure.itertuples():
        database = {
            name: s.replace(row.cdr3, row.cdr3[:2] + "HEH" + row.cdr3[5:])
            for name, s in database.items()
        }
    (tmp_path / "changed.fasta").write_text(
        "".join(f">{name}\n{s}\n" for name, s in database.items())
    )
    hits = pd.read_csv(nanobody_run.files.psms, sep="\t")
    kept = residues(hits["peptidoform"].str[:-2]).map(" ".join(database.values()).__contains__)
    hits[kept | hits["is_decoy"]].to_csv(tmp_path / "hits.tsv", sep="\t", index=False)
    after = scored(
        replace(nanobody_run.files, fasta=tmp_path / "changed.fasta", psms=tmp_path / "hits.tsv")
    )
    chance = (
        after.nanobodies.set_index("proteins")["probability"].reindex(sure["proteins"]).fillna(0)
    )
    assert len(sure) == 5
    assert (1 - chance).mean() > 4 * (1 - sure["probability"]).mean()
