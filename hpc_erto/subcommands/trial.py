"""`hpc-erto trial`."""

from hpc_erto.subcommands.options import AsJson, Folder, JobFile, Settings, overrides_from, show


def trial(job: JobFile, folder: Folder, settings: Settings = None, as_json: AsJson = False) -> None:
    """Image the job's test model with the design and with the conventional survey."""
    from hpc_erto import api
    from hpc_erto.trial.simulation import run_trial

    figures = api.computed(
        job, overrides_from(settings), True, lambda loaded, runtime: run_trial(loaded, folder, runtime)
    )
    show(figures, as_json)
