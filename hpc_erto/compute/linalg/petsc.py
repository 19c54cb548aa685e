"""Factorisations across ranks through petsc4py: dense ones by ScaLAPACK, and sparse ones by MUMPS.

A PETSc that lacks either has each rank factorise for itself. PETSC_OPTIONS reaches the sparse ones as it does any KSP.
"""

import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import petsc4py

from hpc_erto.compute.arrays import Array, beside, to_host
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.linalg.sparse_factor import SparseFactor
from hpc_erto.compute.mpi.ranks import ALONE, Ranks
from hpc_erto.compute.threads import Value
from hpc_erto.errors import InputError

petsc4py.init(["hpc-erto", "-no_signal_handler"])  # its own would end a run that should write a checkpoint

from petsc4py import PETSc  # noqa: E402

if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError("its PETSc is not the real-valued, double-precision build; set PETSC_DIR to that one")

_ONE_AT_A_TIME = threading.RLock()  # PETSc is not thread-safe
_NOT_DEFINITE = (76, 81)  # its codes for a fault in LAPACK, and for a zero pivot
_TRIAL_SIZE = 3000


def describe() -> str:
    """Return PETSc's version, and which of ScaLAPACK and MUMPS it has."""
    packages = [name for name in ("scalapack", "mumps") if PETSc.Sys.hasExternalPackage(name)]
    return ".".join(map(str, PETSc.Sys.getVersion())) + (f" with {' and '.join(packages)}" if packages else "")


def require_same_mpi(ranks: Ranks) -> None:
    """Raise ImportError unless PETSc sees these ranks."""
    if PETSc.COMM_WORLD.size < ranks.size:
        raise ImportError("it was built with another MPI than the one that mpi4py loads")


def _dividing(ranks: Ranks, package: str) -> tuple[Ranks, Any]:
    """Return the ranks that a factorisation by this package divides among, and their communicator."""
    if ranks.size > 1 and PETSc.Sys.hasExternalPackage(package):
        return ranks, PETSc.Comm(ranks.communicator)
    return ALONE, PETSc.COMM_SELF


def _dense(rows: np.ndarray, height: int, communicator: Any) -> Any:
    """Return the matrix of which these are this rank's rows."""
    matrix = PETSc.Mat().createDense(((len(rows), height), (None, rows.shape[1])), comm=communicator)
    matrix.setUp()
    matrix.getDenseArray()[:] = rows
    matrix.assemble()
    return matrix


def _converted(matrix: Any, kind: str) -> Any:
    converted = matrix.convert(kind, PETSc.Mat())
    matrix.destroy()
    return converted


def cholesky(matrix: Array, ranks: Ranks) -> Array:
    """Return the lower L with LLᵀ = matrix on every rank, or raise LinAlgError. Each gives PETSc its own rows.

    PETSc and ScaLAPACK give a matrix's odd rows to different ranks, and converting between the two then crashes or
    hangs. So the matrix is padded with the identity until every rank has as many.
    """
    ranks, communicator = _dividing(ranks, "scalapack")
    size = len(matrix)
    padded = size + -size % ranks.size
    own = ranks.share(padded)
    rows = np.eye(own.stop - own.start, padded, own.start)
    given = to_host(matrix[own])
    rows[: len(given), :size] = given
    with _ONE_AT_A_TIME:
        operator = _dense(rows, padded, communicator)
        if ranks.size > 1:
            operator = _converted(operator, "scalapack")
        else:  # it would pivot, and take any matrix without a word
            operator.setOption(PETSc.Mat.Option.SPD, True)
        try:
            operator.factorCholesky(PETSc.IS().createStride(padded, comm=PETSc.COMM_SELF))
        except PETSc.Error as error:
            if error.ierr not in _NOT_DEFINITE:
                raise
            raise np.linalg.LinAlgError("the matrix is not positive definite") from None
        operator.setUnfactored()
        if ranks.size > 1:
            operator = _converted(operator, "dense")
        rows = np.tril(operator.getDenseArray(), own.start).astype(matrix.dtype)
        operator.destroy()
    return beside(matrix, ranks.stack(rows[:, :size], padded)[:size])


@cache
def is_faster(ranks: Ranks, dtype: Any) -> bool:
    """Return whether these ranks factorise a trial matrix sooner together than each alone, as their BLAS decides."""
    require_same_mpi(ranks)

    def microseconds(factorise: Callable[[np.ndarray], np.ndarray]) -> int:
        matrix = dense.plus_diagonal(np.ones((_TRIAL_SIZE, _TRIAL_SIZE), dtype), 1.0)
        ranks.barrier()
        start = time.perf_counter()
        factorise(matrix)
        return round(1e6 * (time.perf_counter() - start))

    together, alone = ranks.largest(microseconds(lambda matrix: cholesky(matrix, ranks)), microseconds(dense.cholesky))
    return together < alone


class DividedFactor(SparseFactor):
    """The factor of a sparse definite matrix, which the ranks make and hold between them."""

    def __init__(self, matrix: Any, ranks: Ranks) -> None:
        self._ranks, self._communicator = _dividing(ranks, "mumps")
        self._size = matrix.shape[0]
        rows = matrix.tocsr()[self._ranks.share(self._size)]
        entries = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        sizes = rows.shape[0], self._size
        with _ONE_AT_A_TIME:
            operator = PETSc.Mat().createAIJ((sizes, sizes), csr=entries, comm=self._communicator)
            operator.setOption(PETSc.Mat.Option.SPD, True)
            self._solver = PETSc.KSP().create(self._communicator)
            self._solver.setOperators(operator)
            self._solver.setType("preonly")
            self._solver.getPC().setType("cholesky")
            if PETSc.Sys.hasExternalPackage("mumps"):
                self._solver.getPC().setFactorSolverType("mumps")
            self._solver.setFromOptions()
            self._solver.setUp()
            self._solver.viewFromOptions("-ksp_view")

    def _iterated(self, column: np.ndarray) -> np.ndarray:
        """Solve for one load, where PETSC_OPTIONS has put an iterative method in the factorisation's place."""
        solution, load = self._solver.getOperators()[0].createVecs()
        load.array[:] = column
        self._solver.solve(load, solution)
        if self._solver.getConvergedReason() < 0:
            raise InputError("the method that PETSC_OPTIONS chose did not converge; remove those options")
        return np.array(solution.array)

    def _solved(self, rows: np.ndarray) -> np.ndarray:
        """Return this rank's rows of the solutions, from its rows of the loads."""
        if self._solver.getType() != "preonly" or self._solver.getPC().getType() not in ("cholesky", "lu"):
            return np.column_stack([self._iterated(column) for column in rows.T])
        loads = _dense(rows, self._size, self._communicator)
        solutions = loads.duplicate()
        self._solver.getPC().getFactorMatrix().matSolve(loads, solutions)
        values = np.array(solutions.getDenseArray())
        loads.destroy()
        solutions.destroy()
        return values

    def _exchanged(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        """Return what each rank has for this one, given what this one has for each."""
        return self._ranks.communicator.alltoall(parts) if self._ranks.size > 1 else parts

    def solve_each(
        self, load: Callable[[slice], np.ndarray], use: Callable[[slice, np.ndarray], Value], sources: list[slice]
    ) -> list[Value]:
        """The ranks solve for one span of each at a time, for which they exchange their loads' rows."""
        values = []
        for turn in range(self._ranks.largest(len(sources))[0]):
            own = load(sources[turn]) if turn < len(sources) else np.empty((self._size, 0))
            loads = self._exchanged(np.split(own, self._ranks.cuts(self._size)[1:-1]))
            with _ONE_AT_A_TIME:
                solutions = self._solved(np.hstack(loads))
            ends = np.cumsum([part.shape[1] for part in loads])
            solution = np.vstack(self._exchanged(np.hsplit(solutions, ends[:-1])))
            if turn < len(sources):
                values.append(use(sources[turn], solution))
        return values
