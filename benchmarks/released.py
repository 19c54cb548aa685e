"""Today's designs beside those of the last release, in one run: time, S_r, expected error and memory.

    python benchmarks/released.py [--samples FOLDER] [NAME ...]

A name is a key of JOBS or of LONG. `slagdump` needs the folder that holds sites/slagdump3d.ohm, which is not ours to
include. Times are of the whole process with kernels cached, on idle cores. A missed target gives status 1. A job's row
replaces its earlier one in results/released.csv.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from harness import command, flags, machine, outside_stages, site_job, table
from records import exit_with_misses, record, verdict
from versions import TODAY, release

MOST_TIME = 1.1  # over the release's; on average, 1
MOST_WORSE = 0.005  # the share by which S_r may be lower, and the expected error higher
MOST_MEMORY = 1.3
SHORT_SECONDS = 15  # a job that is shorter is run REPEATS times, and its median run counts
REPEATS = 3

_PLAIN = """line30 line48 line48_syscal line60 grid21x8 embankment line96_hill grid21x8_complete grid21x8_syscal
    grid21x8_moved grid21x8_hill grid32x5_hill line200_hill huebner grid32x16 grid50x20_gps"""
JOBS: dict[str, list[str]] = {
    "grid21x8_bound": ["grid21x8", "design.bound=true"],
    "grid21x8_40000": ["grid21x8", "design.measurements=40000"],
    **{name: [name] for name in _PLAIN.split()},
}
LONG = {"grid32x16_gps": ["grid32x16_gps"], "slagdump": ["slagdump"]}  # run only by name

Summary = dict[str, Any]


def median_runs(path: Path, settings: list[str]) -> list[Summary]:
    """Run today's package and the release in turn, so that a drift in the machine's speed falls on both alike."""
    turns = []
    while not turns or (len(turns) < REPEATS and turns[0][0]["wall"] < SHORT_SECONDS):
        turns.append([version.design(path, *settings) for version in (TODAY, release())])
    return [sorted(own, key=lambda run: run["wall"])[len(own) // 2] for own in zip(*turns, strict=True)]


def print_stages(name: str, runs: list[Summary]) -> None:
    stages = dict.fromkeys(stage for run in runs for stage in run["seconds"])
    rows = [[stage, *(f"{run['seconds'].get(stage, 0):.1f}" for run in runs)] for stage in stages]
    rows.append(["start-up and exit", *(f"{outside_stages(run):.1f}" for run in runs)])
    print(table([f"{name}, seconds", "today", "released"], rows), end="\n\n", flush=True)


def compare(name: str, samples: Path | None) -> float:
    """Measure and record one job, and return its time over the release's."""
    file, *own = (JOBS | LONG)[name]
    path, settings = site_job(file, samples)
    settings += own
    before = machine()[0]
    planned = command("plan", path, *flags(["output.report=false", *settings]), launcher=TODAY.launcher)
    ours, theirs = median_runs(path, settings)
    print_stages(name, [ours, theirs])
    time, memory, resolution, error = (
        ours[key] / theirs[key] for key in ("wall", "peak_memory_bytes", "relative_resolution", "expected_error")
    )
    met = time <= MOST_TIME and memory <= MOST_MEMORY and max(1 - resolution, error - 1) <= MOST_WORSE
    row = {
        "job": f"`{name}`",
        "GFLOP/s": f"{(before + machine()[0]) / 2e9:.0f}",
        "s": f"{ours['wall']:.1f}",
        "planned s": f"{planned['estimated_seconds']:.1f}",
        "GB": f"{ours['peak_memory_bytes'] / 1e9:.2f}",
        "planned GB": f"{planned['memory_bytes'] / 1e9:.2f}",
        "S_r": f"{ours['relative_resolution']:.4f}",
        "time over the release's": f"{time:.2f}",
        "memory over the release's": f"{memory:.2f}",
        "S_r (%)": f"{100 * (resolution - 1):+.2f}",
        "expected error (%)": f"{100 * (error - 1):+.2f}",
        "verdict": verdict(name, met),
    }
    record("released", list(row), [list(row.values())], keys=1)
    return time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=Path)
    parser.add_argument("names", nargs="*", default=list(JOBS))
    options = parser.parse_args()
    for name in options.names:  # a mistake is found before the first long run
        if name not in JOBS | LONG:
            parser.error(f"{name} is none of {', '.join(JOBS | LONG)}")
        site_job((JOBS | LONG)[name][0], options.samples)
    TODAY.prepare()
    mean = np.mean([compare(name, options.samples) for name in options.names])
    print(f"On average, a job takes {mean:.2f} of the release's time: {verdict('the mean time', mean <= 1)}.")
    exit_with_misses()


if __name__ == "__main__":
    main()
