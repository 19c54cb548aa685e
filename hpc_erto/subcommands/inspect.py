"""`hpc-erto inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from hpc_erto.report.terminal import describe_survey
from hpc_erto.subcommands.options import AsJson, OverwriteFile, show


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A survey file in any readable format.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="A page with the pseudosection, reciprocals and contacts."),
    ] = None,
    overwrite: OverwriteFile = False,
    as_json: AsJson = False,
) -> None:
    """Show what is understood of a survey file, and its suspect electrodes."""
    from hpc_erto.formats import inspection

    found = inspection.inspect(file)
    if output:
        from hpc_erto.report.data_page import write_data_page

        write_data_page(file, found, output, overwrite)
    show(found, as_json, describe_survey)
