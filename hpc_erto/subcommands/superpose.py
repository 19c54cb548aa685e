"""`hpc-erto superpose`."""

from math import inf
from pathlib import Path
from typing import Annotated

import typer

from hpc_erto.subcommands.options import AsJson, FactorFlag, OutputFile, OverwriteFile, show


def superpose(
    data: Annotated[Path, typer.Argument(metavar="POLE_POLE_DATA", help="A measured pole-pole survey.")],
    sequence: Annotated[
        str,
        typer.Argument(
            metavar="SEQUENCE",
            help="A file, a result folder, wenner, wenner-schlumberger, dipole-dipole, or random[-alpha|-beta|-gamma].",
        ),
    ],
    output: OutputFile,
    name: Annotated[str, typer.Option("--format", metavar="NAME", help="The format of the data written.")] = "unified",
    errors: Annotated[str, typer.Option(help="The errors to write and filter on: propagated or sum.")] = "propagated",
    max_error: Annotated[float, typer.Option(min=0, help="Leave out relative errors above this fraction.")] = inf,
    max_geometric_factor: Annotated[
        float, typer.Option(min=0, help="Leave out geometric factors above so many metres.")
    ] = inf,
    pole_error: Annotated[float | None, typer.Option(min=0, help="The relative error of readings without one.")] = None,
    count: Annotated[int | None, typer.Option(min=1, max=1_000_000, help="The size of a named sequence.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="For a random sequence.")] = 0,
    factor: FactorFlag = None,
    overwrite: OverwriteFile = False,
    as_json: AsJson = False,
) -> None:
    """Build four-electrode data from measured pole-pole resistances."""
    from hpc_erto.run import superposing

    options = superposing.SuperposeOptions(
        name, errors, max_error, max_geometric_factor, pole_error, count, seed, factor, overwrite
    )
    show(superposing.superpose_file(data, sequence, output, options), as_json)
