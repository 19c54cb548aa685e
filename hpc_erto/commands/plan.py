"""`hpc-erto plan`."""

from hpc_erto.commands.options import AsJson, JobFile, Settings, overrides_from, show
from hpc_erto.report.wording import describe_plan


def plan(job: JobFile, settings: Settings = None, as_json: AsJson = False) -> None:
    """Give sizes, memory and a time estimate, without running."""
    from hpc_erto import api

    show(api.plan(job, overrides=overrides_from(settings)), as_json, describe_plan)
