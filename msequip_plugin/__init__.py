"""MSeQUiP's Bayes factors and error rates for MS²Rescore.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from msequip_plugin.errors import MsequipError

if TYPE_CHECKING:
    from msequip_plugin.host.generator import register
    from msequip_plugin.inputs.psms.hits import read_psms
    from msequip_plugin.job import score
    from msequip_plugin.results.results import Results

__all__ = ["MsequipError", "Results", "read_psms", "register", "score"]

# Loaded on first use: between them they import MS²Rescore, numba and pandas, which take seconds.
_HOMES = {
    "Results": "results.results",
    "read_psms": "inputs.psms.hits",
    "register": "host.generator",
    "score": "job",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    """For a notebook's completion, which cannot see the names that are not loaded yet."""
    return sorted([*__all__, *(name for name in globals() if name.startswith("__"))])
