"""`hpc-erto report`."""

from pathlib import Path
from typing import Annotated

import typer

from hpc_erto.subcommands.options import OverwriteFile


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="One result, or several to compare.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="The page to write; for a comparison, comparison.html."),
    ] = None,
    overwrite: OverwriteFile = False,
) -> None:
    """Rebuild report.html from result.h5, or compare several results on one page."""
    from hpc_erto.report.page import rebuild

    print(f"Wrote {rebuild(folders, output, overwrite)}")
