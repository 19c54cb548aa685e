"""What this machine offers a run: MPI, BLAS, PETSc and GPUs."""

import platform
from importlib import import_module
from typing import Any

from hpc_erto import __version__
from hpc_erto.compute.devices import find_gpus
from hpc_erto.compute.kernels.jit import cache_folder
from hpc_erto.compute.machine import available_memory, dgemm_rate
from hpc_erto.compute.mpi.connect import connect, leave_unstarted
from hpc_erto.compute.mpi.launcher import in_interactive_step
from hpc_erto.compute.progress import Progress
from hpc_erto.compute.threads import blas_libraries, thread_count


def diagnose(try_gpus: bool) -> dict[str, Any]:
    """Return what `doctor` prints. To `try_gpus` is to check and time them beside the CPUs."""
    ranks = connect()
    compared = {}
    with ranks.ending_together(), ranks.working():
        rate = dgemm_rate()
        threads = thread_count()
        if try_gpus:
            from hpc_erto.run.gpu_comparison import compare_gpus

            with Progress(ranks.rank == 0) as progress:
                compared = compare_gpus(ranks, progress)
    if in_interactive_step():  # starting MPI there would wait for the step's other tasks
        leave_unstarted()
    try:
        mpi = import_module("hpc_erto.compute.mpi.world").library_name()
    except (ImportError, RuntimeError):
        mpi = "not found, so one process only; load an MPI module, or install the 'mpich' extra"
    try:
        petsc = import_module("hpc_erto.compute.linalg.petsc").describe()
    except ImportError as error:
        petsc = f"not found ({error}); SciPy factorises instead"
    _, devices, reason = find_gpus()
    untried = "" if try_gpus else "; `hpc-erto doctor --gpu` checks and times them"
    return {
        "hpc-erto": __version__,
        "Python": platform.python_version(),
        "MPI": mpi,
        "ranks": ranks.size,
        "threads": threads,
        "BLAS": blas_libraries(),
        "dgemm": f"{rate / 1e9:.0f} GFLOP/s",
        "memory": f"{available_memory() / 1e9:.1f} GB available",
        "PETSc": petsc,
        "GPU": f"{devices} device(s){untried}" if devices else f"none: {reason}",
        **compared,
        "cache": str(cache_folder()),
    }
