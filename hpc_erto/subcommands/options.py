"""The arguments that commands share, and how they print."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from hpc_erto.compute.mpi.launcher import launched_rank
from hpc_erto.report.terminal import describe_items

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A TOML job file.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder written by `design`.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a job key; may be repeated.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
FactorFlag = Annotated[
    str | None,
    typer.Option("--factor", metavar="NAME", help="How its apparent resistivities were found, as data.factor."),
]
OverwriteFile = Annotated[bool, typer.Option("--overwrite", help="Replace a file that hpc-erto did not write.")]
OutputFile = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]
ColourRange = Annotated[
    tuple[float, float] | None, typer.Option("--range", metavar="LOW HIGH", help="An image's colour scale, in Ωm.")
]
Depths = Annotated[
    list[float] | None, typer.Option("--depth", metavar="METRES", help="A slice of a 3-D image; may be repeated.")
]
Cut = Annotated[float | None, typer.Option("--cut", metavar="Y", help="Where a 3-D image is cut upright.")]

Figures = TypeVar("Figures", bound=Mapping[str, Any])


def show(figures: Figures, as_json: bool, describe: Callable[[Figures], str] = describe_items) -> None:
    """Print the figures on rank 0, as JSON or in the words of `describe`."""
    if launched_rank() == 0:
        print(json.dumps(figures) if as_json else describe(figures))


def overrides_from(settings: list[str] | None) -> dict[str, Any]:
    """Return the job's keys that the `--set` flags override."""
    from hpc_erto.job.reading import parse_overrides

    return parse_overrides(settings or [])
