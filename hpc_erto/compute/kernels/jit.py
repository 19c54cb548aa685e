"""Numba compilation, cached where the user can write."""

import hashlib
import os
import pickle
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from filelock import FileLock
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


@cache
def cache_folder() -> Path:
    """Return the first writable of $HPC_ERTO_CACHE, the user's cache folder and a fresh temporary one."""
    folder = Path(os.environ.get("HPC_ERTO_CACHE") or platformdirs.user_cache_dir("hpc-erto", appauthor=False))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(_temporary_folder().name)
    return folder


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="hpc-erto-")


@cache
def _kernel_folder() -> str:
    # Numba notices a change to a kernel's own file only, not to the helpers that it inlines from others.
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py")))
    helpers = b"".join(source for source in sources if re.search(b"@(helper|subroutine|intrinsic)", source))
    return str(cache_folder() / f"kernels-{hashlib.sha256(helpers).hexdigest()[:12]}")


# Kernels never allocate, so reference counting (_nrt) is off: it costs an atomic operation per array and call.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _CarefulCache(FunctionCache):
    """A cache of compiled kernels that is safe for jobs that start together.

    Numba numbers a kernel's files without a lock, so jobs that start together would overwrite one another's.

    A cache that is full or damaged only costs compiling.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        # These names are private, so setup.cfg bounds Numba's version. Its own method first loads all that compiling
        # needs, which takes a quarter of a second. Compiled code needs only its runtime.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, NotImplementedError), FileLock(Path(self.cache_path, ".lock"), timeout=20):
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, so that one thread pool runs kernels and BLAS."""
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = previous or _kernel_folder()
    try:
        compiled = numba.njit(**_OPTIONS)(function)
        with suppress(OSError, RuntimeError):  # no folder can be written, so every run compiles
            compiled._cache = _CarefulCache(function)
        return compiled
    finally:
        numba.config.CACHE_DIR = previous


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, inlined into them."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a large function that only kernels call. Inlined at each call, it would take seconds to compile."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
