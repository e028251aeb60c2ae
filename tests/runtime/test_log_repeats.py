"""A study's log says once what holds for every run."""

import logging

import numpy as np
import pytest

from msequip_plugin.runtime import tasks
from msequip_plugin.runtime.log_repeats import condensed
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger("msequip_plugin.example")
RUNS = [(f"run {number}",) for number in range(50)]


@pytest.fixture(autouse=True)
def usual_detail(caplog):
    caplog.set_level(logging.INFO, "msequip_plugin")


def without_times(run):
    logger.warning("Run %s has %s spectra with no %s.", run, f"{len(run) * 1000:,}", "time")
    return np.zeros(1)


@pytest.mark.parametrize("threads", [1, 2])
def test_fifty_runs_take_two_lines_whether_done_or_taken_up(tmp_path, caplog, threads):
    for _ in range(2):
        caplog.clear()
        with tasks.working(threads, None, tmp_path):
            tasks.distribute("Reading", without_times, RUNS, lasting=True)
        first, rest = (one.message for one in caplog.records if one.levelno == logging.WARNING)
        assert rest.startswith("49 more lines (run ")
        assert first in rest
        assert len(rest) < 160


def test_lines_that_say_something_else_are_all_shown(caplog):
    with condensed():
        for run, lacking in (("a", "time"), ("b", "charge"), ("c", "time"), ("a", "time")):
            logger.info("%s: spectra have no %s.", run, lacking)
        for charge in ("2+", "3+", "4+"):
            logger.info("Charge %s is rare.", charge)
    assert caplog.messages == [
        "a: spectra have no time.",
        "b: spectra have no charge.",
        *(f"Charge {charge}+ is rare." for charge in (2, 3, 4)),
        "c: spectra have no time.",
    ]


def test_what_was_held_back_is_told_when_the_job_fails(caplog):
    with pytest.raises(KeyboardInterrupt), condensed():
        for (run,) in RUNS[:3]:
            without_times(run)
        raise KeyboardInterrupt
    assert caplog.messages[1].startswith("2 more lines (run 1, run 2)")


def test_the_verbose_log_has_every_line(caplog):
    caplog.set_level(logging.DEBUG, "msequip_plugin")
    with condensed():
        for (run,) in RUNS:
            without_times(run)
    assert len(caplog.messages) == len(RUNS)
