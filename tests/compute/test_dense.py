"""The dense operations against NumPy's, in every layout and on every device."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from hpc_erto.compute.arrays import to_device, to_host
from hpc_erto.compute.kernels.gathering import sparse_times, sum_rows
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.linalg.precision import in_fewest_digits
from hpc_erto.compute.linalg.solvers import Solver
from hpc_erto.compute.mpi.ranks import ALONE


def laid_out(xp, values, by_rows):
    """A copy that is a view within a larger array, with contiguous rows or columns."""
    inner = to_device(xp, np.pad(values if by_rows else values.T, 1))[1:-1, 1:-1]
    return inner if by_rows else inner.T


@pytest.mark.parametrize("by_rows", [True, False])
@pytest.mark.parametrize(("size", "columns"), [(1, 1), (5, 1), (1, 4), (300, 7)])
def test_a_factor_solves_multiplies_and_inverts(xp, size, columns, by_rows):
    random = np.random.default_rng(0)
    rows = random.standard_normal((size + 50, size))
    right = random.standard_normal((size, columns))
    matrix = rows.T @ rows + np.eye(size)
    lower = np.linalg.cholesky(matrix)
    factor = dense.cholesky(dense.plus_diagonal(dense.gram(laid_out(xp, rows, by_rows)), 1.0))
    assert np.allclose(to_host(factor), lower)
    for transposed, own in ((False, lower), (True, lower.T)):
        for given in (factor, laid_out(xp, lower, False)):
            assert np.allclose(to_host(dense.lower_times(given, laid_out(xp, right, by_rows), transposed)), own @ right)
            assert np.allclose(own @ to_host(dense.solve_lower(given, laid_out(xp, right, by_rows), transposed)), right)
    assert np.allclose(to_host(dense.invert_lower(factor.copy())), np.linalg.inv(lower))
    assert np.allclose(to_host(dense.mirrored(dense.inverse_of(factor.copy()))), np.linalg.inv(matrix))
    assert np.allclose(Solver(ALONE).inverse_diagonal(factor), np.diag(np.linalg.inv(matrix)))


def test_symmetric_matrices_need_only_their_lower_triangles(xp):
    left, right = np.random.default_rng(0).standard_normal((2, 700, 700))
    product = dense.lower_product(to_device(xp, left), to_device(xp, right))
    assert np.allclose(np.tril(to_host(product)), np.tril(left @ right))
    assert np.allclose(to_host(dense.mirrored(dense.plus_transpose(to_device(xp, left.copy())))), left + left.T)
    values, vectors = map(to_host, dense.eigh(to_device(xp, np.tril(left + left.T))))
    assert np.allclose(vectors * values @ vectors.T, left + left.T)


def test_the_eigenvalues_above_a_floor(xp):
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((60, 60)))[0]
    values = np.append(np.logspace(-12, -8, 45), np.logspace(-2, 0, 15))
    matrix = vectors * values @ vectors.T
    found, basis = map(to_host, dense.eigh_above(to_device(xp, matrix.copy()), 1.1e-3))
    assert found == pytest.approx(values[45:], abs=1e-6)
    assert np.allclose(basis * found @ basis.T, matrix, atol=1e-6)
    assert np.allclose(basis.T @ basis, np.eye(len(found)))


def test_a_matrix_that_is_not_definite_is_refused(xp):
    with pytest.raises(np.linalg.LinAlgError):
        Solver(ALONE).cholesky(to_device(xp, np.diag([1.0, -1.0, 1.0])))


@pytest.mark.parametrize("width", [3, 32, 45])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sums_of_rows_and_distances(xp, width, dtype):
    random = np.random.default_rng(0)
    matrix = random.standard_normal((300, width)).astype(dtype)
    weights = sparse.random(20, 300, 0.3, "csr", random_state=0)
    assert np.allclose(to_host(sparse_times(weights, to_device(xp, matrix))), weights @ matrix)
    terms = random.integers(300, size=(9, 2))
    found = to_host(sum_rows(to_device(xp, matrix), terms, np.array([1.0, -1.0]), np.float32))
    assert np.allclose(found, matrix[terms[:, 0]] - matrix[terms[:, 1]])
    points = to_device(xp, matrix, np.float64)
    assert np.allclose(to_host(dense.distances(points[:5], points)), cdist(matrix[:5], matrix))


@pytest.mark.parametrize(("damping", "expected"), [(1.0, np.float32), (1e-3, np.float64), (1e-7, np.float64)])
def test_a_large_system_takes_float32_only_where_that_keeps_its_digits(monkeypatch, xp, damping, expected):
    """The matrix is singular but for its damping. Its rows differ in scale, which costs no digits."""
    monkeypatch.setattr("hpc_erto.compute.linalg.precision.SINGLE_FROM", 400)
    factor = np.random.default_rng(0).standard_normal((400, 200))
    scales = np.logspace(-3, 3, 400)
    matrix = (factor @ factor.T + damping * np.eye(400)) * np.outer(scales, scales)
    diagonal, dtype = in_fewest_digits(
        400, lambda dtype: (Solver(ALONE).variances(to_device(xp, matrix.astype(dtype))), dtype)
    )
    assert dtype == expected
    assert diagonal == pytest.approx(np.diag(np.linalg.inv(matrix)), rel=1e-4)


def nearly_alike(pairs, closeness):
    """G for 400 unknowns, some pairs of which the readings hardly tell apart."""
    rows = np.random.default_rng(0).standard_normal((900, 400))
    rows[:, :pairs] = rows[:, pairs : 2 * pairs] + closeness * rows[:, :pairs]
    rows[:, 2 * pairs :] += 0.2 * rows[:, :1]
    return rows.astype(np.float32)


def variances_in_single(xp, rows):
    rows = to_device(xp, rows)
    return Solver(ALONE).variances(dense.gram(rows), times=lambda columns: rows.T @ (rows @ columns))


def test_the_digits_that_a_few_unknowns_cost_float32_are_restored(xp):
    rows = nearly_alike(10, 1.2e-2)
    exact = np.diag(np.linalg.inv(rows.T.astype(float) @ rows))
    assert np.abs(Solver(ALONE).inverse_diagonal(dense.cholesky(dense.gram(rows))) / exact - 1).max() > 1e-3
    assert variances_in_single(xp, rows) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(("pairs", "closeness"), [(100, 1.2e-2), (10, 8e-3)], ids=["too many", "too alike"])
def test_digits_that_cannot_be_restored_are_refused(xp, pairs, closeness):
    with pytest.raises(np.linalg.LinAlgError):
        variances_in_single(xp, nearly_alike(pairs, closeness))
