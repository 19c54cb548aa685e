"""The solver that a job asks for."""

from importlib import import_module

from hpc_erto.errors import InputError
from hpc_erto.linalg.solvers import ScipySolver, Solver
from hpc_erto.parallel.ranks import Ranks


def choose_solver(name: str, ranks: Ranks) -> Solver:
    """The solver that the job asks for; "auto" is PETSc where it imports."""
    if name != "scipy":
        try:
            return import_module("hpc_erto.linalg.petsc").PetscSolver(ranks)
        except ImportError as error:
            if name == "petsc":
                raise InputError(
                    f"compute.solver is 'petsc', but petsc4py does not import ({error}); "
                    "install the 'petsc' extra, or set compute.solver = 'scipy'"
                ) from None
    return ScipySolver(ranks)
