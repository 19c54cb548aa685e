import numpy as np
import pytest
from scipy import sparse

from hpc_erto.compute.linalg.sparse_ldl import SparseLdl


@pytest.mark.parametrize("sources", [3, 301], ids=["by SuperLU", "by the kernel"])
def test_a_section_is_solved_for_few_sources_or_many(sources):
    random = np.random.default_rng(0)
    differences = sparse.eye(59, 60) - sparse.eye(59, 60, 1)
    steps = sparse.vstack([sparse.kron(sparse.eye(60), differences), sparse.kron(differences, sparse.eye(60))])
    matrix = steps.T @ sparse.diags(np.exp(2 * random.standard_normal(steps.shape[0]))) @ steps + 1e-3 * sparse.eye(
        3600
    )
    right = random.standard_normal((3600, sources))
    assert np.abs(matrix @ SparseLdl(matrix).solve(right) - right).max() < 1e-9
