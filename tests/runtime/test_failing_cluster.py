"""What a job says when its Dask cluster fails under it."""

import logging
import queue
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from logging.handlers import QueueHandler

import pytest

from msequip_plugin.runtime import cluster

distributed = pytest.importorskip("distributed")

LOSES_ITS_SCHEDULER = """
import sys, time
from msequip_plugin.errors import MsequipError
from msequip_plugin.runtime.cluster import connected
try:
    with connected(sys.argv[1]) as cluster:
        waiting = cluster.start("abs", abs, (-1,))
        print("connected", flush=True)
        if sys.argv[2] == "between tasks":
            sys.stdin.readline()
            list(cluster.run("abs", abs, [(-1,)]))
        waiting()
except MsequipError as error:
    print(error)
"""
SCHEDULER = """
import sys, distributed
local = distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
print(local.scheduler_address, flush=True)
sys.stdin.read()
"""


@pytest.fixture
def said(monkeypatch, caplog):
    """Waits for the next line of the log."""
    caplog.set_level(logging.INFO, "msequip_plugin")
    records = queue.Queue()
    monkeypatch.setattr(cluster.logger, "handlers", [QueueHandler(records)])
    return lambda: records.get(timeout=60).getMessage()


def test_a_job_says_that_it_waits_for_workers_and_goes_on_with_a_new_one(said, monkeypatch):
    monkeypatch.setattr(cluster, "WATCH_SECONDS", 0.02)
    monkeypatch.setattr(cluster, "_prepare_worker", lambda: None)  # It would limit our own BLAS.
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        ThreadPoolExecutor(1) as pool,
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, **options
        ) as local,
        cluster.connected(local.scheduler_address) as connection,
    ):
        assert "of 1 workers" in said()
        local.scale(0)
        answer = pool.submit(connection.start("abs", abs, (-3,)))
        assert "has lost its workers, and the job is waiting" in said()
        local.scale(1)
        assert answer.result(60) == 3


@pytest.mark.slow
@pytest.mark.parametrize("when", ["in a task", "between tasks"])
def test_a_lost_scheduler_is_one_message_with_no_traceback(when):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | {"text": True}
    with subprocess.Popen([sys.executable, "-c", SCHEDULER], **pipes) as scheduler:
        address = scheduler.stdout.readline().strip()
        job = subprocess.Popen([sys.executable, "-c", LOSES_ITS_SCHEDULER, address, when], **pipes)
        assert job.stdout.readline() == "connected\n"
        scheduler.kill()
    printed, logged = job.communicate("\n", timeout=120)
    assert "stopped before the job was done" in printed
    assert logged.splitlines() == [f"The cluster at {address} has no workers yet: waiting."]
