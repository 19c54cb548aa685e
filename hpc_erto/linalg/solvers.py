"""The factorisations that reported figures and finite elements rest on: SciPy here, PETSc in `petsc`."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, Literal

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.linalg.lapack import inverse_cholesky, times_lower
from hpc_erto.linalg.multifrontal import Multifrontal
from hpc_erto.linalg.sparse_ldl import SparseLdl
from hpc_erto.linalg.triangle import Triangle
from hpc_erto.parallel.ranks import Ranks

MatrixRows = Callable[[int, slice], np.ndarray]
"""Gives a fresh copy of some rows of block b's symmetric positive definite matrix."""
DenseLibrary = Literal["scipy", "petsc", "scalapack"]
"""What holds a dense matrix while it is factorised. PETSc hands it to ScaLAPACK if it has that and several ranks."""


class Solver:
    """This solver factorises through SciPy. Every rank must call the methods for dense matrices."""

    name = "scipy"
    dense_library: DenseLibrary = "scipy"

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks

    def on(self, team: Ranks) -> "Solver":
        """Return the same kind of solver for some of the ranks."""
        return type(self)(team)

    def inverse_diagonals(self, system: MatrixRows, blocks: int, size: int, right: list[Any] | None) -> np.ndarray:
        """Return diag(system(b)⁻¹ · right[b]) as (blocks, size), with NaN where a block is not definite.

        `right` is sparse, or None for the identity.
        """

        def work(block: int) -> np.ndarray:
            matrix = system(block, slice(0, size))
            try:
                factor = inverse_cholesky(matrix)
            except np.linalg.LinAlgError:
                return np.full(len(matrix), np.nan)
            if right is None:
                return np.einsum("ij,ij->j", factor, factor)
            return np.asarray(right[block].multiply(times_lower(factor.T, factor)).sum(axis=1)).ravel()

        return np.array(self._ranks.map(work, range(blocks)))

    def divided_diagonal(self, matrix: Triangle, right: Any) -> np.ndarray:
        """Return diag(matrix⁻¹ · right) for a matrix that is divided among the nodes, and overwrite it."""
        try:
            matrix.invert_factor()
        except np.linalg.LinAlgError:
            return np.full(matrix.size, np.nan)
        return matrix.gram_diagonal(right)

    def factorise_sparse(self, matrix: Any, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that solves a sparse definite system with unknowns at `points`, on this rank alone.

        In 3-D this uses the rank's threads, so none of their tasks may call it.
        """
        if points.shape[1] == 2:
            return SparseLdl(matrix).solve
        return Multifrontal(matrix, points, self._ranks.threads).solve


def choose_solver(name: str, ranks: Ranks) -> Solver:
    """Return the solver that the job asks for; "auto" is PETSc where it imports."""
    if name != "scipy":
        try:
            return import_module("hpc_erto.linalg.petsc").PetscSolver(ranks)
        except ImportError as error:
            if name == "petsc":
                raise InputError(
                    f"compute.solver is 'petsc', but petsc4py does not import ({error}); "
                    "install the 'petsc' extra, or set compute.solver = 'scipy'"
                ) from None
    return Solver(ranks)
