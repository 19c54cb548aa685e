"""Dense factorisations through SciPy's LAPACK, without the GIL.

`scipy.linalg` holds the GIL in these routines, so symmetry blocks could not be factorised side by side.
Matrices are C-ordered, which LAPACK reads as their transposes: its upper triangle is our lower one.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from hpc_erto.parallel.meter import METER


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
    """Return the lower L with LLᵀ = matrix. A contiguous argument is overwritten."""
    factor, info = np.ascontiguousarray(matrix, np.float64), np.zeros(1, np.int32)
    METER.computed(len(factor) ** 3 / 3)
    _call("lapack", "dpotrf", b"U", len(factor), factor, max(1, len(factor)), info)
    if info[0]:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return _clear_upper(factor)


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return L⁻¹, so that matrix⁻¹ = L⁻ᵀL⁻¹. A contiguous argument is overwritten."""
    factor = cholesky(matrix)
    METER.computed(len(factor) ** 3 / 3)
    _call("lapack", "dtrtri", b"U", b"N", len(factor), factor, max(1, len(factor)), np.zeros(1, np.int32))
    return factor


def times_lower(rows: np.ndarray, lower: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Return rows · L, or rows · Lᵀ, at half the cost of a full product."""
    product, lower = np.array(rows, np.float64, order="C"), np.ascontiguousarray(lower)
    size, operation = len(lower), b"T" if transposed else b"N"
    METER.computed(product.size * size)
    if product.size:
        _call("blas", "dtrmm", b"L", b"U", operation, b"N", size, len(product), 1.0, lower, size, product, size)
    return product


def subtract_gram(out: np.ndarray, rows: np.ndarray) -> None:
    """Subtract rows · rowsᵀ from the lower triangle of `out`, whose rows are contiguous."""
    size, width = rows.shape
    METER.computed(size * size * width)
    if rows.size:
        rows = np.ascontiguousarray(rows)
        _call("blas", "dsyrk", b"U", b"T", size, width, -1.0, rows, width, 1.0, out, _operand(out)[1])


def pivoted_cholesky(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Return a tall F with FFᵀ = matrix but for a remainder whose diagonal is below the tolerance."""
    size = len(matrix)
    work = np.array(matrix.T, np.float64, order="F")  # the same matrix, and a plain copy
    pivots, rank, info = np.zeros(size, np.int32), np.zeros(1, np.int32), np.zeros(1, np.int32)
    _call("lapack", "dpstrf", b"L", size, work, size, pivots, rank, float(tolerance), np.empty(2 * size), info)
    METER.computed(size * size * float(rank[0]))
    factor = np.empty((size, rank[0]))
    factor[pivots - 1] = np.tril(work[:, : rank[0]])
    return factor


def _operand(matrix: np.ndarray) -> tuple[bytes, int]:
    """Return how BLAS must read a view to see its transpose, and its leading dimension."""
    rows, columns = (stride // matrix.itemsize for stride in matrix.strides)
    if columns == 1 or matrix.shape[1] == 1:
        return b"N", max(rows, matrix.shape[1])
    assert rows == 1 or len(matrix) == 1
    return b"T", max(columns, len(matrix))


def multiply(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Write left · right into `out`."""
    METER.computed(2 * out.size * len(right))
    np.matmul(left, right, out=out)


def add_product(out: np.ndarray, left: np.ndarray, right: np.ndarray, scale: float = 1.0) -> None:
    """Add scale · left · right to `out`, whose rows are contiguous, in their common precision."""
    assert out.dtype == left.dtype == right.dtype and out.shape == (len(left), right.shape[1])
    if not out.size or not len(right):
        return
    METER.computed(2 * out.size * len(right))
    (turn_right, lead_right), (turn_left, lead_left) = _operand(right), _operand(left)
    name = "sgemm" if out.dtype == np.float32 else "dgemm"
    _call(
        "blas", name, turn_right, turn_left, out.shape[1], len(out), len(right), np.array(scale, out.dtype),
        right, lead_right, left, lead_left, np.ones(1, out.dtype), out, _operand(out)[1],
    )  # fmt: skip
