"""Finding the ranks that this process belongs to."""

import os
import sys

import mpi4py

from hpc_erto.compute.mpi.launcher import in_interactive_step, launched_tasks
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.errors import InputError


def leave_unstarted() -> None:
    """Let MPI's library be loaded without starting it."""
    mpi4py.rc.initialize = False


def connect() -> Ranks:
    """Return MPI's ranks under a launcher, or where the program has started MPI itself, and otherwise one process."""
    tasks = launched_tasks()
    launched = tasks > 1 or ("PMIX_RANK" in os.environ and not in_interactive_step())
    if not launched and sys.modules.get("mpi4py.MPI") is None:
        return Ranks()
    try:
        from hpc_erto.compute.mpi.world import world
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started as {tasks} tasks, but no MPI library loads ({str(error).splitlines()[0]}); "
            "load the site's MPI module, or install the 'mpich' extra"
        ) from None
    ranks = world()
    if ranks.size < tasks:
        raise InputError(
            f"the {tasks} tasks started as separate one-rank copies. Under Slurm use `srun --mpi=pmi2` (MPICH, "
            "Intel MPI) or `srun --mpi=pmix` (Open MPI); otherwise use the mpiexec of the MPI that mpi4py loads"
        )
    return ranks if ranks.size > 1 else Ranks()
