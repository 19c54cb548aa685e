"""Dense factorisations through SciPy's LAPACK, without the GIL.

`scipy.linalg` holds the GIL in these routines, so symmetry blocks could not be factorised side by side.
Matrices are C-ordered, which LAPACK reads as their transposes: its upper triangle is our lower one.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address


@cache
def _routine(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(library: str, name: str, *arguments: Any) -> None:
    kinds: dict[type, Any] = {int: np.int32, float: np.float64, bytes: "S1"}
    held = [value if isinstance(value, np.ndarray) else np.array(value, kinds[type(value)]) for value in arguments]
    _routine(library, name, len(held))(*(value.ctypes.data for value in held))


def _clear_upper(matrix: np.ndarray) -> np.ndarray:
    for start in range(0, len(matrix), 256):
        stop = start + 256
        matrix[start:stop, stop:] = 0.0
        matrix[start:stop, start:stop] = np.tril(matrix[start:stop, start:stop])
    return matrix


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Lower L with LLᵀ = matrix. A contiguous argument is overwritten."""
    factor, info = np.ascontiguousarray(matrix, np.float64), np.zeros(1, np.int32)
    _call("lapack", "dpotrf", b"U", len(factor), factor, max(1, len(factor)), info)
    if info[0]:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return _clear_upper(factor)


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    """L⁻¹, so that matrix⁻¹ = L⁻ᵀL⁻¹. A contiguous argument is overwritten."""
    factor = cholesky(matrix)
    _call("lapack", "dtrtri", b"U", b"N", len(factor), factor, max(1, len(factor)), np.zeros(1, np.int32))
    return factor


def times_lower(rows: np.ndarray, lower: np.ndarray, transposed: bool = False) -> np.ndarray:
    """rows · L, or rows · Lᵀ, at half the cost of a full product."""
    product, lower = np.array(rows, np.float64, order="C"), np.ascontiguousarray(lower)
    size, operation = len(lower), b"T" if transposed else b"N"
    if product.size:
        _call("blas", "dtrmm", b"L", b"U", operation, b"N", size, len(product), 1.0, lower, size, product, size)
    return product


def minus_gram(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """matrix − rows · rowsᵀ, in the lower triangle only."""
    result, rows = np.array(matrix, np.float64, order="C"), np.ascontiguousarray(rows)
    size, width = rows.shape
    if rows.size:
        _call("blas", "dsyrk", b"U", b"T", size, width, -1.0, rows, width, 1.0, result, size)
    return result


def pivoted_cholesky(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """A tall F with FFᵀ = matrix but for a remainder whose diagonal is below the tolerance."""
    size = len(matrix)
    work = np.array(matrix, np.float64, order="F")
    pivots, rank, info = np.zeros(size, np.int32), np.zeros(1, np.int32), np.zeros(1, np.int32)
    _call("lapack", "dpstrf", b"L", size, work, size, pivots, rank, float(tolerance), np.empty(2 * size), info)
    factor = np.empty((size, rank[0]))
    factor[pivots - 1] = np.tril(work[:, : rank[0]])
    return factor
