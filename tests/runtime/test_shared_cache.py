"""Jobs that share a cache, and what killed ones leave in it."""

import os
import subprocess
import sys
import time
from contextvars import Context

import numpy as np
import pandas as pd
import pytest
from builders import simulate

from msequip_plugin.runtime import owners, tasks
from msequip_plugin.runtime.store import Store

SIZES = [(3,), (4,)]
DAY = 86_400


def counted(size):
    return np.arange(size)


def whole_job(cache, lasting=False):
    with tasks.working(1, None, cache):
        return [
            one.load().tolist() for one in tasks.distribute("Counting", counted, SIZES, lasting)
        ]


def age(paths, days):
    for path in paths:
        os.utime(path, (0, time.time() - days * DAY))


def no_links(*_):
    raise PermissionError("no links here")


@pytest.mark.parametrize("link", [os.link, no_links], ids=["links", "no links"])
@pytest.mark.parametrize("is_first", [True, False], ids=["made by it", "taken up"])
def test_a_job_that_ends_takes_nothing_from_one_that_goes_on(tmp_path, monkeypatch, link, is_first):
    monkeypatch.setattr(os, "link", link)
    if not is_first:
        with pytest.raises(KeyboardInterrupt), tasks.working(1, None, tmp_path):
            tasks.distribute("Counting", counted, SIZES)
            raise KeyboardInterrupt
    with tasks.working(1, None, tmp_path):
        slow = tasks.distribute("Counting", counted, SIZES)
        assert all(one.path for one in slow)
        quick = Context().run(whole_job, tmp_path)
        assert [one.load().tolist() for one in slow] == quick == [[0, 1, 2], [0, 1, 2, 3]]
    assert not list(tmp_path.glob("*/*"))


def test_an_entry_that_goes_just_as_it_is_taken_up_is_kept_in_memory(tmp_path, monkeypatch):
    hold = Store.hold
    monkeypatch.setattr(Store, "hold", lambda store, key: store.remove(key) or hold(store, key))
    assert whole_job(tmp_path) == [[0, 1, 2], [0, 1, 2, 3]]


def test_tidying_spares_what_a_running_job_holds(tmp_path, monkeypatch):
    monkeypatch.setattr("msequip_plugin.runtime.store.MAX_BYTES", 0)
    with tasks.working(1, None, tmp_path):
        slow = tasks.distribute("Counting", counted, SIZES, lasting=True)
        age(tmp_path.glob("*/*"), days=3)
        Context().run(whole_job, tmp_path)
        assert not list(tmp_path.glob("*/*.arrays"))
        assert slow[0].load().tolist() == [0, 1, 2]


def test_any_job_clears_every_kind_of_old_entry_and_nothing_else(tmp_path):
    stores = [Store(tmp_path, kind) for kind in ("index", "scored", "unfinished")]
    for store in stores:
        for key, days in (("old", 61), ("recent", 59)):
            store.save(key, {}, None)
            age([store.path(key)], days)
    (tmp_path / "own").mkdir()
    others = [tmp_path / "own/a.arrays", stores[0].folder / "notes.txt"]
    for path in others:
        path.touch()
    age(others, 100)
    with tasks.working(1, None, tmp_path):
        pass
    assert set(tmp_path.glob("*/*")) == {*others, *(store.path("recent") for store in stores)}


def test_what_a_killed_job_held_goes_with_the_next(tmp_path):
    dies = (
        "import os, sys, pathlib; from msequip_plugin.runtime.store import Store\n"
        "store = Store(pathlib.Path(sys.argv[1]), 'unfinished')\n"
        "store.save('key', {}, None), store.hold('key'), os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", dies, tmp_path]).returncode == 9
    (held,) = tmp_path.glob("*/*.held")
    elsewhere = held.with_name("key.1.7@00000000.held")
    elsewhere.touch()
    assert owners.is_running("7@00000000") is None
    whole_job(tmp_path)
    assert {path.name for path in tmp_path.glob("*/*")} == {"key.arrays", elsewhere.name}


@pytest.mark.slow
def test_eight_jobs_at_once_give_what_they_give_alone(tmp_path):
    """Of four simulated runs, each job has two to four. Half use a saved model."""
    files = simulate(tmp_path, seed=6, clones=300, expressed=30, spectra=600).files
    blocks = [f"BEGIN IONS{one}" for one in files.spectra.read_text().split("BEGIN IONS")[1:]]
    hits = pd.read_csv(files.psms, sep="\t")
    run_of_hit = (hits["spectrum_id"].str.partition("=")[2].astype(int) - 1) % 4
    for run in range(4):
        (tmp_path / f"run{run}.mgf").write_text("".join(blocks[run::4]))
        own = hits[run_of_hit == run].assign(run=f"run{run}")
        own.to_csv(tmp_path / f"run{run}.tsv", sep="\t", index=False)

    def start(command, runs, out, *settings):
        arguments = [f"--psms=run{run}.tsv" for run in runs]
        arguments += [f"--set={one}" for one in ("processes=1", *settings)]
        arguments += ["--spectra=.", f"--fasta={files.fasta}", f"--out={out}"]
        module = [sys.executable, "-m", "msequip_plugin"]
        return subprocess.Popen([*module, *command.split(), *arguments], cwd=tmp_path)

    assert start("train", "0123", "model", "cache_dir=trained").wait() == 0
    jobs = [
        (runs, model) for runs in ("0123", "012", "123", "13") for model in ([], ["model=model"])
    ]
    for number, (runs, model) in enumerate(jobs):
        alone = start(
            "score --no-report", runs, f"alone/{number}", f"cache_dir=own{number}", *model
        )
        assert alone.wait() == 0
    together = [
        start("score --no-report", runs, f"together/{number}", "cache_dir=shared", *model)
        for number, (runs, model) in enumerate(jobs)
    ]
    assert [job.wait() for job in together] == [0] * 8

    tables = sorted(tmp_path.glob("alone/*.tsv"))
    assert len(tables) >= 8 * 7
    for path in tables:
        assert path.read_bytes() == (tmp_path / "together" / path.name).read_bytes()
    assert not list(tmp_path.glob("shared/unfinished*/*"))
    assert {path.suffix for path in tmp_path.glob("shared/*/*")} == {".arrays"}
