"""Factorisations through petsc4py. PETSC_OPTIONS reaches them as it does any KSP, as in `-ksp_view`."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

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
    if matrix.getType() == "seqdense" and solver.getPC().getType() == "cholesky":
        # Unless the factor itself is marked, PETSc pivots, and takes a matrix that is not definite without a word.
        solver.getPC().setFactorSetUpSolverType()
        solver.getPC().getFactorMatrix().setOption(PETSc.Mat.Option.SPD, True)
    solver.setUp()
    solver.viewFromOptions("-ksp_view")
    return solver


def _zeros(height: int, width: int, communicator: Any) -> Any:
    """Return a dense matrix of zeros, whose rows the communicator's ranks divide."""
    matrix = PETSc.Mat().createDense((height, width), comm=communicator)
    matrix.setUp()
    return matrix


def _iterate(solver: Any, column: np.ndarray) -> np.ndarray:
    """Solve for one right-hand side, where PETSC_OPTIONS has put an iterative method in the factorisation's place."""
    solution, right = solver.getOperators()[0].createVecs()
    right.array[:] = column
    solver.solve(right, solution)
    if solver.getConvergedReason() < 0:
        raise InputError("the method that PETSC_OPTIONS chose did not converge; remove those options")
    return np.array(solution.array)


def _solve(solver: Any, rows: np.ndarray) -> np.ndarray:
    """Return this rank's rows of the solutions, from its rows of the right-hand sides."""
    if solver.getType() != "preonly" or solver.getPC().getType() not in ("cholesky", "lu"):
        return np.column_stack([_iterate(solver, column) for column in rows.T])
    distributed, right = solver.comm.size > 1, _zeros(len(rows) * solver.comm.size, rows.shape[1], solver.comm)
    right.getDenseArray()[:] = rows
    right.assemble()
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
    """This solver factorises through PETSc, over all ranks where it has ScaLAPACK.

    PETSc and ScaLAPACK give a matrix's odd rows and columns to different ranks, and converting between the two then
    crashes or hangs. So each matrix is padded until every rank has as many.
    """

    name = "petsc"

    def __init__(self, ranks: Ranks) -> None:
        if PETSc.COMM_WORLD.size < ranks.size:
            raise ImportError("it was built with another MPI than the one that mpi4py loads")
        self._ranks = ranks
        self._distributed = ranks.size > 1 and PETSc.Sys.hasExternalPackage("scalapack")
        self._communicator = PETSc.Comm(ranks.communicator) if self._distributed else PETSc.COMM_SELF
        self.dense_library = "scalapack" if self._distributed else "petsc"

    def _padded(self, count: int) -> int:
        """Return the least count from this one on that the ranks of a matrix divide evenly."""
        return count + -count % self._communicator.size

    def _own_rows(self, size: int) -> slice:
        """Return this rank's rows of a matrix, without any of the padding."""
        each, rank = self._padded(size) // self._communicator.size, self._communicator.rank
        return slice(min(rank * each, size), min((rank + 1) * each, size))

    def _operator(self, size: int, parts: Iterable[np.ndarray]) -> Any:
        """Return the matrix, padded with the identity, of which `parts` gives this rank's rows in order."""
        operator = _zeros(self._padded(size), self._padded(size), self._communicator)
        values, done = operator.getDenseArray(), 0
        for rows in parts:
            values[done : done + len(rows), :size] = rows
            done += len(rows)
        padding = np.arange(done, len(values))
        values[padding, operator.getOwnershipRange()[0] + padding] = 1.0
        operator.assemble()
        return operator

    def _diagonal(self, operator: Any, size: int, right: Any) -> np.ndarray:
        """Return this rank's part of diag(operator⁻¹ · right), with zeros elsewhere, and free the operator."""
        own, height = np.arange(size)[self._own_rows(size)], operator.getLocalSize()[0]
        right = (sparse.identity(size, format="csr") if right is None else right)[own]
        if self._distributed:
            dense, operator = operator, operator.convert("scalapack", PETSc.Mat())
            dense.destroy()
        diagonal = np.zeros(size)
        try:
            solver = _cholesky(operator)
        except PETSc.Error as error:
            if error.ierr not in (76, 81):  # a fault in LAPACK, and a zero pivot: the matrix is not definite
                raise
            return diagonal + np.nan
        for span in spans(size, _RIGHT_HAND_SIDES):
            sides = np.zeros((height, self._padded(span.stop - span.start)), order="F")
            sides[: len(own), : span.stop - span.start] = right[:, span].toarray()
            solution = _solve(solver, sides)
            inside = np.flatnonzero((own >= span.start) & (own < span.stop))
            diagonal[own[inside]] = solution[inside, own[inside] - span.start]
        solver.destroy()
        operator.destroy()
        return diagonal

    def inverse_diagonals(self, system: MatrixRows, blocks: int, size: int, right: list[Any] | None) -> np.ndarray:
        """Solve each block over all ranks where there is ScaLAPACK, and otherwise deal the blocks out."""
        done = {}
        with self._ranks.threads.in_blas():
            for block in range(blocks) if self._distributed else self._ranks.mine(range(blocks)):
                operator = self._operator(size, [system(block, self._own_rows(size))])
                done[block] = self._diagonal(operator, size, None if right is None else right[block])
        parts = self._ranks.gather(done)
        return np.array([sum(part[block] for part in parts if block in part) for block in range(blocks)])

    def divided_diagonal(self, matrix: Triangle, right: Any) -> np.ndarray:
        """Without ScaLAPACK, rank 0 takes the whole matrix."""
        ranks, size = self._ranks, matrix.size
        own, strip = self._own_rows(size), ranks.shared((HEIGHT, size))

        def own_rows() -> Iterator[np.ndarray]:
            for span in matrix.spans:
                rows = strip[: span.stop - span.start]
                matrix.read_rows(span, rows)
                yield rows[max(0, own.start - span.start) : max(0, own.stop - span.start)]

        if self._distributed or ranks.rank == 0:
            operator = self._operator(size, own_rows())
            with ranks.threads.in_blas():
                part = self._diagonal(operator, size, right)
        else:
            for _ in own_rows():  # every rank helps to read them
                pass
            part = np.zeros(size)
        ranks.release(strip)
        return np.sum(ranks.gather(part), axis=0)

    def factorise_sparse(self, matrix: Any, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        with _ONE_AT_A_TIME, self._ranks.threads.in_blas() if points.shape[1] == 3 else nullcontext():
            solver = self._sparse_cholesky(matrix.tocsr())

        def solve(right: np.ndarray) -> np.ndarray:
            with _ONE_AT_A_TIME:
                return _solve(solver, right)

        return solve

    def _sparse_cholesky(self, matrix: Any) -> Any:
        rows = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=rows, comm=PETSc.COMM_SELF)
        operator.setOption(PETSc.Mat.Option.SPD, True)
        return _cholesky(operator, "mumps" if PETSc.Sys.hasExternalPackage("mumps") else None)
