"""What mpiexec or srun tells a task about itself, which holds even where MPI did not start."""

import os


def _first(*names: str) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 0)


def in_interactive_step() -> bool:
    """Return whether this runs in the shell of `srun --pty`, of whose step's tasks only one has a terminal."""
    if "SLURM_PTY_PORT" not in os.environ or _first("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"):
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def launched_rank() -> int:
    """Return this task's rank as its launcher numbers it; 0 without a launcher."""
    return _first("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def launched_tasks() -> int:
    """Return how many tasks were started together; 0 without a launcher."""
    return 0 if in_interactive_step() else _first("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def bound_by_default() -> bool:
    """Return whether Open MPI's mpiexec has bound this rank to one core, as it does unasked with one or two ranks."""
    stated = any("binding_policy" in name or "bindto" in name for name in os.environ if "_MCA_" in name)
    return _first("OMPI_COMM_WORLD_SIZE") in (1, 2) and not stated
