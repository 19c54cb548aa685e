"""`hpc-erto export`."""

from pathlib import Path
from typing import Annotated

import typer

from hpc_erto.errors import InputError
from hpc_erto.report.terminal import describe_items
from hpc_erto.subcommands.options import AsJson, ColourRange, Cut, Depths, FactorFlag, OutputFile, OverwriteFile, show


def export(
    source: Annotated[Path, typer.Argument(metavar="DIR", help="A design, an image, or any survey file.")],
    name: Annotated[
        str, typer.Option("--format", metavar="NAME", help="Such as electre or abem; for an image png, csv or vtk.")
    ],
    output: OutputFile,
    channels: Annotated[int | None, typer.Option(min=1, max=256, help="Pack for this many channels.")] = None,
    spacing: Annotated[float | None, typer.Option(help="Rescale to this electrode spacing, in metres.")] = None,
    addresses: Annotated[Path | None, typer.Option(help="A table of electrode number and cable address.")] = None,
    electrodes: Annotated[Path | None, typer.Option(help="Coordinates for a sequence that has none.")] = None,
    factor: FactorFlag = None,
    ohm_metres: ColourRange = None,
    depths: Depths = None,
    cut: Cut = None,
    overwrite: OverwriteFile = False,
    as_json: AsJson = False,
) -> None:
    """Write a design, a sequence or an image for an instrument or another program."""
    from hpc_erto.formats.exports import exporting
    from hpc_erto.formats.image import holds_image

    options = exporting.ExportOptions(channels, spacing, addresses, electrodes, factor, overwrite)
    if holds_image(source):
        from hpc_erto.report.image_export import View, export_image

        if options != exporting.ExportOptions(overwrite=overwrite):
            raise InputError("an image takes only --range, --depth and --cut")
        figures = export_image(source, name, output, View(ohm_metres, depths, cut), overwrite)
    elif ohm_metres or depths or cut is not None:
        raise InputError("--range, --depth and --cut are for an inversion's folder")
    else:
        figures = exporting.export(source, name, output, options)
    show(figures, as_json, lambda items: describe_items({**items, "notes": None}))  # those went to standard error
