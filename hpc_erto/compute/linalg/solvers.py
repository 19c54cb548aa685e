"""Factorisations that all the ranks need. SciPy or CuPy makes them on each rank, and PETSc across the ranks."""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from hpc_erto.compute.arrays import Array, ArrayModule, namespace, on_host, to_host
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.linalg.precision import has_digits, refined, require_digits
from hpc_erto.compute.linalg.sparse_factor import SparseFactor
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.errors import InputError

# "auto" does not even load PETSc below these, since that would take longer than the factorisation.
FEWEST_RANKS_FOR_PETSC = 4
SMALLEST_FOR_PETSC = 8000  # unknowns


class Solver:
    """The factorisations of some ranks, all of which call its methods with the same matrix."""

    def __init__(self, ranks: Ranks, choice: str = "scipy", used: set[str] | None = None) -> None:
        """`choice` is the job's compute.solver. `used` is shared with the solvers of teams."""
        self._ranks = ranks
        self._choice = choice
        self._used = set() if used is None else used
        if choice == "petsc":
            self._used.add("petsc")
            try:
                _petsc().require_same_mpi(ranks)
            except ImportError as error:
                raise InputError(
                    f"compute.solver is 'petsc', but petsc4py does not import ({error}); "
                    "install the 'petsc' extra, or set compute.solver = 'scipy'"
                ) from None

    @property
    def name(self) -> str:
        """Return what a summary calls the solver: "petsc" if that was asked for, or has been found the faster."""
        return "petsc" if self._used else "scipy"

    def on(self, team: Ranks) -> "Solver":
        """Return the same choice of solver for some of the ranks."""
        return Solver(team, self._choice, self._used)

    def _takes_petsc(self, matrix: Array) -> bool:
        if self._choice != "auto":
            return self._choice == "petsc"
        if self._ranks.size < FEWEST_RANKS_FOR_PETSC or len(matrix) < SMALLEST_FOR_PETSC or not on_host(matrix):
            return False
        if self._ranks.largest(find_spec("petsc4py") is None)[0]:
            return False
        with suppress(ImportError):
            if _petsc().is_faster(self._ranks, matrix.dtype):
                self._used.add("petsc")
                return True
        return False

    def cholesky(self, matrix: Array) -> Array:
        """Return the lower L with LLᵀ = matrix, which this overwrites, or raise LinAlgError on every rank."""
        factor = None
        with suppress(np.linalg.LinAlgError):
            factor = _petsc().cholesky(matrix, self._ranks) if self._takes_petsc(matrix) else dense.cholesky(matrix)
        if self._ranks.largest(factor is None)[0]:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return factor

    def _own_columns(self, size: int) -> tuple[slice, np.ndarray]:
        """Return this rank's columns of a triangle's inverse, and the cuts between all the ranks'."""
        cuts = self._ranks.cuts(size, np.arange(size, 0, -1.0) ** 2)
        return slice(*cuts[self._ranks.rank :][:2].tolist()), cuts

    def inverse_diagonal(self, factor: Array) -> np.ndarray:
        """Return the diagonal of (LLᵀ)⁻¹, for which each rank finds some columns of L⁻¹.

        On the host, this leaves the diagonal block of those columns inverted.
        """
        own, cuts = self._own_columns(len(factor))
        below = slice(own.stop, len(factor))
        corner = dense.invert_lower(factor[own, own])
        rest = dense.solve_lower(factor[below, below], dense.lower_times(corner, factor[below, own].T, True).T)
        return self._ranks.stack(to_host(dense.squared_norms(corner) + dense.squared_norms(rest)), cuts)

    def variances(
        self, precision: Array, rounded: bool = False, times: Callable[[Array], Array] | None = None
    ) -> np.ndarray:
        """Return the diagonal of a definite matrix's inverse, or raise LinAlgError. This overwrites the matrix.

        One that is in float32, or has been `rounded` to that, is refused if too few digits would be left, unless
        `refined` can restore them with `times`.
        """
        diagonal = to_host(namespace(precision).diagonal(precision).copy())
        factor = self.cholesky(precision)
        variances = self.inverse_diagonal(factor)
        if not (rounded or factor.dtype == np.float32):
            return variances
        if times is None or has_digits(diagonal, variances):
            require_digits(diagonal, variances)
            return variances
        if on_host(factor):
            own = self._own_columns(len(factor))[0]
            dense.invert_lower(factor[own, own])
        return self._ranks.broadcast(refined(factor, diagonal, variances, times))

    def factorise_sparse(self, matrix: Any, points: np.ndarray, rough: bool, xp: ArrayModule) -> SparseFactor:
        """Return the factor of one of SciPy's definite matrices, whose unknowns lie at these points."""
        if self._choice == "petsc":
            return _petsc().DividedFactor(matrix, self._ranks)
        return SparseFactor(matrix, points, rough, xp)


def _petsc() -> Any:
    return import_module("hpc_erto.compute.linalg.petsc")
