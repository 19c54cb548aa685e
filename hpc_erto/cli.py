"""The command line. Commands import what they need when they run, so that `--help` is instant."""

import atexit
import gc
import json
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from hpc_erto import __version__
from hpc_erto.compute.launcher import launched_rank
from hpc_erto.errors import InputError, Interrupted
from hpc_erto.wording import describe_items, describe_plan, describe_summary

BAD_INPUT, INTERRUPTED = 2, 75
app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A TOML job file.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder written by `design`.")]
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a job key.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
OutputFile = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]


def _show(figures: dict[str, Any], as_json: bool, describe: Callable[[dict[str, Any]], str] = describe_items) -> None:
    if launched_rank() == 0:
        print(json.dumps(figures) if as_json else describe(figures))


def _overrides(settings: list[str] | None) -> dict[str, Any]:
    from hpc_erto.job_file import parse_overrides

    return parse_overrides(settings or [])


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hpc-erto {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Design electrical resistivity surveys. Start with `hpc-erto init job.toml`."""


@app.command()
def init(path: Annotated[Path, typer.Argument(metavar="JOB")] = Path("job.toml")) -> None:
    """Write a commented starter job."""
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(Path(__file__).with_name("starter.toml").read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}. Edit it, then run: hpc-erto design {path} -o result")


@app.command()
def design(
    job: JobFile,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    settings: Settings = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue from the folder's checkpoint, if any.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace another job's result.")] = False,
    as_json: AsJson = False,
) -> None:
    """Choose the arrays that resolve the ground best."""
    from hpc_erto import api

    summary = api.design(job, output, overrides=_overrides(settings), resume=resume, overwrite=overwrite, progress=True)
    _show(summary, as_json, lambda figures: f"{describe_summary(figures)}\nThe results are in {output}.")


@app.command()
def plan(job: JobFile, settings: Settings = None, as_json: AsJson = False) -> None:
    """Give sizes, memory and a time estimate, without running."""
    from hpc_erto import api

    _show(api.plan(job, overrides=_overrides(settings)), as_json, describe_plan)


@app.command()
def evaluate(
    job: JobFile,
    sequence: Annotated[Path, typer.Argument(metavar="SEQUENCE", help="Readings in any readable format.")],
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Give the summary's figures for an existing sequence."""
    from hpc_erto import api

    _show(api.evaluate(job, sequence, overrides=_overrides(settings), progress=True), as_json, describe_summary)


@app.command()
def inspect(file: Annotated[Path, typer.Argument(metavar="FILE")], as_json: AsJson = False) -> None:
    """Show what is understood of a survey file."""
    from hpc_erto import inspection

    logging.getLogger("hpc_erto").setLevel(logging.ERROR)  # the notes are part of the answer
    _show(inspection.inspect(file), as_json)


@app.command()
def export(
    source: Annotated[Path, typer.Argument(metavar="DIR", help="A folder written by `design`, or any survey file.")],
    name: Annotated[
        str,
        typer.Option(
            "--format",
            metavar="NAME",
            help="unified, res2dinv, res3dinv, e4d, resipy, supersting, electre, abem, ohmpi, csv or vtk.",
        ),
    ],
    output: OutputFile,
    channels: Annotated[
        int | None, typer.Option(min=1, max=256, help="Pack into commands of this many channels.")
    ] = None,
    spacing: Annotated[float | None, typer.Option(help="Rescale to this electrode spacing, in metres.")] = None,
    addresses: Annotated[Path | None, typer.Option(help="A table of electrode number and cable address.")] = None,
    electrodes: Annotated[Path | None, typer.Option(help="Coordinates for a sequence that has none.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write a design or a sequence for an instrument or another program."""
    from hpc_erto import exporting

    _show(exporting.export(source, name, output, exporting.Options(channels, spacing, addresses, electrodes)), as_json)


@app.command()
def superpose(
    data: Annotated[Path, typer.Argument(metavar="POLE_POLE_DATA")],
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
    max_error: Annotated[float, typer.Option(min=0, help="Leave out relative errors above this fraction.")] = float(
        "inf"
    ),
    max_geometric_factor: Annotated[float, typer.Option(min=0, help="Leave out |K| above this.")] = float("inf"),
    pole_error: Annotated[float | None, typer.Option(min=0, help="The relative error of readings without one.")] = None,
    count: Annotated[int | None, typer.Option(min=1, max=1_000_000, help="The size of a named sequence.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="For a random sequence.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Build four-electrode data from measured pole-pole resistances."""
    from hpc_erto import superposing

    options = superposing.Options(name, errors, max_error, max_geometric_factor, pole_error, count, seed)
    _show(superposing.superpose(data, sequence, output, options), as_json)


@app.command()
def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="One result, or several to compare.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="The page to write.")] = None,
) -> None:
    """Rebuild report.html from result.h5, or compare several results on one page."""
    from hpc_erto.report.page import rebuild

    print(f"Wrote {rebuild(folders, output)}")


@app.command()
def trial(job: JobFile, folder: Folder, settings: Settings = None, as_json: AsJson = False) -> None:
    """Image the job's test model with the design and with the conventional survey."""
    from hpc_erto.job_file import load_job
    from hpc_erto.report.trial import run_trial

    _show(run_trial(load_job(job, _overrides(settings)), folder), as_json)


@app.command()
def doctor(as_json: AsJson = False) -> None:
    """Show which MPI, BLAS, PETSc and GPU are found."""
    from hpc_erto import inspection

    _show(inspection.doctor(), as_json)


def main() -> None:
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "8")  # idle BLAS threads sleep at once instead of spinning
    # Numba and SciPy make a million long-lived objects, which the collector would walk on import and again on exit.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
    speaks = launched_rank() == 0
    handler = logging.StreamHandler() if speaks else logging.NullHandler()
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    logging.getLogger("hpc_erto").addHandler(handler)
    logging.getLogger("hpc_erto").propagate = False
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        app(prog_name="hpc-erto")
    except (InputError, Interrupted) as error:
        if speaks:
            print(f"{'error: ' * isinstance(error, InputError)}{error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else INTERRUPTED)
