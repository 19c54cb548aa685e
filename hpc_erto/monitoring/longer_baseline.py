"""A longer sequence that is measured once, so that the readings of later cycles have good references."""

from math import ceil
from pathlib import Path
from typing import Any

from hpc_erto.formats.summary import Summary
from hpc_erto.job.schema import Job

FOLDER = "baseline"


def baseline_overrides(job: Job, summary: Summary, folder: Path) -> dict[str, Any]:
    """Return the keys that lengthen a job to its baseline, which holds all of its design in `folder`."""
    keys, times = job.design, job.monitoring.baseline
    assert times is not None
    budget: dict[str, Any] = {"design.measurements": ceil(times * summary["measurements"])}
    if keys.minutes:
        budget = {"design.minutes": times * keys.minutes}
    elif keys.injections:
        budget = {"design.injections": ceil(times * keys.injections)}
    base = {"file": str(folder.resolve() / "sequence.csv")}
    return budget | {"design.base": base, "design.bound": False, "monitoring.baseline": None}
