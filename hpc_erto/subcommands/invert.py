"""`hpc-erto invert`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hpc_erto.errors import NotFitted
from hpc_erto.report.wording import describe_inversion
from hpc_erto.subcommands.options import AsJson, JobFile, Settings, overrides_from, show


def invert(
    job: JobFile,
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="Measured surveys, in any readable format.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    settings: Settings = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue from the folder's checkpoint, if any.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace another image.")] = False,
    as_json: AsJson = False,
) -> None:
    """Turn measured readings into an image of the ground, with its error."""
    from hpc_erto import api

    def tell(summary: dict[str, Any]) -> None:
        show(summary, as_json, lambda figures: "\n".join([*describe_inversion(figures), f"The image is in {output}."]))

    overrides = overrides_from(settings)
    try:
        tell(api.invert(job, data, output, overrides=overrides, resume=resume, overwrite=overwrite, progress=True))
    except NotFitted as error:
        tell(error.summary)
        raise
