"""Naming a temporary file after its process, so that a later job can tell if it was left behind."""

import os
import platform
import zlib
from contextlib import suppress
from functools import cache

import psutil

#: Matches what `this_process` gives. The first release named no machine.
PATTERN = r"\d{1,9}(?:@[0-9a-f]{8})?"
#: A draft that has not grown for so long is abandoned, whoever wrote it.
DRAFT_SECONDS = 3600


def this_process() -> str:
    return f"{os.getpid()}@{_machine()}"


def is_running(owner: str) -> bool | None:
    """None for a process of another machine or container, which cannot be seen from here."""
    pid, _, machine = owner.partition("@")
    if machine not in ("", _machine()):
        return None
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


@cache
def _machine() -> str:
    """Containers can share a host's name and still number their processes apart."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(f'{platform.node()} {namespace}'.encode()):08x}"
