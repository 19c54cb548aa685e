"""Gathering from dense matrices: weighted sums of a few rows, and subtables."""

from typing import Any

import numpy as np

from hpc_erto.compute.arrays import Array, beside, namespace
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.kernels.cuda import launch
from hpc_erto.compute.kernels.jit import kernel
from hpc_erto.compute.kernels.simd import converted, load, splat, store

_LANES = (0,) * 32  # as many columns as the registers hold
_MANY_TERMS = 32  # in a row, from which the rows share so many that a few columns of all are best summed together


@kernel
def _sum_rows(
    starts: np.ndarray, terms: np.ndarray, weights: np.ndarray, matrix: np.ndarray, together: int, out: np.ndarray
) -> None:
    width = matrix.shape[1]
    if width < len(_LANES):
        for row in range(len(out)):
            for column in range(width):
                total = 0.0
                for entry in range(starts[row], starts[row + 1]):
                    total += weights[entry] * matrix[terms[entry], column]
                out[row, column] = total
        return
    for top in range(0, len(out), together):
        for panel in range(0, width, len(_LANES)):
            first = min(panel, width - len(_LANES))
            for row in range(top, min(top + together, len(out))):
                sums = splat(0.0, _LANES)
                for entry in range(starts[row], starts[row + 1]):
                    values = converted(load(matrix, terms[entry] * width + first, _LANES), weights)
                    sums = sums + splat(weights[entry], _LANES) * values
                store(out, row * width + first, converted(sums, out))


def _summed(starts: np.ndarray, terms: np.ndarray, weights: np.ndarray, matrix: Array, dtype: Any) -> Array:
    xp = namespace(matrix)
    starts = np.ascontiguousarray(starts, np.int64)
    terms = np.ascontiguousarray(terms, np.int64)
    weights = np.ascontiguousarray(weights, np.float64)
    matrix = xp.ascontiguousarray(matrix)
    out = xp.empty((len(starts) - 1, matrix.shape[1]), dtype)
    if xp is not np:
        name = f"sum_rows_{matrix.dtype.char}{out.dtype.char}"
        launch(xp, name, out.size, starts, terms, weights, matrix, matrix.shape[1], out)
        return out
    in_row = len(terms) / max(1, len(out))

    def work(rows: slice) -> None:
        together = rows.stop - rows.start if in_row >= _MANY_TERMS else 1
        _sum_rows(starts[rows.start : rows.stop + 1], terms, weights, matrix, together, out[rows])

    in_batches(np, work, len(out), matrix.shape[1] * in_row, 256)
    return out


def sum_rows(matrix: Array, terms: np.ndarray, weights: np.ndarray, dtype: Any = np.float64) -> Array:
    """Return out[i] = Σ_k weights[i, k] · matrix[terms[i, k]], summed in float64."""
    starts = terms.shape[1] * np.arange(len(terms) + 1)
    return _summed(starts, terms.ravel(), np.broadcast_to(weights, terms.shape).ravel(), matrix, dtype)


def sparse_times(sparse: Any, matrix: Array, dtype: Any = np.float64) -> Array:
    """Return the product of one of SciPy's sparse matrices with a dense one, summed in float64."""
    sparse = sparse.tocsr()
    return _summed(sparse.indptr, sparse.indices, sparse.data, matrix, dtype)


@kernel
def _subtables(table: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    for number in range(len(chosen)):
        own = chosen[number]
        for i in range(len(own)):
            source = table[own[i]]
            row = out[number, i]
            for j in range(len(own)):
                row[j] = source[np.uintp(own[j])]


def subtables(table: Array, chosen: np.ndarray, out: Array) -> None:
    """Write out[t, i, j] = table[chosen[t, i], chosen[t, j]]."""
    chosen = beside(table, chosen, np.int64)
    if namespace(table) is np:
        _subtables(table, chosen, out)
    else:
        out[...] = table[chosen[:, :, None], chosen[:, None, :]]
