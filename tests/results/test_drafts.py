"""The hidden files that a job leaves if it is stopped while it writes."""

import os
import signal
import subprocess
import sys

import pytest

from msequip_plugin.results.files import text_writer, write_together

STOPPED = """
import os, pathlib, sys
from msequip_plugin.results.files import write_together
stop = lambda file: os.kill(os.getpid(), int(sys.argv[1]))
write_together({pathlib.Path("run.msequip.report.html"): stop})
"""


def write_results(folder):
    write_together({folder / "run.msequip.psms.tsv": text_writer("whole")})
    return set(os.listdir(folder)) - {"run.msequip.psms.tsv"}


@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
@pytest.mark.parametrize(("name", "left"), [("SIGTERM", 0), ("SIGKILL", 1)])
def test_a_stopped_job_or_else_the_next_one_removes_its_drafts(tmp_path, name, left):
    number = int(signal.Signals[name])
    done = subprocess.run([sys.executable, "-c", STOPPED, str(number)], cwd=tmp_path)
    assert (done.returncode, len(os.listdir(tmp_path))) == (-number, left)
    assert write_results(tmp_path) == set()
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_only_abandoned_drafts_of_the_same_prefix_go(tmp_path):
    old = ".run.msequip.cdr3s.tsv.7@00000000.part"
    abandoned = {
        old,
        ".run.msequip.psms.tsv.7@00000000.part",
        ".run.msequip.psms.tsv.999999999.part",
    }
    kept = {
        f".run.msequip.psms.tsv.{os.getppid()}.part",
        ".run.msequip.mzid.7@00000000.part",  # Another machine may be exporting.
        ".run2.msequip.psms.tsv.999999999.part",
        ".run.msequip.notes.part",
    }
    for name in abandoned | kept:
        (tmp_path / name).touch()
    os.utime(tmp_path / old, (0, 0))
    assert write_results(tmp_path) == kept
