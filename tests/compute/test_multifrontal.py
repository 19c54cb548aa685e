import numpy as np
import pytest
from scipy import sparse

from hpc_erto.compute.linalg.multifrontal import Multifrontal
from hpc_erto.compute.mpi.ranks import Ranks


def laplacian(size):
    one = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size))
    return sparse.kronsum(sparse.kronsum(one, one), one)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("size", [4, 6, 14], ids=["one front", "two leaves", "many levels"])
@pytest.mark.parametrize("sources", ["everywhere", "points"])
def test_a_laplacian_is_solved(size, threads, sources):
    matrix = laplacian(size)
    right = np.random.default_rng(0).standard_normal((size**3, 3))
    if sources == "points":
        right = np.eye(size**3)[:, [0, 17, -1]]
    with Ranks().working(threads):
        solution = Multifrontal(matrix, np.argwhere(np.ones((size,) * 3)) * 1.0).solve(right)
    assert matrix @ solution == pytest.approx(right, abs=1e-10)
