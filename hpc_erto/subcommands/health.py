"""`hpc-erto health`."""

from pathlib import Path
from typing import Annotated

import typer

from hpc_erto.report.season_wording import state_of_health
from hpc_erto.subcommands.options import AsJson, JobFile, Settings, overrides_from, show


def health(
    job: JobFile,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A measured cycle.")],
    sequence: Annotated[Path | None, typer.Option(help="What it should hold: a file, or a result's folder.")] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Find failed and failing electrodes, refit the noise, and say what each loss would cost."""
    from hpc_erto import api
    from hpc_erto.monitoring.losses import check_health

    figures = api.computed(
        job, overrides_from(settings), False, lambda loaded, runtime: check_health(loaded, data, sequence, runtime)
    )
    show(figures, as_json, lambda found: "\n".join(state_of_health(found)))
