"""Compiling the kernels ahead of the first job, in several processes and with its progress shown.

`data/kernels.json` lists them with their argument types; `scripts/list_kernels.py` renews it. A
kernel that it lacks is compiled when it is first called.
"""

import json
import logging
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from numba.core import types as numba_types

from msequip_plugin.runtime.compiled_cache import awaits_compiling
from msequip_plugin.runtime.progress import meter

logger = logging.getLogger(__name__)
types: Any = numba_types  # Its stubs lack the tuples.

LIST = Path(__file__).parents[1] / "data/kernels.json"

_MOST_PROCESSES = 4  # Each takes half a gigabyte, and the longest kernel a tenth of the time.


@cache
def precompile(processes: int) -> None:
    """Does nothing if the compiled code is cached, or cannot be."""
    names = [name for name in _listed() if awaits_compiling(_named(name))]
    if not names:
        return
    logger.info(
        "Compiling %d functions. Only the first job after an install does this.", len(names)
    )
    # After the slowest, in an order of our own: jobs that start at once then load each other's work.
    rest = names[processes:]
    names[processes:] = random.Random().sample(rest, len(rest))
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, meter("Compiling", len(names)) as advance_to:
        command, others = [sys.executable, "-m", __name__, folder, *names], []
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        try:
            for _ in range(min(processes, len(names), _MOST_PROCESSES) - 1):
                with suppress(OSError):  # Whatever they leave undone is compiled on first use.
                    others.append(subprocess.Popen(command, cwd=LIST.parents[2], **quiet))
            _compile_unclaimed(Path(folder), names, advance_to)
            for process in others:
                process.wait()
        finally:
            for process in others:
                process.kill()
                process.wait()
    logger.info("Compiled in %.0f s.", time.perf_counter() - start)


def described(kind: Any) -> Any:
    """A numba type, for JSON."""
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}"
    if isinstance(kind, types.BaseNamedTuple):
        own = kind.instance_class
        return {f"{own.__module__}.{own.__name__}": list(map(described, kind.types))}
    return list(map(described, kind.types)) if isinstance(kind, types.BaseTuple) else str(kind)


def numba_type(description: Any) -> Any:
    """The inverse of `described`."""
    if isinstance(description, list):
        return types.BaseTuple.from_types(list(map(numba_type, description)))
    if isinstance(description, dict):
        ((name, fields),) = description.items()
        return types.BaseTuple.from_types(list(map(numba_type, fields)), _named(name))
    scalar, *shape = description.split()
    kind = types.boolean if scalar == "bool" else getattr(types, scalar)
    return types.Array(kind, int(shape[0]), shape[1]) if shape else kind


@cache
def _listed() -> dict[str, list[Any]]:
    """Each kernel's signatures, the slowest to compile first."""
    return json.loads(LIST.read_text(encoding="utf-8"))


def _named(name: str) -> Any:
    module, _, own = name.rpartition(".")
    return getattr(import_module(module), own)


def _compile_unclaimed(claims: Path, names: list[str], advance_to: Callable[[int], None]) -> None:
    """Of several processes that make one folder, only one succeeds."""
    for number, name in enumerate(names):
        try:
            os.mkdir(claims / str(number))
        except OSError:
            continue
        advance_to(number)
        for signature in _listed()[name]:
            _named(name).compile(tuple(map(numba_type, signature)))


if __name__ == "__main__":
    _compile_unclaimed(Path(sys.argv[1]), sys.argv[2:], lambda done: None)
