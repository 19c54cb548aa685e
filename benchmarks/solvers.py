"""PETSc beside the built-in solvers, on two ranks with one thread each.

    python benchmarks/solvers.py TITLE [MPIEXEC ...]

Run it with a Python that has petsc4py, and give the launcher of its MPI. The title tells its BLAS.
"""

import sys

from harness import design, job
from records import record

JOBS = {"grid21x8_syscal": ["design.injections=100"], "line96_hill": []}

if __name__ == "__main__":
    title, *launcher = sys.argv[1:]
    on_ranks = [*(launcher or ["mpiexec"]), "-n", "2"]
    for name, settings in JOBS.items():
        settings = [*settings, "compute.cache=false", "compute.threads=1"]
        _, *runs = (  # the first compiles the kernels
            design(job(name), *settings, f"compute.solver={solver}", launcher=on_ranks)
            for solver in ("scipy", "scipy", "petsc", "auto")
        )
        row = [f"`{name}`", title, *(f"{run['wall']:.1f}" for run in runs), runs[2]["solver"]]
        record("petsc", ["job", "PETSc's BLAS", "scipy (s)", "petsc (s)", "auto (s)", "auto took"], [row], keys=2)
