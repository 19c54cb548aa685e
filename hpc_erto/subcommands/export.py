"""`hpc-erto export`."""

from pathlib import Path
from typing import Annotated

import typer

from hpc_erto.report.terminal import describe_items
from hpc_erto.subcommands.options import AsJson, FactorFlag, OutputFile, OverwriteFile, show


def export(
    source: Annotated[Path, typer.Argument(metavar="DIR", help="A folder written by `design`, or any survey file.")],
    name: Annotated[str, typer.Option("--format", metavar="NAME", help="Such as electre, abem or unified.")],
    output: OutputFile,
    channels: Annotated[int | None, typer.Option(min=1, max=256, help="Pack for this many channels.")] = None,
    spacing: Annotated[float | None, typer.Option(help="Rescale to this electrode spacing, in metres.")] = None,
    addresses: Annotated[Path | None, typer.Option(help="A table of electrode number and cable address.")] = None,
    electrodes: Annotated[Path | None, typer.Option(help="Coordinates for a sequence that has none.")] = None,
    factor: FactorFlag = None,
    overwrite: OverwriteFile = False,
    as_json: AsJson = False,
) -> None:
    """Write a design or a sequence for an instrument or another program."""
    from hpc_erto.formats.exports import exporting

    options = exporting.ExportOptions(channels, spacing, addresses, electrodes, factor, overwrite)
    figures = exporting.export(source, name, output, options)
    show(figures, as_json, lambda items: describe_items({**items, "notes": None}))  # those went to standard error
