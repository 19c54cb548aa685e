"""A longer sequence that is measured once, so that the readings of later cycles have good references."""

from math import ceil
from pathlib import Path
from typing import Any

from hpc_erto.job.schema import Job

FOLDER = "baseline"


def baseline_budget(job: Job, readings: int) -> dict[str, Any]:
    """Return the key of [design] that lengthens a job to its baseline, given the readings of the job's own design."""
    keys = job.design
    times = job.monitoring.baseline
    assert times is not None
    if keys.minutes:
        return {"minutes": times * keys.minutes}
    if keys.injections:
        return {"injections": ceil(times * keys.injections)}
    return {"measurements": ceil(times * readings)}


def baseline_overrides(job: Job, readings: int, folder: Path) -> dict[str, Any]:
    """Return the keys that make a job that of its baseline, which holds all the readings of its design in `folder`."""
    budget = {f"design.{key}": value for key, value in baseline_budget(job, readings).items()}
    base = {"file": str(folder.resolve() / "sequence.csv")}
    return budget | {"design.base": base, "design.bound": False, "monitoring.baseline": None}
