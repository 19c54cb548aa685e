"""`hpc-erto doctor`."""

from typing import Annotated

import typer

from hpc_erto.subcommands.options import AsJson, show


def doctor(
    gpu: Annotated[bool, typer.Option("--gpu", help="Check the GPUs against the CPUs, and time both.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show which MPI, BLAS, PETSc and GPU are found."""
    from hpc_erto.run.diagnosis import diagnose

    show(diagnose(gpu), as_json)
