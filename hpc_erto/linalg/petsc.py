"""Factorisations through petsc4py. PETSC_OPTIONS reaches them as it does any KSP, as in `-ksp_view`."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_erto.errors import InputError
from hpc_erto.linalg.solvers import MatrixRows, Solver
from hpc_erto.linalg.triangle import HEIGHT, Triangle
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans

if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError("its PETSc is not the real-valued, double-precision build; set PETSC_DIR to that one")

_ONE_AT_A_TIME = threading.Lock()  # PETSc is not thread-safe
_RIGHT_HAND_SIDES = 1024  # solved at a time


def describe() -> str:
    """Return PETSc's version, and which of ScaLAPACK and MUMPS it has."""
    packages = [name for name in ("scalapack", "mumps") if PETSc.Sys.hasExternalPackage(name)]
    return ".".join(map(str, PETSc.Sys.getVersion())) + (f" with {' and '.join(packages)}" if packages else "")


def _cholesky(matrix: Any, package: str | None = None) -> Any:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    if package:
        solver.getPC().setFactorSolverType(package)
    solver.setFromOptions()
    solver.setUp()
    solver.viewFromOptions("-ksp_view")
    return solver


def _dense(rows: np.ndarray, height: int, communicator: Any) -> Any:
    """Return a dense matrix from this rank's rows of it."""
    matrix = PETSc.Mat().createDense(((len(rows), height), (None, rows.shape[1])), comm=communicator)
    matrix.setUp()
    matrix.getDenseArray()[:] = rows
    matrix.assemble()
    return matrix


def _iterate(solver: Any, column: np.ndarray) -> np.ndarray:
    """Solve for one right-hand side, where PETSC_OPTIONS has put an iterative method in the factorisation's place."""
    solution, right = solver.getOperators()[0].createVecs()
    right.array[:] = column
    solver.solve(right, solution)
    if solver.getConvergedReason() < 0:
        raise InputError("the method that PETSC_OPTIONS chose did not converge; remove those options")
    return np.array(solution.array)


def _solve(solver: Any, rows: np.ndarray, height: int, distributed: bool = False) -> np.ndarray:
    """Return this rank's rows of the solutions, from its rows of the right-hand sides."""
    if solver.getType() != "preonly" or solver.getPC().getType() not in ("cholesky", "lu"):
        return np.column_stack([_iterate(solver, column) for column in rows.T])
    right = _dense(rows, height, solver.comm)
    if distributed:
        dense, right = right, right.convert("scalapack", PETSc.Mat())
        dense.destroy()
    solution = right.duplicate()
    solver.getPC().getFactorMatrix().matSolve(right, solution)
    result = solution.convert("dense", PETSc.Mat()) if distributed else solution
    values = np.array(result.getDenseArray())
    for matrix in (right, solution, result):
        matrix.destroy()
    return values


class PetscSolver(Solver):
    """This solver factorises through PETSc, over all ranks where it has ScaLAPACK."""

    name = "petsc"

    def __init__(self, ranks: Ranks) -> None:
        if ranks.size > 1 and PETSc.COMM_WORLD.size != ranks.size:
            raise ImportError("it was built with another MPI than the one that mpi4py loads")
        self._ranks = ranks
        self.distributed = ranks.size > 1 and PETSc.Sys.hasExternalPackage("scalapack")

    def _own_rows(self, size: int) -> slice:
        if not self.distributed:
            return slice(0, size)
        # PETSc's own division, which a matrix has again once it is converted back from ScaLAPACK's.
        rank, (each, odd) = self._ranks.rank, divmod(size, self._ranks.size)
        return slice(rank * each + min(rank, odd), (rank + 1) * each + min(rank + 1, odd))

    def _diagonal(self, rows: np.ndarray, right: Any) -> np.ndarray:
        """Return this rank's part of diag(matrix⁻¹ · right), from its own rows, with zeros elsewhere."""
        size = rows.shape[1]
        own = np.arange(size)[self._own_rows(size)]
        operator = _dense(rows, size, PETSc.COMM_WORLD if self.distributed else PETSc.COMM_SELF)
        if self.distributed:  # ScaLAPACK's matrix type refuses the SPD option
            dense, operator = operator, operator.convert("scalapack", PETSc.Mat())
            dense.destroy()
        else:
            operator.setOption(PETSc.Mat.Option.SPD, True)
        diagonal = np.zeros(size)
        try:
            solver = _cholesky(operator)
        except PETSc.Error as error:
            if error.ierr not in (76, 81):  # a fault in LAPACK, and a zero pivot: the matrix is not definite
                raise
            return diagonal + np.nan
        for span in spans(size, _RIGHT_HAND_SIDES):
            columns = np.arange(size)[span]
            sides = (own[:, None] == columns) * 1.0 if right is None else right[own][:, span].toarray()
            solution = _solve(solver, sides, size, self.distributed)
            inside = np.flatnonzero((own >= span.start) & (own < span.stop))
            diagonal[own[inside]] = solution[inside, own[inside] - span.start]
        solver.destroy()
        operator.destroy()
        return diagonal

    def inverse_diagonals(self, system: MatrixRows, blocks: int, size: int, right: list[Any] | None) -> np.ndarray:
        """Solve each block over all ranks where there is ScaLAPACK, and otherwise deal the blocks out."""
        own = range(blocks) if self.distributed else self._ranks.mine(range(blocks))
        with self._ranks.threads.in_blas():
            done = {
                block: self._diagonal(system(block, self._own_rows(size)), None if right is None else right[block])
                for block in own
            }
        parts = self._ranks.gather(done)
        return np.array([sum(part[block] for part in parts if block in part) for block in range(blocks)])

    def divided_diagonal(self, matrix: Triangle, right: Any) -> np.ndarray:
        """Without ScaLAPACK, rank 0 takes the whole matrix."""
        ranks, size = self._ranks, matrix.size
        takes_part = self.distributed or ranks.rank == 0
        own = np.arange(size)[self._own_rows(size)] if takes_part else np.arange(0)
        rows, strip = np.empty((len(own), size)), ranks.shared((HEIGHT, size))
        for span in matrix.spans:
            matrix.read_rows(span, strip[: span.stop - span.start])
            inside = (own >= span.start) & (own < span.stop)
            rows[inside] = strip[own[inside] - span.start]
        ranks.release(strip)
        with ranks.threads.in_blas():
            part = self._diagonal(rows, right) if takes_part else np.zeros(size)
        return np.sum(ranks.gather(part), axis=0)

    def factorise_sparse(self, matrix: Any, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        with _ONE_AT_A_TIME, self._ranks.threads.in_blas() if points.shape[1] == 3 else nullcontext():
            solver = self._sparse_cholesky(matrix.tocsr())

        def solve(right: np.ndarray) -> np.ndarray:
            with _ONE_AT_A_TIME:
                return _solve(solver, right, len(right))

        return solve

    def _sparse_cholesky(self, matrix: Any) -> Any:
        rows = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=rows, comm=PETSc.COMM_SELF)
        operator.setOption(PETSc.Mat.Option.SPD, True)
        return _cholesky(operator, "mumps" if PETSc.Sys.hasExternalPackage("mumps") else None)
