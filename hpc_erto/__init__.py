"""Optimal design of electrical resistivity surveys.

The names in ``__all__`` are the public API; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpc_erto.errors import InputError, Interrupted, NotFitted

if TYPE_CHECKING:
    from hpc_erto.api import adapt, design, evaluate, invert, plan

__version__ = "0.4.0"
__all__ = ["InputError", "Interrupted", "NotFitted", "adapt", "design", "evaluate", "invert", "plan"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `hpc-erto --help` does not wait for NumPy.
    if name in __all__:
        return getattr(import_module("hpc_erto.api"), name)
    raise AttributeError(f"module 'hpc_erto' has no attribute {name!r}")
