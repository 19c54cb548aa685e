import numpy as np
import pytest
from scipy import sparse

from hpc_erto.linalg.triangle import Triangle, inversion_flops
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import Ranks


@pytest.mark.parametrize("size", [5, 256, 1100])
def test_a_triangle_multiplies_and_inverts(size):
    random = np.random.default_rng(0)
    factor, right = random.standard_normal((size, size + 50)), random.standard_normal((size, 3))
    matrix, out = factor @ factor.T + np.eye(size), np.empty((size, 3))
    with Ranks().working(2) as ranks:
        triangle = Triangle(ranks, size)
        triangle.add_gram(factor)
        triangle.add_sparse(sparse.identity(size, format="csr"))
        triangle.times(right, out, symmetric=True)
        assert np.allclose(out, matrix @ right)
        METER.reset()
        triangle.invert_factor()
        assert METER.flops == pytest.approx(inversion_flops(size, 1), rel=0.1, abs=256**3)
        assert np.allclose(triangle.dense(), np.linalg.inv(np.linalg.cholesky(matrix)))
        assert np.allclose(triangle.gram_diagonal(), np.diag(np.linalg.inv(matrix)))
        assert np.allclose(triangle.squared_norms(right), (right * np.linalg.solve(matrix, right)).sum(axis=0))
        triangle.square(2.0)
        assert np.allclose(np.tril(triangle.dense()), np.tril(2 * np.linalg.inv(matrix)))
