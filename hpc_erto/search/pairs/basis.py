"""The subspace of the route without tables, turned and scaled so that the objective's metric is ±1."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from hpc_erto.linalg.lapack import add_product, multiply, times_lower
from hpc_erto.linalg.triangle import Triangle
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.search.subspace import Bases

_SHIFTS = 100.0 ** np.arange(-7, 1)  # tried in turn; the last makes any Gram matrix definite
_ROWS = 512  # of a task
_UNIFORM_DAMPING = 1e-6  # a roughness leaves a uniform model free; data fix it so firmly that this changes nothing
_LEAST_WEIGHT = 1e-9  # of the largest; directions outside a target weigh next to nothing, but cannot be scaled by 0


class Basis(NamedTuple):
    """With rows g · right, B = (A + diag(damping))⁻¹ and S_r = whole − Σ signs · diag(B)."""

    right: np.ndarray  # (cells, rank), shared
    damping: np.ndarray
    signs: np.ndarray  # rising; all 1 unless the constraint is a roughness


def _inner(ranks: Ranks, left: np.ndarray, right: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """leftᵀ · diag(weights) · right, shared, from its diagonal blocks down."""
    rank, own = left.shape[1], ranks.node_share(len(left))
    inner = ranks.shared((rank, rank))

    def work(task: tuple[slice, slice]) -> None:
        part = left[own, task[0]] if weights is None else left[own, task[0]] * weights[own, None]
        add_product(inner[task], part.T, right[own, task[1]])

    ranks.on_node(work, [(rows, columns) for rows in spans(rank, 256) for columns in spans(rows.stop, 512)])
    ranks.sum_nodes(inner)
    return inner


def _transform(ranks: Ranks, basis: np.ndarray, work: Callable[[np.ndarray], np.ndarray]) -> None:
    tasks = spans(len(basis), _ROWS // 2)
    ranks.fill(lambda rows: np.copyto(basis[rows], work(basis[rows])), tasks, basis.__getitem__)


def _times_sparse(ranks: Ranks, basis: np.ndarray, out: np.ndarray, work: Callable[[np.ndarray], np.ndarray]) -> None:
    tasks = spans(basis.shape[1], 64)
    ranks.fill(lambda span: np.copyto(out[:, span], work(basis[:, span])), tasks, lambda span: out[:, span])


def _orthonormalise(ranks: Ranks, basis: np.ndarray, left: np.ndarray) -> None:
    """One pass of Cholesky QR, shifted so that it cannot fail. `left` is C · basis."""
    gram = _inner(ranks, left, basis)
    for shift in len(gram) * _SHIFTS:
        factor = Triangle(ranks, len(gram))
        factor.add_dense(gram)
        factor.add_sparse(sparse.diags(shift * np.abs(np.diag(gram)) + 1e-300, format="csr"))
        with suppress(np.linalg.LinAlgError):
            factor.invert_factor()
            break
        factor.release()
    ranks.release(gram)
    del gram
    inverse = factor.dense()
    factor.release()
    _transform(ranks, basis, lambda rows: times_lower(rows, inverse, transposed=True))
    ranks.release(inverse)


def leading_directions(ranks: Ranks, normal: Triangle, roughness: Any, rank: int) -> list[np.ndarray]:
    """The right and left bases of `Subspace` for A's largest eigenvalues, by two steps of subspace iteration."""
    basis, other = ranks.shared((normal.size, rank)), ranks.shared((normal.size, rank))

    def randomise(rows: slice) -> None:
        np.random.default_rng(rows.start).standard_normal(out=basis[rows])

    ranks.on_node(randomise, spans(normal.size, _ROWS))
    if roughness is not None:
        from scipy.sparse.linalg import splu

        definite = (roughness + _UNIFORM_DAMPING * sparse.identity(normal.size)).tocsc()
        solve = splu(definite, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
    # The first pass leaves the weakest directions mixed, and the second step's product sorts them.
    for passes in (1, 2) if roughness is None else (3, 3):
        normal.times(basis, other, symmetric=True)
        basis, other = other, basis
        if roughness is not None:
            _times_sparse(ranks, basis, basis, solve)
        for _ in range(passes):
            if roughness is not None:
                _times_sparse(ranks, basis, other, definite.dot)
            _orthonormalise(ranks, basis, basis if roughness is None else other)
    if roughness is None:
        ranks.release(other)
        return [basis[None]]
    _times_sparse(ranks, basis, other, definite.dot)
    return [basis[None], other[None]]


def turned(ranks: Ranks, bases: Bases, weights: np.ndarray, damping: float) -> Basis:
    projection, right, left = (basis[0] for basis in bases)
    metric = _inner(ranks, left, right, weights)
    if bases.left is not bases.right:
        mirrored = _inner(ranks, right, left, weights)
        ranks.on_node(
            lambda rows: np.copyto(metric[rows], (metric[rows] + mirrored[rows]) / 2), spans(len(metric), _ROWS)
        )
        ranks.release(mirrored)

    def decompose() -> np.ndarray:
        METER.computed(4 * len(metric) ** 3)
        with ranks.threads.in_blas():
            # The transpose is Fortran-ordered, so LAPACK works in place.
            values, vectors = scipy.linalg.eigh(
                metric.T, lower=False, overwrite_a=True, driver="evd", check_finite=False
            )
        metric[:] = vectors.T
        return damping * values

    values = ranks.on_root(decompose)
    ranks.publish([metric])
    sizes = np.abs(values).clip(_LEAST_WEIGHT * np.abs(values).max())

    result = ranks.shared(right.shape)

    def turn(rows: slice) -> None:
        multiply(result[rows], projection[rows], metric.T)
        result[rows] /= np.sqrt(sizes)

    ranks.fill(turn, spans(len(right), _ROWS // 2), result.__getitem__)
    ranks.release(metric)
    return Basis(result, damping / sizes, np.where(values < -sizes / 2, -1.0, 1.0))
