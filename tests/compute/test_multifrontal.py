import numpy as np
import pytest
from scipy import sparse

from hpc_erto.compute.arrays import to_host
from hpc_erto.compute.linalg.dissection import Dissection, kept_dissection
from hpc_erto.compute.linalg.multifrontal import Multifrontal
from hpc_erto.compute.linalg.sparse_factor import SparseFactor
from hpc_erto.compute.mpi.ranks import Ranks


def points(size):
    return np.argwhere(np.ones((size,) * 3)) * 1.0


def laplacian(size):
    one = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size))
    return sparse.kronsum(sparse.kronsum(one, one), one)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("size", [4, 6, 14], ids=["one front", "two leaves", "many levels"])
@pytest.mark.parametrize("sources", ["everywhere", "points"])
def test_a_laplacian_is_solved(xp, size, threads, sources):
    matrix = laplacian(size).tocsr()
    right = np.random.default_rng(0).standard_normal((size**3, 3))
    if sources == "points":
        right = np.eye(size**3)[:, [0, 17, -1]]
    with Ranks().working(threads):
        solution = to_host(Multifrontal(matrix, Dissection(matrix, points(size), xp)).solve(right))
    assert matrix @ solution == pytest.approx(right, abs=1e-10)


@pytest.mark.parametrize(("leak", "dtype"), [(1.0, np.float32), (1e-7, np.float64)], ids=["sound", "nearly singular"])
def test_a_rough_solution_is_in_single_precision_only_where_that_keeps_its_digits(xp, leak, dtype):
    matrix = laplacian(28)
    matrix = (matrix - sparse.diags(matrix @ np.ones(28**3) - leak)).tocsr()
    factor = SparseFactor(matrix, points(28), True, xp)
    with Ranks().working():
        (solution,) = factor.solve_each(lambda _: np.full((28**3, 1), leak), lambda _, found: found, [slice(0, 1)])
    assert solution.dtype == dtype
    assert solution == pytest.approx(1.0, rel=1e-4)


def test_a_dissection_is_kept_for_its_pattern_alone():
    matrix = laplacian(8).tocsr()
    kept = kept_dissection(matrix, points(8), np)
    assert kept_dissection(2 * matrix, points(8), np) is kept
    wider = (matrix @ matrix).tocsr()
    solution = Multifrontal(wider, kept_dissection(wider, points(8), np)).solve(wider @ np.ones((512, 1)))
    assert solution == pytest.approx(1.0)


def test_a_factor_that_is_too_large_for_the_gpu_is_made_on_the_host(stand_in):
    matrix = laplacian(14).tocsr()
    factor = SparseFactor(matrix, points(14), False, stand_in(free=10**6))
    (solution,) = factor.solve_each(lambda _: matrix @ np.ones((14**3, 1)), lambda _, found: found, [slice(0, 1)])
    assert solution == pytest.approx(1.0)
