"""Our short cuts through mokapot give what mokapot gives."""

import numpy as np
import pandas as pd
import pytest

from msequip_plugin.confidence import mokapot_scores


def test_brew_agrees_with_mokapot_run_in_full(rng):
    spectrum, is_decoy = np.repeat(np.arange(1500), 2), np.tile([False, True], 1500)
    correct = ~is_decoy & (rng.random(3000) < 0.6)
    shifts = {"lower is better": -4.0, "weak": 1.5, "noise": 0.0}
    features = pd.DataFrame({name: rng.normal(by * correct) for name, by in shifts.items()})
    ours = mokapot_scores.brew(features, spectrum, is_decoy, 3).set_index("row")

    mokapot = mokapot_scores._mokapot()
    model = mokapot.PercolatorModel(n_jobs=1, rng=3)
    result, _ = mokapot.brew(mokapot_scores._dataset(features, spectrum, is_decoy), model, rng=3)
    theirs = result.psms.set_index("_row").sort_index()
    ours = ours[~is_decoy[ours.index]]
    assert ours.index.tolist() == theirs.index.tolist()
    assert (ours["qvalue"] <= 0.01).sum() > 800
    assert ours["qvalue"].to_numpy() == pytest.approx(theirs["mokapot q-value"])
    assert ours["pep"].to_numpy() == pytest.approx(theirs["mokapot PEP"], abs=1e-6)


def noise(rng, spectra, shift=0.0):
    spectrum, is_decoy = np.repeat(np.arange(spectra), 2), np.tile([False, True], spectra)
    features = pd.DataFrame({name: rng.normal(shift * ~is_decoy) for name in "ab"})
    return features, spectrum, is_decoy


@pytest.mark.parametrize(("spectra", "shift"), [(1, 0), (500, 0), (40, 9), (130, 9)])
def test_a_small_or_poor_run_has_too_few_matches(rng, spectra, shift):
    assert "too few matches" in mokapot_scores.brew(*noise(rng, spectra, shift), 0)


@pytest.mark.parametrize(
    "kind", [ValueError, RuntimeError, IndexError, AttributeError, MemoryError]
)
def test_any_other_fault_is_reported_as_what_it_is(rng, monkeypatch, kind):
    def fail(*_, **__):
        raise kind("Something else.\nWith details.")

    monkeypatch.setattr(mokapot_scores._mokapot(), "brew", fail)
    assert (
        mokapot_scores.brew(*noise(rng, 500, 9), 0) == f"failed ({kind.__name__}: Something else)"
    )
