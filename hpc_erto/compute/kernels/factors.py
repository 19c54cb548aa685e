"""Gram matrices as short vectors: entry x, y of a table is φ_x · φ_y."""

from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array, namespace
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.kernels.cuda import launch
from hpc_erto.compute.kernels.jit import helper, kernel
from hpc_erto.compute.kernels.simd import load, total

_TOLERANCE = 1e-7  # of an entry, as a share of the geometric mean of its two diagonal entries
_LANES = (0,) * 8
_STEP = len(_LANES)  # every width is a multiple of this


class Factors(NamedTuple):
    """Each table's (size, its width) vectors φ, one after another in float32. The last vector of each is zero."""

    values: Array
    widths: np.ndarray
    size: int


@kernel
def _factorise(table: np.ndarray, factor: np.ndarray, left: np.ndarray) -> int:
    """Write a table's pivoted Cholesky factor into the rows of `factor`, and return how many it took.

    It stops once what is `left` of each diagonal entry is negligible.
    """
    size = len(table)
    for x in range(size):
        left[0, x] = table[x, x]
        left[1, x] = 1 / table[x, x] if table[x, x] > 0 else 0.0
    for rank in range(size):
        pivot = -1
        worst = _TOLERANCE
        for x in range(size):
            if left[0, x] * left[1, x] > worst:
                pivot = x
                worst = left[0, x] * left[1, x]
        if pivot < 0:
            return rank
        row = factor[rank]
        scale = 1 / np.sqrt(left[0, pivot])
        for x in range(size):
            row[x] = scale * table[pivot, x]
        for earlier in factor[:rank]:
            share = scale * earlier[pivot]
            for x in range(size):
                row[x] -= share * earlier[x]
        for x in range(size):
            left[0, x] -= row[x] * row[x]
    return size


def _on_host(tables: np.ndarray) -> list[np.ndarray]:
    size = tables.shape[1]
    work = np.empty((size, size))
    left = np.empty((2, size))
    factors = []
    for table in tables:
        rank = _factorise(table, work, left)
        factors.append(np.zeros((1, size + 1, _STEP * max(1, -(-rank // _STEP))), np.float32))
        factors[-1][0, :size, :rank] = work[:rank].T
    return factors


def _in_lockstep(tables: Array) -> list[Array]:
    """Take each step of `_factorise` in all the tables at once. One that has finished gets zeros."""
    xp = namespace(tables)
    tables = xp.ascontiguousarray(tables)
    count, size, _ = tables.shape
    left = xp.diagonal(tables, axis1=1, axis2=2).T.copy()
    inverses = (left > 0) / left.clip(1e-300, None)
    pivots = xp.empty(count, np.int64)
    scales = xp.empty(count)
    factor = xp.zeros((0, size + 1, count))
    while not len(factor) or (len(factor) < size and bool((left * inverses > _TOLERANCE).any())):
        factor = xp.concatenate([factor, xp.zeros((_STEP, size + 1, count))])
        for rank in range(len(factor) - _STEP, len(factor)):
            launch(xp, "choose_pivots", count, size, _TOLERANCE, left, inverses, pivots, scales)
            launch(xp, "pivot_rows", count * size, size, rank, tables, pivots, scales, left, factor)
    return [xp.ascontiguousarray(factor.transpose(2, 1, 0), np.float32)]


def factorised(tables: Array) -> Factors:
    """Return the factors of some (count, size, size) Gram matrices, to seven digits."""
    xp = namespace(tables)
    parts = _on_host(tables) if xp is np else _in_lockstep(tables)
    widths = np.repeat([part.shape[2] for part in parts], [len(part) for part in parts])
    return Factors(xp.concatenate([part.ravel() for part in parts]), widths, tables.shape[1] + 1)


@helper
def _term(values: np.ndarray, a: int, b: int, m: int, n: int) -> Any:
    current = load(values, a, _LANES) - load(values, b, _LANES)
    return current * (load(values, m, _LANES) - load(values, n, _LANES))


@kernel
def _add_forms(
    values: np.ndarray, starts: np.ndarray, widths: np.ndarray, arrays: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    for table in range(len(widths)):
        start = starts[table]
        width = widths[table]
        row = out[table]
        for first in range(0, len(arrays), len(row)):
            for i in range(first, min(first + len(row), len(arrays))):
                a = start + arrays[i, 0] * width
                b = start + arrays[i, 1] * width
                m = start + arrays[i, 2] * width
                n = start + arrays[i, 3] * width
                sums = _term(values, a, b, m, n)
                for j in range(_STEP, width, _STEP):
                    sums = sums + _term(values, a + j, b + j, m + j, n + j)
                row[np.uintp(i - first)] += scales[i] * total(sums)


def add_forms(factors: Factors, tables: slice, arrays: np.ndarray, scales: np.ndarray, out: Array) -> None:
    """Add scales[i] · (φ_A − φ_B) · (φ_M − φ_N) of some tables to a contiguous (tables, columns), for (n, 4) arrays.

    Array i goes to the column i, and any beyond the last column go round again.
    """
    xp = namespace(out)
    widths = np.ascontiguousarray(factors.widths[tables], np.int64)
    starts = (factors.size * (np.cumsum(factors.widths) - factors.widths)[tables]).astype(np.int64)
    arrays = np.ascontiguousarray(arrays, np.int64)
    scales = np.ascontiguousarray(scales, np.float64)
    if xp is not np:
        name = f"add_forms_{out.dtype.char}"
        launch(xp, name, out.size, factors.values, starts, widths, arrays, scales, len(arrays), out.shape[1], out)
    elif out.size:

        def work(some: slice) -> None:
            _add_forms(factors.values, starts[some], widths[some], arrays, scales, out[some])

        in_batches(np, work, len(out), 4 * len(arrays), 32)
