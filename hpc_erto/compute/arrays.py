"""Arrays that are NumPy's on the host or CuPy's on a GPU. `xp` is whichever of the two modules holds them."""

from importlib import import_module
from typing import Any

import numpy as np

Array = Any
"""An array of either kind. One that is annotated np.ndarray is always on the host."""
ArrayModule = Any


def on_host(array: Array) -> bool:
    """Return whether an array is NumPy's."""
    return isinstance(array, np.ndarray | np.generic)


def namespace(array: Array) -> ArrayModule:
    """Return the module of an array."""
    return np if on_host(array) else import_module("cupy")


def to_device(xp: ArrayModule, values: Array, dtype: Any = None) -> Array:
    """Return the values as a contiguous array of that module, without a copy if they are one."""
    if not on_host(values):
        return xp.ascontiguousarray(values, dtype)
    values = np.ascontiguousarray(values, dtype)
    if xp is np:
        return values
    array = xp.empty(values.shape, values.dtype)  # cupy.asarray would keep a pinned copy on the host as well
    array.set(values)
    xp.cuda.get_current_stream().synchronize()  # only then may the host's values change or be freed
    return array


def beside(array: Array, values: Array, dtype: Any = None) -> Array:
    """Return the values in the memory that holds the array."""
    return to_device(namespace(array), values, dtype)


def download(array: Array, out: np.ndarray) -> None:
    """Copy an array into a contiguous one on the host. Fresh memory would cost a GPU's copy most of its time."""
    if on_host(array):
        out[...] = array
    else:
        to_device(namespace(array), array, out.dtype).get(out=out)


def to_host(array: Array) -> np.ndarray:
    """Return an array as NumPy's, without a copy if it is."""
    return array if on_host(array) else array.get()
