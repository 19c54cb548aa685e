"""Launching the kernels of kernels.cu."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.compute.arrays import ArrayModule, to_device

SOURCE = Path(__file__).with_name("kernels.cu")
_THREADS = 256  # in a block


@cache
def _module(cupy: ArrayModule) -> Any:
    return cupy.RawModule(code=SOURCE.read_text())


@cache
def _function(cupy: ArrayModule, name: str) -> Any:
    return _module(cupy).get_function(name)


def _typed(cupy: ArrayModule, value: Any) -> Any:
    """Return an argument as the kernels declare it, since CuPy passes a number with whatever width it has."""
    if isinstance(value, int | np.integer):
        return np.int64(value)
    if isinstance(value, float):
        return np.float64(value)
    return to_device(cupy, value) if isinstance(value, np.ndarray) else value


def launch(cupy: ArrayModule, name: str, threads: int, *arguments: Any) -> None:
    """Run a kernel on so many threads, whose number is its first argument. Arrays on the host are copied over."""
    if threads:
        typed = tuple(_typed(cupy, value) for value in (threads, *arguments))
        _function(cupy, name)((-(-int(threads) // _THREADS),), (_THREADS,), typed)
