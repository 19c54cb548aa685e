"""`hpc-erto report`."""

from pathlib import Path
from typing import Annotated

import typer

from hpc_erto.subcommands.options import ColourRange, Cut, Depths, OverwriteFile


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="A design or an image, or several designs to compare.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="The page to write; for a comparison, comparison.html."),
    ] = None,
    ohm_metres: ColourRange = None,
    depths: Depths = None,
    cut: Cut = None,
    overwrite: OverwriteFile = False,
) -> None:
    """Rebuild the report.html of a design or an image, or compare several designs on one page."""
    from hpc_erto.report.image_page import View
    from hpc_erto.report.page import rebuild

    print(f"Wrote {rebuild(folders, output, overwrite, View(ohm_metres, depths or None, cut))}")
