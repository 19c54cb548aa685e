"""BLAS and LAPACK through SciPy, in place and without the GIL, which `scipy.linalg` holds in these routines.

Matrices are views whose rows or columns are contiguous. LAPACK reads one with contiguous rows as its transpose.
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


def _call(library: str, name: str, dtype: Any, *arguments: Any) -> None:
    kinds: dict[type, Any] = {int: np.int32, float: dtype, bytes: "S1"}
    held = [value if isinstance(value, np.ndarray) else np.array(value, kinds[type(value)]) for value in arguments]
    assert all(value.dtype == dtype for value in held if value.dtype.kind == "f")
    prefix = "s" if dtype == np.float32 else "d"
    _routine(library, prefix + name, len(held))(*(value.ctypes.data for value in held))


def _layout(matrix: np.ndarray) -> tuple[bool, int]:
    """Return whether a view's rows are contiguous, rather than its columns, and its leading dimension."""
    rows, columns = (stride // matrix.itemsize for stride in matrix.strides)
    if columns == 1 or matrix.shape[1] <= 1:
        return True, max(rows, matrix.shape[1], 1)
    assert rows == 1 or len(matrix) <= 1
    return False, max(columns, len(matrix), 1)


def on_lower(name: str, matrix: np.ndarray, *options: bytes) -> int:
    """Run potrf, trtri or potri on a matrix's lower triangle, and return LAPACK's status."""
    by_rows, lead = _layout(matrix)
    status = np.zeros(1, np.int32)
    _call("lapack", name, matrix.dtype, b"U" if by_rows else b"L", *options, len(matrix), matrix, lead, status)
    return int(status[0])


def with_lower(name: str, lower: np.ndarray, columns: np.ndarray, transposed: bool) -> None:
    """Overwrite the columns with L times them by trmm, or with L⁻¹ times them by trsm; or else with Lᵀ or L⁻ᵀ."""
    if not columns.size:
        return
    lower_by_rows, lower_lead = _layout(lower)
    by_rows, lead = _layout(columns)
    side = b"R" if by_rows else b"L"
    triangle = b"U" if lower_by_rows else b"L"
    turn = b"T" if transposed ^ lower_by_rows ^ by_rows else b"N"
    shape = columns.shape[::-1] if by_rows else columns.shape
    _call("blas", name, columns.dtype, side, triangle, turn, b"N", *shape, 1.0, lower, lower_lead, columns, lead)


def syrk(out: np.ndarray, rows: np.ndarray, scale: float) -> None:
    """Add scale · rowsᵀ · rows to the lower triangle of `out`, whose rows are contiguous."""
    if rows.size:
        by_rows, lead = _layout(rows)
        turn = b"N" if by_rows else b"T"
        _call("blas", "syrk", out.dtype, b"U", turn, len(out), len(rows), scale, rows, lead, 1.0, out, _layout(out)[1])


def gemm(out: np.ndarray, left: np.ndarray, right: np.ndarray, scale: float) -> None:
    """Add scale · left · right to `out`, whose rows are contiguous."""
    assert out.shape == (len(left), right.shape[1])
    if out.size and len(right):
        right_by_rows, right_lead = _layout(right)
        left_by_rows, left_lead = _layout(left)
        turns = [b"N" if by_rows else b"T" for by_rows in (right_by_rows, left_by_rows)]
        operands = right, right_lead, left, left_lead
        _call(
            "blas", "gemm", out.dtype, *turns, *out.shape[::-1], len(right), scale, *operands, 1.0, out, _layout(out)[1]
        )


def pivoted_cholesky(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Return a tall F with FFᵀ = matrix but for a remainder whose diagonal is below the tolerance."""
    size = len(matrix)
    work = np.array(matrix.T, np.float64, order="F")  # the same matrix, and a plain copy
    pivots = np.zeros(size, np.int32)
    rank, status = np.zeros((2, 1), np.int32)
    _call(
        "lapack",
        "pstrf",
        work.dtype,
        b"L",
        size,
        work,
        size,
        pivots,
        rank,
        float(tolerance),
        np.empty(2 * size),
        status,
    )
    factor = np.empty((size, rank[0]))
    factor[pivots - 1] = np.tril(work[:, : rank[0]])
    return factor
