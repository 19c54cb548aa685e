"""Whole-matrix operations, in the precision and the memory of their arguments.

Of a symmetric matrix only the lower triangle is read, and only that is sure to be written.
"""

from importlib import import_module
from itertools import pairwise

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.spatial.distance import cdist

from hpc_erto.compute.arrays import Array, beside, namespace, on_host
from hpc_erto.compute.batches import in_batches, spans
from hpc_erto.compute.linalg import lapack
from hpc_erto.compute.threads import side_by_side

_STRIP = 256  # rows whose triangle is cleared or mirrored within the cache


def product(left: Array, right: Array, out: Array) -> None:
    """Write left · right into `out`, which may be any view."""
    if on_host(out):
        np.matmul(left, right, out=out)
    else:
        out[...] = left @ right


def run_products(left: Array, right: Array, cuts: np.ndarray, out: Array) -> None:
    """Write leftᵀ · right over each run of rows, from a cut to the next, into a (runs, columns, columns).

    A GPU takes the runs of about one length together, with zeros after the shorter ones.
    """
    if on_host(out):
        for own, (first, last) in zip(out, pairwise(cuts.tolist()), strict=True):
            product(left[first:last].T, right[first:last], own)
        return
    lengths = np.diff(cuts)
    kinds = np.frexp(lengths)[1]
    for kind in np.unique(kinds):
        runs = np.flatnonzero(kinds == kind)
        steps = np.arange(lengths[runs].max())
        present = steps < lengths[runs, None]
        rows = beside(out, (cuts[runs, None] + steps) * present)
        padded = left[rows] * beside(out, present[..., None], left.dtype)
        out[beside(out, runs)] = padded.transpose(0, 2, 1) @ right[rows]


def add_product(out: Array, left: Array, right: Array, scale: float = 1.0) -> None:
    """Add scale · left · right to `out`."""
    if on_host(out):
        lapack.gemm(out, left, right, scale)
    else:
        out += scale * (left @ right)


def add_gram(out: Array, rows: Array, scale: float = 1.0) -> None:
    """Add scale · rowsᵀ · rows to a symmetric matrix."""
    if on_host(out):
        lapack.syrk(out, rows, scale)
    else:
        add_product(out, rows.T, rows, scale)


def gram(rows: Array) -> Array:
    """Return the symmetric rowsᵀ · rows."""
    if not on_host(rows):
        return rows.T @ rows
    out = np.zeros((rows.shape[1],) * 2, rows.dtype)
    add_gram(out, rows)
    return out


def mirrored(matrix: Array) -> Array:
    """Return a symmetric matrix with its upper triangle too. This overwrites it."""
    if not on_host(matrix):
        xp = namespace(matrix)
        return xp.tril(matrix) + xp.tril(matrix, -1).T

    def mirror(rows: slice) -> None:
        for columns in spans(rows.start, _STRIP):
            matrix[columns, rows] = matrix[rows, columns].T
        matrix[rows, rows] = np.tril(matrix[rows, rows]) + np.tril(matrix[rows, rows], -1).T

    side_by_side(mirror, spans(len(matrix), _STRIP)[::-1])
    return matrix


def lower_product(left: Array, right: Array) -> Array:
    """Return the lower triangle of left · right, which stands for the whole where that is symmetric."""
    if not on_host(left):
        return left @ right
    out = np.zeros((len(left), len(left)), left.dtype)
    strips = spans(len(left), int(np.clip(len(left) // 8, _STRIP // 3, 2 * _STRIP)))[::-1]
    side_by_side(lambda rows: product(left[rows], right[:, : rows.stop], out[rows, : rows.stop]), strips)
    return out


def plus_transpose(matrix: Array) -> Array:
    """Return the symmetric matrix + matrixᵀ. This overwrites the matrix."""
    if not on_host(matrix):
        return matrix + matrix.T

    def add(rows: slice) -> None:
        for columns in spans(rows.stop, _STRIP):
            matrix[rows, columns] += matrix[columns, rows].T

    side_by_side(add, spans(len(matrix), _STRIP)[::-1])
    return matrix


def plus_diagonal(matrix: Array, values: np.ndarray | float) -> Array:
    """Add the host's values to a matrix's diagonal in place, and return it."""
    places = namespace(matrix).arange(len(matrix))
    matrix[places, places] += beside(matrix, np.broadcast_to(values, len(matrix)), matrix.dtype)
    return matrix


def plus_sparse(matrix: Array, other: sparse.spmatrix) -> Array:
    """Add a sparse matrix in place, and return the sum."""
    entries = other.tocsr().tocoo()
    matrix[beside(matrix, entries.row), beside(matrix, entries.col)] += beside(matrix, entries.data, matrix.dtype)
    return matrix


def cholesky(matrix: Array) -> Array:
    """Return the lower L with LLᵀ = matrix, or raise LinAlgError. This overwrites the matrix."""
    if not on_host(matrix):
        with import_module("cupyx").errstate(linalg="raise"):
            return namespace(matrix).linalg.cholesky(matrix)
    if lapack.on_lower("potrf", matrix):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    for rows in spans(len(matrix), _STRIP):
        matrix[rows, rows.stop :] = 0.0
        matrix[rows, rows] = np.tril(matrix[rows, rows])
    return matrix


def solve_lower(lower: Array, columns: Array, transposed: bool = False) -> Array:
    """Return L⁻¹ · columns, or L⁻ᵀ · columns. This overwrites the columns."""
    if on_host(lower):
        lapack.with_lower("trsm", lower, columns, transposed)
    elif columns.size:
        solve = import_module("cupyx.scipy.linalg").solve_triangular
        return solve(lower.T, columns, trans="N" if transposed else "T", lower=False)  # it would copy L, but not Lᵀ
    return columns


def lower_times(lower: Array, columns: Array, transposed: bool = False) -> Array:
    """Return L · columns, or Lᵀ · columns, at half the cost of a full product."""
    if not on_host(lower):
        return (lower.T if transposed else lower) @ columns
    columns = columns.copy(order="K")
    lapack.with_lower("trmm", lower, columns, transposed)
    return columns


def invert_lower(lower: Array) -> Array:
    """Return L⁻¹. This overwrites L."""
    if not on_host(lower):
        return solve_lower(lower, namespace(lower).eye(len(lower), dtype=lower.dtype))
    lapack.on_lower("trtri", lower, b"N")
    return lower


def inverse_of(lower: Array) -> Array:
    """Return the symmetric (LLᵀ)⁻¹. This overwrites L."""
    if not on_host(lower):
        return gram(invert_lower(lower))
    lapack.on_lower("potri", lower)
    return lower


def squared_norms(columns: Array) -> Array:
    """Return the squared length of each column, in float64."""
    xp = namespace(columns)

    def of_rows(rows: slice) -> Array:
        if xp is np:
            return np.einsum("ij,ij->j", columns[rows], columns[rows]).astype(np.float64)
        return (columns[rows] ** 2).sum(axis=0, dtype=np.float64)

    return sum(in_batches(xp, of_rows, len(columns), 4 * columns.shape[1], 256), xp.zeros(columns.shape[1]))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's rising eigenvalues, and its eigenvectors as columns. This overwrites it."""
    if not on_host(matrix):
        return namespace(matrix).linalg.eigh(matrix, UPLO="L")
    return scipy.linalg.eigh(matrix.T, lower=False, overwrite_a=True, driver="evd", check_finite=False)


def eigh_above(matrix: Array, floor: float) -> tuple[Array, Array]:
    """Return the eigenvalues above a positive floor, and their vectors, of a whole semidefinite matrix."""
    if not on_host(matrix):
        values, vectors = eigh(matrix)
        first = int((values <= (1e-14 * values[-1]).clip(floor, None)).sum())
        return values[first:], vectors[:, first:]
    tall = lapack.pivoted_cholesky(matrix, floor / 8)  # its few columns leave a far smaller problem
    values, vectors = np.linalg.eigh(tall.T @ tall)
    kept = values > max(floor, 1e-14 * values.max(initial=0.0))
    basis = tall @ (vectors[:, kept] / np.sqrt(values[kept]))
    return values[kept], solve_lower(cholesky(gram(basis)), basis.T).T  # rounding skews the weakest directions


def distances(points: Array, others: Array) -> Array:
    """Return the distance from each of some (n, axes) points to each of the others."""
    if on_host(points):
        return cdist(points, others)
    return namespace(points).sqrt(
        sum((points[:, axis, None] - others[:, axis]) ** 2 for axis in range(points.shape[1]))
    )
