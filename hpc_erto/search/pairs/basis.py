"""The pair engine's subspace, turned and scaled so that the objective's metric is ±1."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from hpc_erto.linalg.lapack import multiply
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.resolution.subspace import Bases
from hpc_erto.resolution.subspace_iteration import inner_products

_ROWS = 512  # of a task
RANDOM_ROWS = 1024
_LEAST_WEIGHT = 1e-9  # of the largest; directions outside a target weigh next to nothing, but cannot be scaled by 0


class Basis(NamedTuple):
    """In this basis rows are g · right, B = (A + diag(damping))⁻¹, and S_r is a constant less Σ signs · diag(B)."""

    right: np.ndarray  # (cells, rank), shared
    damping: np.ndarray
    signs: np.ndarray  # rising; all 1 unless the constraint is a roughness
    # (any, rank), shared, with a covariance of I. Rounding decides which way an eigenvector points, and these turn with
    # it, so that a search draws the same directions on any machine.
    random_rows: np.ndarray


def _random_rows(ranks: Ranks, projection: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Return seeded random signs along the projection's columns, in the coordinates that the rows of `turn` give."""
    facing = np.where(np.random.default_rng(0).standard_normal(len(projection)) @ projection < 0, -1.0, 1.0)
    rows = ranks.shared((RANDOM_ROWS, len(turn)))

    def draw(span: slice) -> None:
        signs = np.random.default_rng(span.start).choice([-1.0, 1.0], rows[span].shape)
        multiply(rows[span], signs * facing, turn.T)

    ranks.on_node(draw, spans(RANDOM_ROWS, 64))
    return rows


def turned(ranks: Ranks, bases: Bases, weights: np.ndarray, damping: float) -> Basis:
    """Return the basis in which the metric of these weights by cell is diagonal. Every rank must call this."""
    projection, right, left = (basis[0] for basis in bases)
    metric = inner_products(ranks, left, right, weights)
    if bases.left is not bases.right:
        mirrored = inner_products(ranks, right, left, weights)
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
    random_rows = _random_rows(ranks, projection, metric)
    ranks.release(metric)
    return Basis(result, damping / sizes, np.where(values < -sizes / 2, -1.0, 1.0), random_rows)
