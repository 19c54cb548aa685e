"""The pair engine's subspace, turned and scaled so that the objective's metric is ±1."""

from typing import NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array, beside, to_host
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.subspace import Bases

RANDOM_ROWS = 1024
_LEAST_WEIGHT = 1e-9  # of the largest; directions outside a target weigh next to nothing, but cannot be scaled by 0


class Basis(NamedTuple):
    """In this basis rows are g · right, B = (A + diag(damping))⁻¹, and S_r is a constant less Σ signs · diag(B)."""

    right: Array  # (cells, rank)
    damping: np.ndarray
    signs: np.ndarray  # rising; all 1 unless the constraint is a roughness
    # (any, rank), with a covariance of I. Rounding decides which way an eigenvector points, and these turn with it, so
    # that a search draws the same directions on any machine.
    random_rows: Array


def _metric(bases: Bases, weights: np.ndarray, runtime: Runtime) -> Array:
    """Return the symmetric W̃ with tr(W̃R̃) = Σ_j w_j R_jj, to which each rank adds its cells."""
    own = runtime.ranks.share(len(weights))
    roots = beside(bases.right, np.sqrt(weights[own, None]))
    if bases.left is bases.right:
        return runtime.ranks.sum(dense.gram(roots * bases.right[0, own]))
    product = runtime.ranks.sum((roots * bases.left[0, own]).T @ (roots * bases.right[0, own]))
    return (product + product.T) / 2


def turned(bases: Bases, weights: np.ndarray, damping: float, dtype: type, runtime: Runtime) -> Basis:
    """Return the basis, in this float type, in which the metric of these weights by cell is diagonal."""
    ranks = runtime.ranks
    projection = bases.projection[0]
    metric = _metric(bases, weights, runtime)
    values, vectors = ranks.on_root(lambda: dense.eigh(metric.astype(dtype, copy=False)))
    values = damping * to_host(values).astype(np.float64)
    sizes = np.abs(values).clip(_LEAST_WEIGHT * np.abs(values).max())
    right = projection[ranks.share(len(projection))].astype(dtype, copy=False) @ vectors
    right /= beside(right, np.sqrt(sizes), dtype)

    random = np.random.default_rng(0)
    facing = np.where(to_host(beside(projection, random.standard_normal(len(projection))) @ projection) < 0, -1, 1)
    signs = (2 * random.integers(2, size=(RANDOM_ROWS, len(sizes)), dtype=np.int8) - 1)[ranks.share(RANDOM_ROWS)]
    random_rows = ranks.stack(beside(vectors, signs * facing, dtype) @ vectors, RANDOM_ROWS)
    return Basis(ranks.concatenate(right), damping / sizes, np.where(values < -sizes / 2, -1.0, 1.0), random_rows)
