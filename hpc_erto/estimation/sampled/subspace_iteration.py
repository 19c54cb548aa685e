"""The leading eigenvectors of a sampled A, by subspace iteration. Each rank works on its own rows of the basis."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from hpc_erto.compute.arrays import Array, beside, namespace, to_device, to_host
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.kernels.gathering import sparse_times
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.runtime import Runtime

_SHIFTS = 100.0 ** np.arange(-7, 1)  # tried in turn; the last makes any Gram matrix definite
_UNIFORM_DAMPING = 1e-6  # a roughness leaves a uniform model free; data fix it so firmly that this changes nothing


def orthonormalised(own: Array, runtime: Runtime, weighted: Array = None) -> Array:
    """Return this rank's rows of a basis after one pass of Cholesky QR, shifted so that it cannot fail.

    `weighted` are its rows of C · basis, where C is not the identity.
    """
    gram = runtime.ranks.sum(dense.gram(own) if weighted is None else weighted.T @ own)
    diagonal = np.abs(to_host(namespace(gram).diagonal(gram).copy()))
    for shift in len(gram) * _SHIFTS:
        with suppress(np.linalg.LinAlgError):
            factor = runtime.solver.cholesky(dense.plus_diagonal(gram.copy(), shift * diagonal + 1e-300))
            break
    return dense.solve_lower(factor, own.T).T


def _start(shape: tuple[int, int], runtime: Runtime) -> Array:
    numbers = np.random.default_rng(0).integers(-127, 128, shape, np.int8)
    return to_device(runtime.xp, numbers).astype(np.float64)


def leading_directions(normal: Array, rank: int, runtime: Runtime) -> Array:
    """Return an orthonormal basis for the largest eigenvalues of a matrix that is given whole, by two steps.

    The first step leaves the weakest directions mixed, and the second step's product sorts them.
    """
    rows = normal[runtime.ranks.share(len(normal))]
    basis = _start((len(normal), rank), runtime)
    basis = runtime.ranks.stack(orthonormalised(rows @ basis, runtime), len(normal))
    return runtime.ranks.stack(orthonormalised(orthonormalised(rows @ basis, runtime), runtime), len(normal))


def leading_rough_directions(normal: Array, roughness: Any, rank: int, runtime: Runtime) -> list[Array]:
    """Return the right and left bases of `Subspace` under a roughness, whose sparse factor stays on the host."""
    from scipy.sparse.linalg import splu

    ranks = runtime.ranks
    size = len(normal)
    own = ranks.share(size)
    definite = (roughness + _UNIFORM_DAMPING * sparse.identity(size)).tocsr()
    solve = splu(definite.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
    basis = _start((size, rank), runtime)
    for _ in range(2):
        loads = to_host(normal @ basis[:, ranks.share(rank)])
        solved = in_batches(np, lambda columns: solve(loads[:, columns]).T, loads.shape[1], 8 * size, 64)  # noqa: B023
        basis = beside(normal, ranks.stack(np.concatenate([np.empty((0, size)), *solved]), rank).T)
        for _ in range(3):
            basis = ranks.stack(orthonormalised(basis[own], runtime, sparse_times(definite[own], basis)), size)
    return [basis, sparse_times(definite, basis)]
